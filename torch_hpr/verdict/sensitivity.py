"""How far a fit would move under other noise, or without some of its frames."""

import math
from contextlib import closing

import torch
from torch import Tensor

from .._common import LinearMap, conjugate_gradients, inner, ratio, squared_modulus
from ..core import slow_preconditioner, squared_norm
from ..data import HeldOut, Linearised, Objective, Problem, has_frames_to_spare
from .trial import is_sparse, preconditioner, trial_fit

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
# The most that a flaw may move x once frames are held out. Good fits to measured data move by about half as much.
_TOLERABLE_MOVE = 0.04
# The steps in which x forgets those frames.
_FORGETTING_STEPS = 15


def frames_disagree(problem: Problem, x: Tensor, flawed: Tensor) -> Tensor:
    """Whether a fit without some frames is another picture. Of its move, the `flawed` share is not due to noise.

    With too few frames, squares of readings are held out instead.
    """
    lit, by_frames, moves = problem.is_well_lit, has_frames_to_spare(problem), problem.full(0)
    for whole_frames in by_frames.unique().tolist():
        fewer = problem.only(lambda block, kept: block.cut(kept), HeldOut.of(problem, x, whole_frames).kept)
        u, v = x * lit, trial_fit(fewer, x, x != 0, _FORGETTING_STEPS) * lit
        # Up to a factor, since frames that differ in exposure show the same picture.
        move = (
            (1 - ratio(squared_modulus((u.conj() * v).sum(-1, keepdim=True)), inner(u, u) * inner(v, v))).relu().sqrt()
        )
        moves = torch.where(by_frames == whole_frames, move, moves)
    return flawed * moves > _TOLERABLE_MOVE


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
    precondition = _preconditioner(fit.problem, fit.x)
    for seed in range(draws // together):
        change = _change(fit, precondition, fit.resampled_gradient(seed, together), most)
        total += squared_modulus(change).unflatten(0, (samples, -1)).sum(1)
    return total / draws


def _preconditioner(problem: Problem, x: Tensor) -> LinearMap:
    """Behind lenses the slow phase holds most of the error, and plain iterations would end before they reach it."""
    support = x != 0
    plain = preconditioner(problem, support)
    has_slow_phase = ~problem.flat.scrambles & ~is_sparse(problem, x)
    if not x.is_complex() or not bool(has_slow_phase.any()):
        return plain
    slow = slow_preconditioner(problem, x)
    return lambda v: plain(v) + slow(v) * has_slow_phase


def _change(fit: Linearised, precondition: LinearMap, gradient: Tensor, most: int) -> Tensor:
    problem, support = fit.problem, fit.x != 0
    # The system is linear, and at this scale its squares stay in range.
    peak, size = gradient.abs().amax(-1, keepdim=True), problem.full(0)
    right = ratio(gradient * support, peak)
    steps = conjugate_gradients(
        lambda v: fit.gauss_newton(v) * support, precondition, right, problem.eps**0.5, most, "finding the error bars"
    )
    with closing(steps):
        for change, _ in steps:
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
