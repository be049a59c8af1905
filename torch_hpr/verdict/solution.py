"""What the solver returns."""

from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor


class RecoveryWarning(UserWarning):
    """A result, or its gradient, should not be relied on."""


class Status(IntEnum):
    """How a sample ended. ``Status(code).advice`` says what to try next."""

    SUCCESS = 0
    NOT_CONVERGED = 1
    POOR_FIT = 2
    UNDERDETERMINED = 3
    NO_DATA = 4

    @property
    def advice(self) -> str:
        return {
            Status.SUCCESS: "the solver converged, and the fit looks like a true recovery",
            Status.NOT_CONVERGED: "the fit looks right, but has not reached the tolerance: raise max_iter or tol",
            Status.POOR_FIT: (
                "the result does not explain the data: check the operator and the domain, "
                "add measurements, or pass a start as x0"
            ),
            Status.UNDERDETERMINED: (
                "there are too few usable measurements to single out this result: "
                "add measurements, or narrow the domain"
            ),
            Status.NO_DATA: "no measurement is both valid and positive, so the result is zero",
        }[self]


@dataclass(frozen=True)
class Solution:
    """The signals, and a report on each. Every figure has the batch shape of b, and only `x` has a gradient.

    Attributes:
        x: The signals, rotated so that the sum of each is real and positive.
        converged: Whether x came to rest within the tolerance, or at rounding level.
        trusted: Whether the fit looks like a true recovery.
        status: A :class:`Status` code.
        iterations: The steps taken. Each costs about one product with A and one with Aᴴ.
        objective: The value at `x` of what was minimised last.
        stationarity: How far one more gradient step would move `x`, relative to its norm.
        misfit: ‖|Ax| − √b‖ / ‖√b‖, without the background and the outliers.
        lam: The weight of the penalty: as given, or one that matches the noise (0 for a dense signal).
        alpha: The width of the Huber loss, in the units of the residual.
        amplitude: Whether the residual was that of the amplitudes, and not of the intensities.
        background: The constant that was taken off b.
        outliers: Shaped like b: the valid measurements that the result contradicts.
        history: If asked for, the objective at the start and after each iteration, on a last axis.
    """

    x: Tensor
    converged: Tensor
    trusted: Tensor
    status: Tensor
    iterations: Tensor
    objective: Tensor
    stationarity: Tensor
    misfit: Tensor
    lam: Tensor
    alpha: Tensor
    amplitude: Tensor
    background: Tensor
    outliers: Tensor
    history: Tensor | None = None
