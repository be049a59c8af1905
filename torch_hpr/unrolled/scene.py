"""What a pass finds out once about the instrument and the readings. None of it waits on the device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._common import ratio, squared_modulus
from ..data import Inputs, Problem
from ..operators import InverseGram
from ..ops import Subsample, quantile

# In units of the flat signal and its field: rounding error.
QUIETEST = 3e-7
# This many readings give a median to about 4%.
_PICKS = 1024
# Weights are summed as whole numbers, in these parts of their mean: a running sum of floats varies on a GPU.
_WEIGHT_PARTS = 256
# Of speckle, this share is under 1.9 times the mean. Three times that cuts off outliers, and 0.3% of the light.
_BRIGHT_SHARE, _HEADROOM = 0.85, 3
# A step's noise counts as at most this many times higher where there is little light.
_DIMMEST = 10
# An unmeasured pixel is a hole if this share of the 3 × 3 around it is measured. Beyond a straight edge, a third is.
_SURROUNDED = 0.4


@dataclass(frozen=True)
class Scene:
    """A problem whose mean intensity is about 1.

    Attributes:
        flat: The value of the flat signal that has that intensity.
        flat_light: Its intensities.
        lit: Readings picked in proportion to its amplitudes. Scales are taken there, as most of a pattern may be dark.
        dimness: For each entry, how many times more noise a step brings in than for a typical one.
        holes: 1.0 for the pixels that nothing measures, but that a prior can guess from their neighbours.
    """

    problem: Problem
    inverse_gram: InverseGram
    flat: Tensor
    flat_light: Tensor
    lit: Subsample
    dimness: Tensor
    holes: Tensor | None


def survey(inputs: Inputs, fill_holes: bool) -> tuple[Inputs, Scene]:
    """Rescale by a clipped mean of b. The core's median misjudges it in the dark, and when noise rivals the signal."""
    problem = inputs.problem
    with torch.no_grad():
        typical = (problem.power * problem.seen).mean(-1, keepdim=True)
        flat = (typical * problem.size).rsqrt()
        light = squared_modulus(problem.forward(flat.expand(-1, problem.size).to(problem.dtype)))
        lit = _picked_by_amplitude(problem, light)
        mean = _clipped_mean(problem, light, lit)
        dimness = torch.where(problem.seen, (typical / problem.power).sqrt().clamp(max=_DIMMEST), _DIMMEST)
    holes = _holes(problem) if fill_holes and problem.seen.shape[1] > 1 else None
    seen = problem.seen if holes is None else problem.seen | holes
    problem = problem.rescaled(mean).but(seen=seen)
    x0 = None if inputs.x0 is None else inputs.x0 / mean.sqrt()
    scene = Scene(problem, problem.inverse_gram, flat, light, lit, dimness, None if holes is None else holes.to(mean))
    return Inputs(problem, x0, inputs.batch_shape), scene


def image_shape(problem: Problem) -> tuple[int, ...]:
    """A vector is an image of one row, and the channels of a signal are images of their own."""
    return (1, *problem.op.signal_shape)[-2:]


def _holes(problem: Problem) -> Tensor:
    seen = problem.seen.to(problem.b.dtype).unflatten(1, (-1, *image_shape(problem)))
    return (avg_pool2d(seen, 3, 1, 1, count_include_pad=False).flatten(1) > _SURROUNDED) & ~problem.seen


def _picked_by_amplitude(problem: Problem, light: Tensor) -> Subsample:
    total = problem.masked(_WEIGHT_PARTS * light.sqrt() + 1).long().cumsum(-1)
    steps = torch.arange(_PICKS, device=light.device)
    # One from each stretch, at an irregular place, so that no row or column of a detector is favoured.
    places = (_PICKS * steps + steps * (round(_PICKS * (math.sqrt(5) - 1) / 2) | 1) % _PICKS) * total[:, -1:]
    return Subsample(torch.searchsorted(total, places // _PICKS**2, right=True).clamp(max=light.shape[1] - 1))


def _clipped_mean(problem: Problem, light: Tensor, lit: Subsample) -> Tensor:
    """A reading may be as high as the bright ones are, and higher where the flat signal's is."""
    b, light = problem.b, light.expand_as(problem.b)
    anywhere, in_the_light, expected = (
        quantile(picked, _BRIGHT_SHARE) for picked in (problem.subsample.pick(b).abs(), lit.pick(b), lit.pick(light))
    )
    limit = _HEADROOM * anywhere.maximum(light * ratio(in_the_light, expected))
    clipped = torch.where(anywhere > 0, b.clamp(-limit, limit), b)
    mean = problem.mean(clipped).maximum((problem.mean(clipped.square()) / problem.count).sqrt())
    return torch.where(mean > 0, mean, 1)
