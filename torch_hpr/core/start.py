"""Starting points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._common import fixed_noise, inner, ratio, squared_modulus
from .problem import Problem


def paper_start(problem: Problem, sparsity: int | None) -> Tensor:
    """The top eigenvector of Aᴴ diag(b) A, scaled to the data, and if complex cut to 2·sparsity entries."""
    x = noise(problem)
    for _ in range(6):
        x = top_eigenpair(lambda v: problem.adjoint(problem.b * problem.forward(v)), x, steps=12)[1]
    x = facing_up(problem, x)
    # The paper assumes entries of variance 1. Other operators get the norm that suits their gain.
    gain = problem.power.mean(-1, keepdim=True)
    gain = torch.where((gain - 1).abs() < 0.2, 1, gain)
    x = x * ratio(problem.mean(problem.b).clamp(min=0), inner(x, x) * gain).sqrt()
    return _keep_largest(x, 2 * sparsity) if sparsity and problem.domain == "complex" else x


def spectral_start(problem: Problem, seed: int = 0) -> Tensor:
    """The signal that is darkest where the detector is. Bright readings, and so outliers, have no say."""
    weights = -torch.exp(-2 * problem.b.clamp(min=0))
    weights = problem.masked(weights - problem.mean(weights))
    scale = problem.power.rsqrt()
    # The constant favours images, whose mean is most of their energy.
    guess = noise(problem, seed) + (2 if seed == 0 else 0)
    x = top_eigenpair(lambda v: problem.adjoint(weights * problem.forward(v * scale)) * scale, guess, steps=10)[1]
    return at_unit_intensity(problem, facing_up(problem, x * scale))


def flat_start(problem: Problem) -> Tensor:
    return at_unit_intensity(problem, problem.b.new_ones(len(problem.b), problem.size, dtype=problem.dtype))


def flat_light(problem: Problem) -> Tensor:
    """The intensities of the flat start: one row, unless each sample has its own operator."""
    some = _one_for_all(problem)
    return squared_modulus(some.forward(flat_start(some)))


def resembles_flat(problem: Problem) -> Tensor:
    """Whether a flat start is a good one: if the signal is nonnegative, or its readings follow those of a flat one."""
    if problem.domain == "nonnegative":
        return problem.full(1) > 0
    flat = problem.subsample.pick(flat_light(problem).expand(len(problem.b), -1))
    u, v = (t - t.mean(-1, keepdim=True) for t in (flat, problem.subsample.pick(problem.b).clamp(0, 4)))
    return inner(u, v) > 0.3 * (inner(u, u) * inner(v, v)).sqrt()


def anchors(problem: Problem, count: int) -> Tensor | None:
    """The entries most likely to be large, best first, or None if the operator cannot tell."""
    diagonal = problem.op._weighted_diagonal(_centred_intensities(problem))
    if diagonal is None:
        return None
    return (diagonal / problem.power).topk(min(count, problem.size)).indices


def sparse_start(problem: Problem, anchor: Tensor, sparsity: int | None) -> Tensor:
    """Grow a support from one entry that is taken to be large, by the truncated power method."""
    weights = _centred_intensities(problem)
    keep = 2 * sparsity if sparsity else round(problem.b.shape[1] / (2.5 * math.log(problem.size + 1)))
    scale = problem.power.rsqrt()
    x = problem.b.new_zeros(len(problem.b), problem.size, dtype=problem.dtype).scatter(1, anchor, 1)
    for _ in range(4):
        x = normalised(_keep_largest(problem.adjoint(weights * problem.forward(x * scale)) * scale, keep))
    return at_unit_intensity(problem, facing_up(problem, x * scale))


def squared_norm(problem: Problem) -> Tensor:
    """‖A‖² after each column is scaled to length 1."""
    if problem.op._orthogonal_columns:
        return problem.full(1)
    some = _one_for_all(problem)
    scale = (some.power * some.b.shape[1]).rsqrt()
    top = top_eigenpair(lambda v: some.adjoint(some.forward(v * scale)) * scale, noise(some), steps=6)[0]
    return top.clamp(min=1).expand(len(problem.b), 1)


def top_eigenpair(multiply: Callable[[Tensor], Tensor], guess: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue of a Hermitian map and its vector, for each row, by Lanczos's method."""
    basis = [normalised(guess)]
    diagonal: list[Tensor] = []
    below: list[Tensor] = []
    for _ in range(min(steps, guess.shape[1])):
        product = multiply(basis[-1])
        diagonal.append(inner(basis[-1], product))
        rest = product - basis[-1] * diagonal[-1]
        if below:
            rest = rest - basis[-2] * below[-1]
        length = inner(rest, rest).sqrt()
        # Once the space is exhausted, what is left is rounding error.
        below.append(torch.where(length > 100 * torch.finfo(length.dtype).eps * diagonal[-1].abs(), length, 0))
        basis.append(rest * ratio(torch.ones_like(length), below[-1]))
    lower = torch.diag_embed(torch.cat(diagonal, 1)) + torch.diag_embed(torch.cat(below, 1)[:, :-1], offset=-1)
    values, vectors = torch.linalg.eigh(lower.nan_to_num(0, 0, 0))
    vector = sum((basis[i] * vectors[:, i, -1:] for i in range(len(diagonal))), torch.zeros_like(guess))
    return values[:, -1:], normalised(vector)


def noise(problem: Problem, seed: int = 0) -> Tensor:
    return fixed_noise((1, problem.size), problem.dtype, problem.b.device, seed).expand(len(problem.b), -1)


def _one_for_all(problem: Problem) -> Problem:
    """One sample speaks for all that share its operator."""
    return problem if problem.op._batch_size or len(problem.b) <= 1 else problem.take(problem.ids.new_zeros(1))


def _centred_intensities(problem: Problem) -> Tensor:
    clipped = problem.b.clamp(-1, 4)
    return problem.masked(clipped - problem.mean(clipped))


def _keep_largest(x: Tensor, count: int) -> Tensor:
    largest = squared_modulus(x).topk(max(1, min(count, x.shape[1])), sorted=False).indices
    return torch.zeros_like(x).scatter(1, largest, x.gather(1, largest))


def normalised(x: Tensor) -> Tensor:
    return x * ratio(x.real.new_ones(()), inner(x, x).sqrt())


def facing_up(problem: Problem, x: Tensor) -> Tensor:
    """An eigenvector has no sign. For a nonnegative signal, take the one that loses less."""
    if problem.domain != "nonnegative":
        return x
    return torch.where(inner(x, x.abs()) < 0, -x, x).clamp(min=0)


def at_unit_intensity(problem: Problem, x: Tensor) -> Tensor:
    return x * ratio(problem.full(1), inner(x * problem.power, x).sqrt())
