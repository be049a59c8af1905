"""The start of a window. A wrong focus is the error that descent does not mend, so the focus is searched for."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2, ifftshift

from .._common import ratio, squared_modulus
from ..operators import Windows
from ..ops import quantile
from .loop import Loop
from .model import Freedom
from .readings import Readings
from .waves import angular_frequencies, best_shift, tilted
from .windowed import WindowedModel, canvas_of, from_the_middle

# Starts are tried on this many neighbouring patterns.
_TRIAL_PATTERNS = 32
# The defocus is tried from this phase up, in radians at the rms frequency. It doubles until the step is the larger of
# so many radians and this share: the dip of the loss at the right focus is hardly wider.
_LEAST_DEFOCUS, _STRIDE, _RELATIVE_STRIDE = 0.7, 2.0, 0.25
# Then the best is multiplied by each group of factors in turn, for the rows and the columns: mirrors focus them apart.
_REFINEMENTS = (
    [(1.12, 1.12), (0.89, 0.89)],
    [(-1, 1), (1, -1), (0.5, 1), (1, 0.5)],
    [(1.25, 1), (0.8, 1), (1, 1.25), (1, 0.8)],
    [(1.06, 1.06), (0.94, 0.94)],
)
# Light that spreads further than this share of the frame, in rms radius, wraps around.
_WIDEST_SPREAD = 0.35
# The given window is kept unless, after so many passes, the best found has under this share of its loss.
_FINAL_PASSES, _CLEARLY_BETTER = 3, 0.85
# This quantile of a far-field pattern's pixels lies in the dark, and shows the background.
_DARK = 0.05

# Along the rows, and along the columns.
_Defocus = tuple[float, float]


def windowed_model(
    windows: Windows, given: Tensor, shape: tuple[int, ...], readings: Readings, names: Collection[str], domain: str
) -> WindowedModel:
    """A flat x of this shape, under the most promising window. It also starts the background of `readings`."""
    window, canvas = given / given.abs().max(), canvas_of(given.new_ones(shape), windows)
    far_field = not windows.spectral and windows.transfer is None
    if windows.spectral:
        bright = _passes_the_centre(windows, given, shape)
        level = readings.amplitude[bright if bright.any() else readings.amplitude.sum(1).argmax()].mean()
        canvas *= level * math.sqrt(given.numel() / canvas.numel())
        modulus = ifftshift(window.abs())
    else:
        typical = readings.typical().view_as(given)
        if far_field and not readings.background.any():
            readings.background += _dark_level(typical, readings)
        modulus = (typical - readings.background.view_as(given)).clamp(min=0).sqrt()
        modulus = modulus if modulus.any() else torch.ones_like(modulus)
        window *= modulus.norm() / window.norm()
    if far_field and windows.name in names:
        window = tilted(window, _off_centre(window, modulus))
    elif far_field and domain == "complex":
        canvas = tilted(canvas, _off_centre(window, modulus))
    if windows.name not in names:
        return WindowedModel(windows, given, window, canvas, names, domain)

    rows = from_the_middle(windows.corners)[:_TRIAL_PATTERNS]
    few = replace(windows, corners=windows.corners[rows].round())

    def trial(window: Tensor) -> Loop:
        return Loop(WindowedModel(few, given, window, canvas, [windows.name], "complex"), readings.take(rows))

    if windows.transfer is not None:
        found = ifft2(fft2(modulus) * windows.transfer.conj())
    elif far_field:
        found = _best_focus(modulus, lambda phase: fftshift(ifft2(modulus * phase, norm="ortho")), trial)
    else:
        found = _best_focus(modulus, lambda phase: window * fftshift(phase), trial)
    better = _final_loss(trial(found)) < _CLEARLY_BETTER * _final_loss(trial(window))
    return WindowedModel(windows, given, found if better else window, canvas, names, domain)


def _passes_the_centre(windows: Windows, pupil: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Which frames are bright: their pupil holds the zero frequency."""
    places = windows.corners.new_tensor(shape) // 2 - windows.corners
    inside = places.clamp(min=0).minimum(places.new_tensor(pupil.shape) - 1)
    return (inside == places).all(1) & (pupil[inside[:, 0], inside[:, 1]] != 0)


def _dark_level(typical: Tensor, readings: Readings) -> Tensor:
    pixels = typical.flatten()
    return quantile(pixels if readings.valid is None else pixels[readings.valid.amax(0) > 0], _DARK)


def _off_centre(probe: Tensor, spectrum: Tensor) -> Tensor:
    """The slope that takes the probe's far field to where the patterns have their light."""
    shift = best_shift(fft2(probe).abs(), spectrum)
    return 2 * math.pi * shift / spectrum.new_tensor(spectrum.shape)


def _best_focus(spectrum: Tensor, defocused: Callable[[Tensor], Tensor], trial: Callable[[Tensor], Loop]) -> Tensor:
    """The window that best foretells each pattern from those before it, so that more freedom is no advantage."""
    power = squared_modulus(spectrum)
    offsets = []
    for axis, frequencies in enumerate(angular_frequencies(spectrum)):
        turns = torch.exp(1j * frequencies)
        offsets.append((turns * (turns * power.sum(1 - axis)).sum().conj()).angle())
    down, across = offsets[0][:, None].square(), offsets[1].square()
    mean_square = float(ratio(((down + across) * power).sum(), power.sum())) or 1.0
    losses: dict[_Defocus, float] = {}

    def window_at(defocus: _Defocus) -> Tensor:
        return defocused(torch.exp(1j / mean_square * (defocus[0] * down + defocus[1] * across)))

    def best_of(candidates: Iterable[_Defocus]) -> _Defocus:
        for defocus in candidates:
            if defocus not in losses:
                loop = trial(window_at(defocus))
                losses[defocus] = loop.passes(1, loop.model.dampings[0])
        return min(losses, key=losses.__getitem__)

    most = _WIDEST_SPREAD * min(spectrum.shape) * math.sqrt(mean_square) / 2
    signed = [sign * size for size in _sizes_up_to(most) for sign in (-1, 1)]
    best = best_of((size, size) for size in signed)
    if abs(best[0]) <= _LEAST_DEFOCUS:
        # Midway between the foci of two mirrors, it only looks as if there were no defocus.
        best = best_of((size, -size) for size in signed)
    for factors in _REFINEMENTS:
        best = best_of((best[0] * rows, best[1] * columns) for rows, columns in factors)
    return window_at(best)


def _sizes_up_to(most: float) -> list[float]:
    sizes = [0.0, _LEAST_DEFOCUS]
    while sizes[-1] < most:
        sizes.append(sizes[-1] + min(sizes[-1], max(_STRIDE, _RELATIVE_STRIDE * sizes[-1])))
    return sizes[:-1]


def _final_loss(loop: Loop) -> float:
    damping = loop.model.dampings[0]
    loop.passes(_FINAL_PASSES, damping)
    loop.model.freedom = Freedom.SHARED
    return loop.passes(_FINAL_PASSES, damping)
