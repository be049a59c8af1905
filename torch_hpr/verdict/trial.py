"""A short, plain fit, by which the verdict tries other starts and other set-ups."""

import torch
from torch import Tensor

from .._common import inner, ratio
from ..core import Problem, amplitude_residual, amplitudes, noise

# Enough to tell a set-up that fits from one that does not, and to come back from a disturbance.
_STEPS, _MOMENTUM = 40, 0.8
# The deviations at which a reading has half its weight, and the steps for which one deviation serves.
_WIDTH, _STRIDE = 4.0, 5
# On a small support, the largest eigenvalue of AᴴA is within this factor of its diagonal.
_ALIKE = 2.0


def trial_fit(problem: Problem, x: Tensor, support: Tensor | None = None, steps: int = _STEPS) -> Tensor:
    """Robust projections with momentum, from x."""
    target, previous = amplitudes(problem.b), x
    for step in range(steps):
        ahead = x.lerp(previous, -_MOMENTUM)
        z = problem.forward(ahead)
        inverse, residual = amplitude_residual(z, target)
        if step % _STRIDE == 0:
            width = _WIDTH * problem.subsample.deviation(residual).clamp(min=problem.eps)
        pull = problem.masked(inverse.mul_(residual).div_(residual.div_(width).square_().add_(1)))
        x, previous = problem.project(ahead - natural_step(problem, problem.adjoint(z * pull), support)), x
    return x


def natural_step(problem: Problem, gradient: Tensor, support: Tensor | None) -> Tensor:
    """About (AᴴA)⁻¹ times the gradient, for the columns in `support`."""
    if support is None:
        return problem.inverse_gram(gradient)
    small, gradient = is_sparse(problem, support), gradient * support
    diagonal = gradient / (_ALIKE * problem.power * problem.count)
    return diagonal if bool(small.all()) else torch.where(small, diagonal, problem.inverse_gram(gradient) * support)


def is_sparse(problem: Problem, x: Tensor) -> Tensor:
    return 2 * problem.unknowns(x) < problem.unknowns_per_entry * problem.entries


def disturbed(problem: Problem, x: Tensor, share: float) -> Tensor:
    """With noise of this share of its size where it is well lit."""
    lit = problem.is_well_lit.expand_as(x)
    size = ratio(inner(x * lit, x), lit.sum(-1, keepdim=True)).sqrt()
    return problem.project(x + share * size * noise(problem))
