"""The figure of one reconstruction: modulus, phase, convergence, outliers, and the probe's modes or the pupil."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import ndimage
from skimage.restoration import unwrap_phase
from torch import Tensor

from .._common import save_figure
from ..io import Array, Instrument, format_length
from ..operators import Operator
from ..verdict import Solution
from .hologram_flags import without_margin

# Below this share of the most light, or of the largest modulus, the phase is mostly noise.
_DIMMEST = 0.1
# In radians. With less, a real image would show its rounding error.
_LEAST_PHASE_RANGE = 0.2
# With more of a probe's modes side by side, their titles would meet.
_MODES_A_ROW = 4


def save_summary(
    solution: Solution, op: Operator, instrument: Instrument, title: str, path: Path, deviation: Tensor | None = None
) -> None:
    """Draws the first sample."""
    name = next((name for name in ("probe", "pupil") if hasattr(op, name)), "")
    modes = getattr(op, name).detach().cpu().reshape(-1, *op.measurement_shape[-2:]) if name else torch.empty(0)
    heights = [1] * (1 + (deviation is not None)) + [math.ceil(len(modes) / _MODES_A_ROW)] * bool(name) + [1]
    figure = Figure(figsize=(10, 1 + 4 * sum(heights)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top, *between, bottom = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    (modulus, phase), (convergence, outliers) = top.subplots(1, 2), bottom.subplots(1, 2)
    x = solution.x[0].cpu()
    # Of a volume, the plane with the most of the object is drawn.
    plane = (int(x.abs().sum((1, 2)).argmax()),) if x.ndim == 3 else ()
    x = x[plane]
    if deviation is not None:
        _draw_deviation(between[0].subplots(1, 2), deviation[0].cpu()[plane], x, instrument.aspect)
    if name:
        _draw_modes(between[-1], name, modes.numpy())
    if x.ndim == 1:
        modulus.vlines(range(len(x)), 0, x.abs())
        phase.plot(x.nonzero()[:, 0], x[x != 0].angle(), ".")
        phase.set(xlim=modulus.get_xlim(), ylim=(-3.3, 3.3))
    else:
        _draw_image(modulus, phase, x, op, plane)
        for axes in (modulus, phase):
            axes.set_aspect(instrument.aspect)
            if instrument.signal_pixel:
                _draw_scale_bar(axes, x.shape[1], instrument.signal_pixel)
    modulus.set_title(f"modulus in plane {plane[0]}" if plane else "modulus")
    phase.set_title("phase (rad)" if x.ndim == 1 else "unwrapped phase (rad)")

    convergence.set(title="convergence", xlabel="iteration", ylabel="loss of the stage that is running")
    history = None if solution.history is None else solution.history[0, 1 : solution.iterations[0] + 1].cpu()
    if history is not None and bool((history > 0).any()):
        convergence.semilogy(range(1, len(history) + 1), history)
    else:
        convergence.text(0.5, 0.5, "no iterations to show", ha="center", transform=convergence.transAxes)
    _draw_outliers(outliers, solution.outliers[0].cpu(), instrument.far_field)
    save_figure(figure, path)


def _draw_deviation(row: Any, deviation: Tensor, x: Tensor, aspect: float) -> None:
    """On a log scale, since it spans decades towards the rim of a scan. What no reading reaches is left blank."""
    panels = {"standard deviation": deviation, "standard deviation over the modulus": deviation / x.abs()}
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        axes.set_title(title)
        shown = np.ma.masked_less_equal(np.ma.masked_invalid(values.numpy()), 0)
        if not shown.count():
            axes.text(0.5, 0.5, "nothing to show", ha="center", transform=axes.transAxes)
        elif x.ndim == 1:
            axes.semilogy(shown, ".")
        else:
            axes.figure.colorbar(axes.imshow(shown, norm="log", aspect=aspect), ax=axes, shrink=0.8)


def _draw_image(modulus: Axes, phase: Axes, x: Tensor, op: Operator, plane: tuple[int, ...]) -> None:
    """The ranges are those of the well-lit part, so that the noisy rim of a scan does not wash it out."""
    power = without_margin(
        op._column_power().cpu().mean(0).expand(math.prod(op.signal_shape)).reshape(op.signal_shape)[plane], op
    )
    lit, size = (power >= _DIMMEST * power.max()).numpy(), x.abs().numpy()
    low, high = _range(size[lit])
    modulus.figure.colorbar(modulus.imshow(size, cmap="gray", vmin=low, vmax=high), ax=modulus, shrink=0.8)

    angle = unwrapped_phase(x.numpy(), lit & (size >= _DIMMEST * high))
    low, high = _range(angle.compressed()) if angle.count() else (0.0, 0.0)
    margin = max(0.0, _LEAST_PHASE_RANGE - (high - low)) / 2
    image = phase.imshow(angle, cmap="viridis", vmin=low - margin, vmax=high + margin)
    phase.figure.colorbar(image, ax=phase, shrink=0.8)


def _draw_modes(panel: SubFigure, name: str, modes: Array) -> None:
    """A lone probe or pupil has its phase beside its modulus, and each of several modes has it below."""
    if len(modes) == 1:
        _draw_wave(panel.subplots(1, 2), modes[0], (f"{name}: modulus", f"{name}: phase (rad)"))
        return
    power = (np.abs(modes) ** 2).sum((1, 2))
    rows, columns = math.ceil(len(modes) / _MODES_A_ROW), min(len(modes), _MODES_A_ROW)
    grid = panel.add_gridspec(2 * rows, columns)
    for place, (mode, share) in enumerate(zip(modes, power / power.sum(), strict=True)):
        row, column = divmod(place, columns)
        pair = [panel.add_subplot(grid[2 * row + below, column], xticks=[], yticks=[]) for below in (0, 1)]
        _draw_wave(pair, mode, (f"mode {place + 1}: {share:.1%} of the power", "phase (rad)"), "medium")


def _draw_wave(pair: Sequence[Axes], wave: Array, titles: tuple[str, str], fontsize: str = "large") -> None:
    size = np.abs(wave)
    # A probe's phase wraps many times, and unwrapping it would hide its rings.
    angle = np.ma.array(np.angle(wave), mask=size < _DIMMEST * size.max())
    images = pair[0].imshow(size, cmap="gray", vmin=0), pair[1].imshow(angle, "twilight", vmin=-np.pi, vmax=np.pi)
    for axes, image, title in zip(pair, images, titles, strict=True):
        axes.figure.colorbar(image, ax=axes, shrink=0.8)
        axes.set_title(title, fontsize=fontsize)


def unwrapped_phase(x: Array, known: Array) -> "np.ma.MaskedArray[Any, Any]":
    """Masked where it is not `known`. Nothing ties one island to another, so each has its median within ±π."""
    angle = np.angle(x).astype(float)
    if min(x.shape) == 1:
        angle = np.unwrap(angle.ravel()).reshape(x.shape)
    else:
        angle = unwrap_phase(np.ma.array(angle, mask=~known), rng=0).data
    islands, count = ndimage.label(known)
    if count:
        medians = ndimage.median(angle, islands, np.arange(1, count + 1))
        angle = angle - 2 * np.pi * np.round(np.append(0, medians) / (2 * np.pi))[islands]
    return np.ma.array(angle, mask=~known)


def _draw_scale_bar(axes: Axes, width: int, pixel_size: float) -> None:
    """Of a round length, up to a quarter of the width."""
    most = width * pixel_size / 4
    decade = 10.0 ** math.floor(math.log10(most))
    length = max(step * decade for step in (0.5, 1, 2, 5) if step * decade <= most)
    label = re.sub(r"(?<=\d)(?=[a-z])", " ", format_length(length)).replace("um", "µm")
    axes.add_artist(
        AnchoredSizeBar(axes.transData, length / pixel_size, label, "lower right", 0.4, size_vertical=width / 100)
    )


def _range(values: Array) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998])
    return float(low), float(high)


def _draw_outliers(axes: Axes, outliers: Tensor, far_field: bool) -> None:
    if outliers.ndim == 1:
        axes.vlines(outliers.nonzero()[:, 0], 0, 1, linewidth=0.5)
        axes.set(title="outliers", xlabel="measurement", xlim=(0, len(outliers)), yticks=[])
        return
    # NumPy sums flags without a copy of them all as floats, which torch would make.
    shares = outliers.numpy().reshape(-1, *outliers.shape[-2:]).mean(0)
    shares = np.fft.fftshift(shares) if far_field else shares
    axes.figure.colorbar(axes.imshow(shares, cmap="magma", vmin=0, vmax=float(shares.max()) or 1), ax=axes, shrink=0.8)
    axes.set_title("share of outliers at each pixel" + " (zero frequency centred)" * far_field)
