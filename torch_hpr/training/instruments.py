"""Instruments of random geometry. All randomness here is torch's global state."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..operators import CodedDiffraction, FarField, FourierPtychography, Operator, Propagation, Ptychography
from .chance import choice, happens, log_uniform, uniform

# A smaller crop leaves no room for a probe to move, or for a pupil to pass more than the mean.
SMALLEST_CROP = 16
# Of the most light that any part of the object gets.
_LIT_SHARE = 0.1
# The share of cropped holograms whose operator has their margin.
_GIVEN_MARGIN = 0.4


def _masks(side: int, num_masks: Sequence[int]) -> Operator:
    return CodedDiffraction.random((side, side), choice(num_masks, [1.0] * len(num_masks)))


def _uneven_masks(side: int, num_masks: Sequence[int]) -> Operator:
    """Masks that absorb: of zeros and ones, of greys, or of any modulus and phase."""
    shape = (max(3, choice(num_masks)), side, side)
    match choice(["binary", "binary", "grey", "normal"]):
        case "binary":
            masks = (torch.rand(shape) < 0.5).float()
        case "grey":
            masks = torch.rand(shape)
        case _:
            return CodedDiffraction(torch.randn(shape, dtype=torch.complex64))
    if choice([False, False, False, True]):
        masks[0] = 1
    return CodedDiffraction(masks)


def _holograms(side: int, _: Sequence[int]) -> Operator:
    return _planes(side, log_uniform(0.06, 2) * side, margin=0)


def _cropped_holograms(side: int, _: Sequence[int]) -> Operator:
    """Frames that are cut from a wider field, so that light leaves and enters them."""
    margin = side // 8
    return _planes(side - 2 * margin, log_uniform(0.4, 2.5) * margin, margin)


def _planes(side: int, spread: float, margin: int) -> Operator:
    """One to six planes, behind the object or on both sides of the focus. Lengths are in wavelengths.

    `spread` is how far the finest detail moves sideways on its way to the last plane, in pixels.
    """
    count, pixel = choice([1, 1, 1, 2, 2, 2, 3, 4, 4, 4, 6]), log_uniform(0.55, 6)
    shares = (torch.arange(count) + 0.4 + 0.6 * torch.rand(count)) / count
    shares = 2 * shares - 1.2 if count > 1 and uniform(0, 1) < 0.2 else shares ** uniform(1, 1.6)
    return Propagation((side, side), 2 * pixel**2 * spread * shares, 1.0, pixel, margin)


def as_modelled(op: Operator, x: Tensor) -> tuple[Operator, Tensor]:
    """Most users give no margin, and so take cropped holograms to be periodic."""
    if not isinstance(op, Propagation) or not op.margin or happens(_GIVEN_MARGIN):
        return op, x
    inside = slice(op.margin, -op.margin)
    return Propagation(op.measurement_shape[1:], op.distances, op.wavelength, op.pixel_size), x[..., inside, inside]


def _far_field(side: int, _: Sequence[int]) -> Operator:
    """The object has two thirds of the crop's side, and the pattern twice that."""
    width = 2 * side // 3
    return FarField((2 * width,) * 2, pad(torch.ones(width, width, dtype=torch.bool), (0, width) * 2))


def _scan(side: int, _: Sequence[int]) -> Operator:
    """A defocused spot, at times behind a diffuser, on a jittered raster."""
    width = 2 * round(side * uniform(0.2, 0.3))
    offsets = (torch.arange(width) - width / 2) / (width * uniform(0.26, 0.38))
    radius_squared = offsets[:, None] ** 2 + offsets**2
    phase = choice([-1, 1]) * uniform(0.5, 6) * radius_squared + choice([0, 0, 0, 1.0]) * torch.randn(width, width)
    probe = torch.polar(torch.exp(-(radius_squared ** choice([1, 2, 2, 4]))), phase)
    room = side - width
    count = min(6, 1 + math.ceil(room / (width * uniform(0.17, 0.33))))
    line = torch.linspace(0, room, count)
    positions = torch.cartesian_prod(line, line) + (torch.rand(count**2, 2) - 0.5) * 0.6 * room / (count - 1)
    return Ptychography(probe, positions.round().clamp(0, room), (side, side))


def _fourier_ptychography(side: int, _: Sequence[int]) -> Operator:
    """A square of LEDs, and a defocused pupil. Lengths are in pixels of a frame, and the wavelength is 1."""
    upsampling, count = choice([(2, 3), (2, 5), (4, 7)] if side % 4 == 0 and side >= 32 else [(2, 3), (2, 5)])
    frame, na = side // upsampling, uniform(0.3, 0.48)
    reach = min(na * uniform(0.6, 0.9) * (count // 2), (upsampling - 1) / 2 - 1.5 / frame)
    line = torch.linspace(-reach, reach, count)
    illumination = torch.cartesian_prod(line, line) + (torch.rand(count**2, 2) - 0.5) / frame
    frequencies = torch.fft.fftshift(torch.fft.fftfreq(frame)) / na
    pupil: Tensor = torch.exp(1j * uniform(-2, 2) * (frequencies[:, None] ** 2 + frequencies**2))
    return FourierPtychography((frame, frame), illumination, na, 1.0, 1.0, upsampling, pupil)


INSTRUMENTS: dict[str, Callable[[int, Sequence[int]], Operator]] = {
    "masks": _masks,
    "uneven_masks": _uneven_masks,
    "holograms": _holograms,
    "cropped_holograms": _cropped_holograms,
    "far_field": _far_field,
    "scans": _scan,
    "fourier_ptychography": _fourier_ptychography,
}


def well_lit(op: Operator) -> Tensor:
    """Where an error counts: the rim of a scan is too dim to be known, but a lone dark pixel can be guessed."""
    power = op._column_power().detach().expand(-1, math.prod(op.signal_shape))
    around = avg_pool2d(power.reshape(-1, *(1, *op.signal_shape)[-2:]), 3, 1, 1, count_include_pad=False)
    around = around.reshape(power.shape)
    lit = (around > _LIT_SHARE * around.amax(1, keepdim=True)).unflatten(1, op.signal_shape)
    return lit if op._batch_size else lit[0]
