"""The network's units and start. Unlike the solver's, they never wait on the device."""

import torch
from torch import Tensor

from .._common import inner
from ..core import Inputs, Problem, at_unit_intensity, facing_up, flat_start, noise, normalised
from ..ops import quantile

_SPECTRAL_STEPS = 8


def in_units_of_the_mean(inputs: Inputs) -> Inputs:
    """Rescale by a clipped mean of b. The solver's median misjudges it when noise rivals the signal."""
    problem = inputs.problem
    b = problem.b.detach()
    limit = 3 * quantile(problem.subsample.pick(b).abs(), 0.85)
    clipped = torch.where(limit > 0, b.clamp(-limit, limit), b)
    mean = problem.mean(clipped).maximum((problem.mean(clipped.square()) / problem.count).sqrt())
    mean = torch.where(mean > 0, mean, 1)
    x0 = None if inputs.x0 is None else inputs.x0 / mean.sqrt()
    return Inputs(problem.but(b=problem.b / mean, unit=problem.unit * mean), x0, inputs.batch_shape)


def squared_norm_bound(problem: Problem) -> Tensor:
    """About ‖A‖² after each column is scaled to length 1, by the power method."""
    if problem.op._orthogonal_columns:
        return problem.full(1)
    v = noise(problem)
    for _ in range(6):
        v = _gram(problem, normalised(v), problem.masked(torch.ones_like(problem.b)))
    return inner(v, v).sqrt().clamp(min=1)


def first_guess(problem: Problem, squared_norm: Tensor) -> Tensor:
    """A flat image if nonnegative. Else the solver's spectral start, by Chebyshev's iteration and not Lanczos's."""
    if problem.domain == "nonnegative":
        return flat_start(problem)
    weights = problem.masked(torch.exp(-2 * problem.b.clamp(min=0)))
    # The wanted vector has the lowest eigenvalue. The iteration damps all those between 0.1 and 1.15.
    centre, radius = 0.625, 0.525
    x = (noise(problem) + 2) * problem.full(1)
    previous = torch.zeros_like(x)
    for _ in range(_SPECTRAL_STEPS):
        x, previous = (centre * x - _gram(problem, x, weights) / squared_norm) * (2 / radius) - previous, x
    return at_unit_intensity(problem, facing_up(problem, x * problem.power.rsqrt()))


def _gram(problem: Problem, v: Tensor, weights: Tensor) -> Tensor:
    scale = (problem.power * problem.b.shape[1]).rsqrt()
    return problem.adjoint(weights * problem.forward(v * scale)) * scale
