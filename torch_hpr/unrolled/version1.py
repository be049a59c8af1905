"""The first version of the layer and its start, by which the networks that were stored with it still run.

It steps by the diagonal of AᴴA and starts as suits random masks. Its outputs must never change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .._common import inner, is_below, squared_modulus
from ..core import at_unit_intensity, facing_up, flat_start, noise, normalised
from ..data import Inputs, Problem
from ..ops import huber_slope, median, quantile, robust_deviation, shrink_with_smooth_jump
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
_SPECTRAL_STEPS = 8


def build_prior(parts: int, layers: int) -> ConvPrior:
    return ConvPrior(parts, layers, 13, len(SETTINGS), 4 * parts, parts + 3, widths=(32, 48, 64))


def unroll(inputs: Inputs, log_settings: Tensor, prior: ConvPrior | None) -> tuple[Inputs, Iterator[Tensor]]:
    """The inputs in the network's units, and the estimate after each layer."""
    inputs = _in_units_of_the_mean(inputs)
    problem = inputs.problem
    with torch.no_grad():
        squared_norm = _squared_norm_bound(problem)
        x = _first_guess(problem, squared_norm) if inputs.x0 is None else inputs.x0

    def estimates() -> Iterator[Tensor]:
        state = _State(x, x, problem.full(0))
        for depth, logs in enumerate(log_settings.split(1)):
            state = _advance(problem, squared_norm, state, logs, prior, depth)
            yield state.x

    return inputs, estimates()


@dataclass(frozen=True)
class _State:
    """What one layer hands to the next. `memory` is the prior's."""

    x: Tensor
    previous: Tensor
    background: Tensor
    memory: Tensor | None = None


def _advance(
    problem: Problem, squared_norm: Tensor, state: _State, logs: Tensor, prior: ConvPrior | None, depth: int
) -> _State:
    """Apply the layer at this depth, whose settings have the logarithms `logs`."""
    z = problem.forward(state.x)
    intensity = squared_modulus(z)
    model = intensity + state.background
    context = None
    if prior is not None:
        context, changes = prior.read(_statistics(problem, (model - problem.b).detach(), intensity.detach()), depth)
        logs = logs + _bounded(changes, 5).to(logs.dtype)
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
    slope = weights * huber_slope(standard, alpha * deviation)

    precisions = weights * inverse_spread
    curvature = 2 * squared_norm * (inner(precisions, intensity) + 0.02 * precisions.sum(-1, keepdim=True))
    size = step / (curvature.clamp(min=1e-12) * problem.power)
    move = problem.adjoint(z * slope) * -size
    energy = inner(slope * slope, intensity) + 1e-20
    noise = size * problem.power.sqrt() * energy.sqrt()
    # Bounded by the signal's own scale, since the prior multiplies it.
    natural = (problem.power * problem.size).rsqrt()
    noise = noise.clamp(_QUIETEST * natural, 4 * natural)
    level = slope.sum(-1, keepdim=True) / precisions.sum(-1, keepdim=True).clamp(min=1e-12)

    moved = state.x + move + (state.x - state.previous) * momentum.clamp(max=0.95)
    memory, cutoff = None, threshold * noise
    if prior is not None and context is not None:
        correction, factor, memory = _correct(prior, problem, moved, move, noise, natural, context, state.memory)
        moved, cutoff = moved + correction, cutoff * factor
    x = shrink_with_smooth_jump(problem.project(moved), cutoff)
    return _State(x, state.x, state.background - leak.clamp(max=2) * level, memory)


def _deviation(problem: Problem, residual: Tensor) -> Tensor:
    """The robust deviation, with the gradient of a geometric mean: a median's own rests on a single reading.

    It must have one. If the scales are detached, training pushes settings that only rescale, and diverges.
    """
    deviation = robust_deviation(problem.subsample.pick(residual.detach())).clamp(min=_QUIETEST)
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
        (problem.count / (problem.size * problem.unknowns_per_entry)).clamp(0.5, 16).log() - 1,
    ]
    return torch.cat(columns, -1).clamp(-4, 4)


def _correct(
    prior: ConvPrior,
    problem: Problem,
    x: Tensor,
    move: Tensor,
    noise: Tensor,
    natural: Tensor,
    context: Tensor,
    memory: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The correction to x after the step `move`, a factor for each pixel's threshold, and the new memory."""
    if x.shape[0] == 0:
        return x, noise, context

    def as_images(v: Tensor) -> Tensor:
        v = v.reshape(-1, 1, *(1, *problem.op.signal_shape)[-2:])
        if prior.parts == 2:
            v = torch.cat([v.real, v.imag if v.is_complex() else torch.zeros_like(v)], 1)
        return v.to(context.dtype)

    whole, standard, step = as_images(x / natural), as_images(x / noise), as_images(move / noise)
    blurred = avg_pool2d(pad(standard, (1, 1, 1, 1), mode="replicate"), 3, stride=1)
    detail, step = _bounded(standard - blurred, 4), _bounded(step, 4)
    outputs, memory = prior(
        torch.cat([_bounded(whole, 6), detail, step, _bounded(standard / 2, 2)], 1), context, memory
    )
    shift, smooth, undo, log_factor = _bounded(outputs, 4).split([prior.parts, 1, 1, 1], dim=1)
    correction = (shift + smooth * detail + undo * step).to(noise.dtype)
    correction = torch.complex(correction[:, 0], correction[:, 1]) if x.is_complex() else correction[:, 0]
    return correction.reshape(x.shape) * noise, log_factor.exp().reshape(x.shape).to(noise.dtype), memory


def _bounded(values: Tensor, limit: float) -> Tensor:
    return limit * torch.tanh(values / limit)


def _in_units_of_the_mean(inputs: Inputs) -> Inputs:
    """Rescale by a clipped mean of b. The solver's median misjudges it when noise rivals the signal."""
    problem = inputs.problem
    b = problem.b.detach()
    limit = 3 * quantile(problem.subsample.pick(b).abs(), 0.85)
    clipped = torch.where(limit > 0, b.clamp(-limit, limit), b)
    mean = problem.mean(clipped).maximum((problem.mean(clipped.square()) / problem.count).sqrt())
    mean = torch.where(mean > 0, mean, 1)
    x0 = None if inputs.x0 is None else inputs.x0 / mean.sqrt()
    return Inputs(problem.rescaled(mean), x0, inputs.batch_shape)


def _squared_norm_bound(problem: Problem) -> Tensor:
    """About ‖A‖² after each column is scaled to length 1, by the power method."""
    if problem.op._orthogonal_columns:
        return problem.full(1)
    v = noise(problem)
    for _ in range(6):
        v = _gram(problem, normalised(v), problem.masked(torch.ones_like(problem.b)))
    return inner(v, v).sqrt().clamp(min=1)


def _first_guess(problem: Problem, squared_norm: Tensor) -> Tensor:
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
