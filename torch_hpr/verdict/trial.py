"""A short, plain fit, by which the verdict tries other starts and other set-ups."""

import torch
from torch import Tensor

from .._common import LinearMap, inner, ratio
from ..core import Schedule, noise, step
from ..data import Problem, Weights

# Enough to tell a set-up that fits from one that does not, and to come back from a disturbance.
STEPS = 40
# Nesterov's method, with a momentum that needs no knowledge of the curvature.
_SCHEDULE = Schedule(momentum=0.8, lookahead=0.8)
# The steps for which one deviation of the residual serves.
_STRIDE = 5
# On a small support, the largest eigenvalue of AᴴA is within this factor of its diagonal.
_ALIKE = 2.0


def trial_fit(problem: Problem, x: Tensor, support: Tensor | None = None, steps: int = STEPS) -> Tensor:
    """Robust projections with momentum, from x."""
    previous, precondition = x, preconditioner(problem, support)
    weights = Weights()
    for number in range(steps):
        moved, misfit = step(problem, x, previous, _SCHEDULE, weights if number % _STRIDE else Weights(), precondition)
        x, previous, weights = moved, x, misfit.weights or weights
    return x


def preconditioner(problem: Problem, support: Tensor | None) -> LinearMap:
    """About (AᴴA)⁻¹ for the columns in `support`."""
    if support is None:
        return problem.inverse_gram
    small, diagonal = is_sparse(problem, support), support / (_ALIKE * problem.power * problem.count)
    if bool(small.all()):
        return lambda v: v * diagonal
    return lambda v: torch.where(small, v * diagonal, problem.inverse_gram(v * support) * support)


def is_sparse(problem: Problem, x: Tensor) -> Tensor:
    return 2 * problem.unknowns(x) < problem.unknowns_per_entry * problem.entries


def disturbed(problem: Problem, x: Tensor, share: float) -> Tensor:
    """With noise of this share of its size where it is well lit."""
    lit = problem.is_well_lit.expand_as(x)
    size = ratio(inner(x * lit, x), lit.sum(-1, keepdim=True)).sqrt()
    return problem.project(x + share * size * noise(problem))
