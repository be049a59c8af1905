"""A scan that is turned against the detector, or stretched. No descent mends more than a few degrees of that."""

import cmath
import math
from collections.abc import Collection, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..core import Passes
from ..data import DetectorFit, from_the_middle
from ..operators import Operator, Windows, with_signal_shape, with_tensors
from .focus import short_fit, starting_model

# A fit that leaves more than this share of how the patterns vary may be one under a wrong geometry.
_DOUBTFUL = 0.1
# A geometry is tried on so many neighbouring patterns. Their places are right within a pixel or so, half a step away.
_TRIAL_PATTERNS = 25
# The step between the angles that are tried first.
_FIRST_ANGLE = math.radians(20)
# That between the logarithms of the scales that are tried at the best of them.
_FIRST_SCALE = 0.2
# Both steps are then halved so many times.
_HALVINGS = 3
# The given geometry is kept unless another has under this share of its loss.
_CLEARLY_BETTER = 0.7
# In pixels: the room about a scan that had to be given a larger object, for what is left to refine.
_ROOM = 2


def may_be_turned(detector: DetectorFit, loss: float) -> bool:
    """From the loss of a fit with the given positions."""
    return loss > _DOUBTFUL * detector.variation()


def best_turn(given: Windows, detector: DetectorFit, names: Collection[str], domain: str) -> complex | None:
    """The factor on the positions, as row + i·column, under which a few patterns fit clearly better, if there is one."""
    rows = from_the_middle(given.corners)[:_TRIAL_PATTERNS]
    detector, places = detector.take(rows), given.corners[rows].float()
    window_only = [name for name in names if name == given.name]
    trials: dict[complex, tuple[float, Tensor | None]] = {}

    def best_of(logarithms: Iterable[complex], focus: Tensor | None = None) -> complex:
        for logarithm in set(logarithms) - trials.keys():
            corners = _times(places, cmath.exp(logarithm)).round().long()
            corners -= corners.amin(0)
            shape = tuple(last + size for last, size in zip(corners.amax(0).tolist(), given.size, strict=True))
            fit = detector.anew()
            model, found = starting_model(replace(given, corners=corners, shape=shape), fit, window_only, domain, focus)
            trials[logarithm] = short_fit(Passes(model, fit)), found
        return min(trials, key=lambda logarithm: trials[logarithm][0])

    # Under a refined probe, half a turn gives the twin, which fits as well.
    steps = round((math.pi / 2 if window_only and given.is_far_field else math.pi) // _FIRST_ANGLE)
    best = best_of(1j * _FIRST_ANGLE * step for step in range(-steps, steps + 1))
    best = best_of(middle + sign * _FIRST_SCALE for middle in (0, best) for sign in (-1, 1))
    for halving in range(1, _HALVINGS + 1):
        for step in (1j * _FIRST_ANGLE, _FIRST_SCALE):
            best = best_of((best + sign * step / 2**halving for sign in (-1, 1)), trials[best][1])
    return cmath.exp(best) if trials[best][0] < _CLEARLY_BETTER * trials[0][0] else None


def turned(op: Operator, given: Windows, factor: complex) -> Operator:
    """About the middle of the scan, which moves only if it must. The object grows only if it must."""
    corners = _times(given.corners.to(given.window.real.dtype), factor)
    (low, high), last = corners.aminmax(dim=0), corners.new_tensor(given.shape) - corners.new_tensor(given.size)
    last = torch.where(high - low > last, (high - low).ceil() + 2 * _ROOM, last)
    corners += torch.where((low < 0) | (high > last), (last - high - low) / 2, 0)
    shape = tuple(int(end) + size for end, size in zip(last.tolist(), given.size, strict=True))
    return with_signal_shape(with_tensors(op, {str(given.corners_name): corners}), shape)


def _times(places: Tensor, factor: complex) -> Tensor:
    middle = places.mean(0)
    return torch.view_as_real(torch.complex(*(places - middle).unbind(1)) * factor) + middle
