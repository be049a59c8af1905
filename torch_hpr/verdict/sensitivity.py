"""How far other noise would move a fit, to first order."""

import math

import torch
from torch import Tensor

from .._common import conjugate_gradients, inner, ratio, squared_modulus
from ..core import squared_norm
from ..data import Linearised, Objective, Problem
from .trial import preconditioner

# Draws run side by side up to this many readings in all, beyond which that gains no speed.
_SIDE_BY_SIDE = 2**20
# A draw ends once a few more iterations add less than this share to its square.
_GROWTH = 0.02
# Columns are alike if ‖A‖² is this many times that of a random matrix.
_ALIKE = 4.0
# A well-conditioned fit turns its misfit into an error of about that size, and not into this many times as much.
_AMPLIFIED = 3.0
# A smaller error than this is harmless, however it came about.
_HARMLESS = 0.07
# The draws and the iterations for that test.
_DRAWS, _ITERATIONS = 2, 60


def is_ill_conditioned(problem: Problem, x: Tensor, outliers: Tensor, misfit: Tensor) -> Tensor:
    """Whether the columns in a sparse x's support are so alike that a small misfit hides a large error."""
    alike = squared_norm(problem) > _ALIKE * (1 + (problem.size / problem.count).sqrt()).square()
    if not bool(alike.any()):
        return alike
    inliers = problem.only(lambda block, store: 1 - block.cut(store), outliers)
    squares = squared_changes(Objective(inliers, True, None, problem.full(torch.inf)), x, _DRAWS, _ITERATIONS)
    error = ratio((squares * problem.is_well_lit).sum(-1, keepdim=True), inner(x * problem.is_well_lit, x)).sqrt()
    return alike & (error > (_AMPLIFIED * misfit).clamp(min=_HARMLESS))


def squared_changes(objective: Objective, x: Tensor, draws: int, most: int) -> Tensor:
    """The mean of |dx|² over linearised fits to the residual with random signs. The zeros of x are held."""
    samples, total = len(x), torch.zeros_like(x.real)
    if not samples:
        return total
    room = _SIDE_BY_SIDE // (samples * math.prod(objective.problem.op.field_shape)) * objective.problem.is_one_block
    together = math.gcd(draws, max(1, min(draws, room)))
    rows = torch.arange(samples, device=x.device).repeat_interleave(together)
    fit = Linearised(objective.take(rows), x[rows]) if min(samples, together) > 1 else Linearised(objective, x)
    for seed in range(draws // together):
        change = _change(fit, fit.resampled_gradient(seed, together), most)
        total += squared_modulus(change).unflatten(0, (samples, -1)).sum(1)
    return total / draws


def _change(fit: Linearised, gradient: Tensor, most: int) -> Tensor:
    problem, support = fit.problem, fit.x != 0
    # The system is linear, and at this scale its squares stay in range.
    peak, size = gradient.abs().amax(-1, keepdim=True), problem.full(0)
    precondition, right = preconditioner(problem, support), ratio(gradient * support, peak)
    for change, _ in conjugate_gradients(
        lambda v: fit.gauss_newton(v) * support, precondition, right, problem.eps**0.5, most
    ):
        change = _without_global_phase(problem, fit.x, change)
        size, before = inner(change * problem.is_well_lit, change), size
        if bool((size <= (1 + _GROWTH) * before).all()):
            break
    return change * peak


def _without_global_phase(problem: Problem, x: Tensor, change: Tensor) -> Tensor:
    if not change.is_complex():
        return change
    lit = 1j * x * problem.is_well_lit
    return change - 1j * x * ratio(inner(lit, change), inner(lit, lit))
