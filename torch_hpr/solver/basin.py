"""Finding the basin: robust ADMM on the amplitudes, which climbs out of the minima where a descent would stay."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import Rows, inner, squared_length
from ..core import Monitor, Problem, amplitude_residual, amplitudes, iterate
from ..ops import robust_deviation
from ..verdict import Neighbours

# The weight of the model against that of a reading. So small a one makes shallow minima unstable.
_PENALTY = 0.05
# In scales of the residual: where a reading has half its weight, and where it stops adding to the scale.
_WIDTH, _CLIP = 2.0, 3.0
# The scale falls by no more than this in a stride, or the slow part of the fit would pass for outliers.
_FALL = 0.6
# Many outliers would inflate the scale for ever, so it is at most this many robust deviations.
_MOST_DEVIATIONS = 10
# At this scale the outliers stand out, and settling is faster.
_CLOSE = 2e-3
# A fall to this share of the lowest scale is progress. A vortex takes long to leave, and shows none until it does.
_PROGRESS, _PATIENCE = 0.97, 70
# In scales, how far a stride moves the field: under the first it is still. While it has no basin, over the second.
_STILL, _CALM = 0.4, 1.5
# Two moves whose cosine is over this are a drift along slow modes, and not the jitter that a flawed model causes.
_DRIFT = 0.3
# Two searches, and the settling after each, then give up on hopeless data within 500 iterations.
_MOST_ITERATIONS = 180
# The weight of x's squared slopes against its squared change in a step: at first, and when smoothing ends.
_FIRST_SMOOTHING, _LAST_SMOOTHING = 1.0, 0.03


@dataclass(frozen=True)
class Basin(Rows):
    """Where the search ended, and whether it had calmed down there."""

    x: Tensor
    calm: Tensor


@dataclass(frozen=True)
class _State(Rows):
    x: Tensor
    previous: Tensor
    pull: Tensor
    field: Tensor
    move: Tensor
    scale: Tensor
    lowest: Tensor
    idle: Tensor
    calm: Tensor


def find_basin(problem: Problem, x: Tensor, smoothed: int, monitor: Monitor) -> Basin:
    """From x, which is kept smooth, and less and less so, over the first `smoothed` iterations.

    Left free, the fine detail of x would pass through the readings before its coarse phase is found.
    """
    z = problem.forward(x)
    field, zero = problem.subsample.pick(z).clone(), problem.full(0)
    scale = robust_deviation(field.abs() - amplitudes(problem.subsample.pick(problem.b)))
    state = _State(x, x, z.zero_(), field, field * 0, _CLIP * scale, zero + torch.inf, zero, zero > 0)
    del z
    state = iterate(_Search(problem, amplitudes(problem.b), smoothed), state, monitor)
    return Basin(state.x, state.calm)


@dataclass(frozen=True)
class _Search(Rows):
    problem: Problem
    target: Tensor
    smoothed: int

    def advance(self, state: _State, elapsed: int, monitor: Monitor) -> tuple[_State, Tensor]:
        problem, x, previous, pull = self.problem, state.x, state.previous, state.pull
        z = problem.forward(x)
        field, residual = problem.subsample.pick(z), amplitude_residual(z, self.target)[1]
        del z
        neighbours = Neighbours.of(problem, residual)
        sizes = neighbours.here.abs()
        clipped = sizes.minimum(_CLIP * state.scale).square().mean(-1, keepdim=True).sqrt()
        scale = clipped.minimum(_MOST_DEVIATIONS * robust_deviation(sizes)).maximum(_FALL * state.scale)
        # A part of x that is still wrong leaves patches, which must keep their weight.
        patches = neighbours.patch_size() / _CLIP
        scale = scale.maximum(patches).clamp(problem.eps, 1)
        # The share of the way to its reading that each value is moved, under Cauchy weights.
        share = problem.masked(residual.div_(_WIDTH * scale).square_().mul_(_PENALTY).add_(1 + _PENALTY).reciprocal_())

        inverse_gram, blur = (
            problem.inverse_gram,
            _blur(problem, elapsed / self.smoothed) if elapsed < self.smoothed else None,
        )
        for _ in range(monitor.stride):
            # ADMM, with the split field and the multiplier folded into the last pull.
            pull = problem.forward(x.lerp(previous, -1.0)).add_(pull)
            inverse, excess = amplitude_residual(pull, self.target)
            pull = pull.mul_(excess.mul_(inverse).mul_(share))
            del inverse, excess
            x, previous = problem.project(x - inverse_gram(problem.adjoint(pull))), x
            x = x if blur is None else _filtered(problem, x, blur)
            monitor.record(problem.ids, scale.square() / 2)

        improved = (scale < _PROGRESS * state.lowest) | (elapsed < self.smoothed)
        idle = torch.where(improved, 0, state.idle + monitor.stride)
        move = field - state.field
        length = (squared_length(move) / move.shape[1]).sqrt() / scale
        drifts = inner(move, state.move) > _DRIFT * (squared_length(move) * squared_length(state.move)).sqrt()
        at_rest = ~improved & (patches < scale) & (length < torch.where(drifts, _STILL, _CALM))
        finished = at_rest | (idle >= _PATIENCE) | (scale < _CLOSE) | (elapsed + monitor.stride >= _MOST_ITERATIONS)
        lowest = torch.where(improved, scale, state.lowest)
        return _State(x, previous, pull, field, move, scale, lowest, idle, length < _CALM), finished


def _blur(problem: Problem, progress: float) -> Tensor:
    """The factor on each frequency of the last two axes that penalises the slopes of x."""
    roughness = problem.b.new_zeros(())
    for size in problem.op.signal_shape[-2:]:
        frequencies = torch.fft.fftfreq(size, dtype=roughness.dtype, device=roughness.device)
        roughness = roughness[..., None] + (2 * torch.sin(math.pi * frequencies)).square()
    return (1 + _FIRST_SMOOTHING * (_LAST_SMOOTHING / _FIRST_SMOOTHING) ** progress * roughness).reciprocal()


def _filtered(problem: Problem, x: Tensor, blur: Tensor) -> Tensor:
    axes = (-2, -1)[-blur.ndim :]
    x = torch.fft.ifftn(torch.fft.fftn(x.unflatten(1, problem.op.signal_shape), dim=axes) * blur, dim=axes).flatten(1)
    return problem.project(x if problem.domain == "complex" else x.real)
