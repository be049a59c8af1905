"""One layer: a Huber gradient step, a correction by the prior, and a half threshold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import inner, is_below, squared_modulus
from ..core import Problem
from ..ops import huber_slope, median, shrink_with_smooth_jump
from .prior import ConvPrior

# What a layer learns, and the values that make an untrained network a solver. Each is learned as a logarithm.
SETTINGS = {
    # In units of the inverse of the largest curvature.
    "step": 1.7,
    "momentum": 0.55,
    # In deviations of the noise that the step brings in.
    "threshold": 0.05,
    # In deviations of the residual: the Huber width, and where readings above and below the model have half weight.
    "alpha": 3.0,
    "too_high": 2.0,
    "too_low": 4.0,
    # A residual is weighed by 1/√(|z|² + b + floor): like an amplitude at a low floor, like an intensity at a high one.
    "floor": 0.05,
    # The share of the mean residual that goes to the background.
    "background": 0.08,
    # Under heavy shot noise: how soon to use the modulus of the readings, and a factor on that noise's variance.
    "fold": 3.0,
    "shot": 1.0,
}
_QUIETEST = 1e-6


@dataclass(frozen=True)
class State:
    """What one layer hands to the next. `memory` is the prior's."""

    x: Tensor
    previous: Tensor
    background: Tensor
    memory: Tensor | None = None


def advance(
    problem: Problem, squared_norm: Tensor, state: State, logs: Tensor, prior: ConvPrior | None, depth: int
) -> State:
    """Apply the layer at this depth, whose settings have the logarithms `logs`."""
    z = problem.forward(state.x)
    intensity = squared_modulus(z)
    model = intensity + state.background
    context = None
    if prior is not None:
        context, changes = prior.read(_statistics(problem, (model - problem.b).detach(), intensity.detach()), depth)
        logs = logs + changes
    step, momentum, threshold, alpha, too_high, too_low, floor, leak, fold, shot = logs.exp().split(1, dim=-1)

    b = _folded(problem, fold, shot)
    residual = model - b
    # Outliers count here only up to a limit, or they would shrink their own residual.
    brightness = intensity + torch.minimum(b.clamp(min=0), 4 + intensity)
    inverse_spread = (brightness + floor).rsqrt()
    standard = residual * inverse_spread
    deviation = _deviation(problem, standard)
    low, high = 0.5 / (too_low * deviation), 0.5 / (too_high * deviation)
    relative = torch.addcmul(standard * (low - high), standard.abs(), low + high).clamp(max=1e6)
    weights = problem.masked(inverse_spread / (1 + relative * relative))
    pull = weights * huber_slope(standard, alpha * deviation)

    stiffness = weights * inverse_spread
    curvature = 2 * squared_norm * (inner(stiffness, intensity) + 0.02 * stiffness.sum(-1, keepdim=True))
    size = step / (curvature.clamp(min=1e-12) * problem.power)
    move = problem.adjoint(z * pull) * -size
    energy = inner(pull * pull, intensity) + 1e-20
    noise = size * problem.power.sqrt() * energy.sqrt()
    # Bounded by the signal's own scale, since the prior multiplies it.
    natural = (problem.power * problem.size).rsqrt()
    noise = noise.clamp(_QUIETEST * natural, 4 * natural)
    level = pull.sum(-1, keepdim=True) / stiffness.sum(-1, keepdim=True).clamp(min=1e-12)

    moved = state.x + move + (state.x - state.previous) * momentum.clamp(max=0.95)
    memory, cutoff = None, threshold * noise
    if prior is not None and context is not None:
        correction, factor, memory = prior(moved, move, noise, natural, context, state.memory, problem.op.signal_shape)
        moved, cutoff = moved + correction, cutoff * factor
    x = shrink_with_smooth_jump(problem.project(moved), cutoff)
    return State(x, state.x, state.background - leak.clamp(max=2) * level, memory)


def _deviation(problem: Problem, residual: Tensor) -> Tensor:
    """The robust deviation, with the gradient of a geometric mean: a median's own rests on a single reading.

    It must have one. If the scales are detached, training pushes settings that only rescale, and diverges.
    """
    deviation = problem.subsample.deviation(residual.detach()).clamp(min=_QUIETEST)
    if not residual.requires_grad:
        return deviation
    # The factor makes up for the offset, so that the result scales with the residual as the median does.
    logarithm = (problem.subsample.pick(residual).abs() + 0.1 * deviation).log().mean(-1, keepdim=True)
    return deviation * torch.exp(1.3 * (logarithm - logarithm.detach()))


def _folded(problem: Problem, fold: Tensor, shot: Tensor) -> Tensor:
    """The readings, moved towards their most likely intensities under shot noise as far as negative ones suggest.

    Noise of variance s²|z|² that outweighs the signal still tells |z| by its size, whatever its sign.
    """
    b = problem.b
    negative = (-b.detach()).clamp(0, 50)
    # For speckle of mean 1, the negative readings have a mean size θ with s² = 2θ(θ + 1).
    size = negative.sum(-1, keepdim=True) / (negative.sign().sum(-1, keepdim=True) + 0.01 * problem.count)
    half_variance = shot * size * (size + 1) + 1e-12
    likeliest = (b * b + half_variance.square()).sqrt() - half_variance
    odds = fold * size.square()
    return b + (likeliest - b) * (odds / (1 + odds))


def _statistics(problem: Problem, residual: Tensor, intensity: Tensor) -> Tensor:
    """What tells kinds and levels of noise apart, each of order 1: the prior is told nothing else about them."""
    residual, intensity, b = (problem.subsample.pick(values) for values in (residual, intensity, problem.b.detach()))
    standard = residual * (intensity + 0.1).rsqrt()
    deviation = 1.48 * median(standard.abs()) + _QUIETEST
    relative = standard / deviation
    core = relative.clamp(-3, 3)
    dim = is_below(intensity, 0.5) - 0.4

    def mean(values: Tensor) -> Tensor:
        return values.mean(-1, keepdim=True)

    columns = [
        deviation.log() / 3 + 1,
        3 * mean(core),
        3 * mean(core.square()) - 4,
        8 * mean(core * dim),
        4 * mean(core.square() * dim),
        8 * mean(is_below(relative, -3)),
        8 * mean(is_below(-relative, -3)),
        mean(relative.abs().log1p()) * 3 - 2,
        5 * mean(is_below(b, 0)),
        (mean(is_below(b.abs(), 0.02)) + 2e-3).log() + 4,
        mean(b.abs().clamp(max=20)).add(0.1).log(),
        mean(intensity).add(0.1).log(),
        problem.oversampling.clamp(0.5, 16).log() - 1,
    ]
    return torch.cat(columns, -1).clamp(-4, 4)
