"""Hybrid input-output, the standard method for one far-field pattern."""

from torch import Tensor

from .._common import TensorLike, check_count
from ..core import hybrid_input_output
from ..data import Problem
from ..operators import OperatorLike
from .harness import check_constants, checked_estimate


def hio(
    b: TensorLike,
    op: OperatorLike,
    valid: TensorLike | None = None,
    *,
    domain: str = "auto",
    beta: float = 0.9,
    starts: int = 16,
    threshold: float = 0.2,
    max_iter: int = 1000,
    reduction: int = 0,
) -> Tensor:
    """Hybrid input-output (Fienup, 1982), for a :class:`FarField`.

    With p the nearest image to x that has the measured amplitudes, x ← p where p obeys the support and the domain, and
    x ← x − `beta`·p elsewhere. Of several seeded `starts`, the best after 50 steps takes `max_iter` more.
    Then come `reduction` steps of error reduction, in which x ← 0 elsewhere.

    If the operator has no support, shrink-wrap (Marchesini et al., 2003) keeps what is above `threshold` times the peak
    of the blurred modulus. The object then ends near the middle.
    """
    check_constants(positive={"beta": beta, "threshold": threshold}, nonnegative={"reduction": reduction})
    check_count("starts", starts)
    check_count("max_iter", max_iter)
    if threshold >= 1:
        raise ValueError(f"threshold is a share of the peak, and must be under 1, not {threshold}.")

    def solve(problem: Problem) -> Tensor:
        if problem.op._support_name is None:
            raise ValueError(
                "hio is for one far-field pattern: give it a FarField, or --support. For other instruments, "
                "use gerchberg_saxton."
            )
        return hybrid_input_output(problem, beta, starts, threshold, max_iter, int(reduction))

    return checked_estimate(solve, b, op, valid, domain)
