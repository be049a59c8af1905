"""The residual of focused light, whose readings span decades."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from .._common import is_below
from ..core import Problem, amplitudes, flat_light, modulus
from ..ops import Subsample

# The deviations at which a reading has half its weight.
HALF_WEIGHT = 4.0


def is_peaked(problem: Problem) -> bool:
    """Whether the operator sends the light of a flat object to a few readings. Random ones spread it evenly."""
    if problem.op._batch_size or not len(problem.b):
        return False
    light = flat_light(problem)
    lit = problem.op._lit_rows()
    light = light if lit is None else light[:, lit[0]]
    return bool(light.mean() > 8 * Subsample.of(light, None).median(light))


@dataclass(frozen=True)
class Spread:
    """The amplitude residual, and how large it is expected to be.

    Attributes:
        relative: The deviation of the bright readings, as a share of their amplitude.
        excess: Each residual in units of its own deviation.
    """

    relative: Tensor
    excess: Tensor

    @classmethod
    def of(cls, problem: Problem, x: Tensor, background: Tensor, least: float = 0) -> Self:
        """Deviations count as no less than the share `least`, or than rounding."""
        least = max(least, problem.resolution)
        reading = modulus(problem.forward(x))
        error = (reading - amplitudes(problem.b - background)).abs_()
        relative = Subsample.by_weight(problem.masked(reading.square())).deviation(error / reading)
        relative = relative.clamp(least, 1e3)
        floor = problem.subsample.deviation(error).maximum(least * problem.mean(reading))
        return cls(relative, error.div_(reading.mul_(relative).square_().add_(floor.square()).sqrt_()))

    def inliers(self) -> Tensor:
        return is_below(self.excess, HALF_WEIGHT)

    def is_credible(self) -> Tensor:
        return self.relative < 0.3
