"""The figure of one reconstruction: modulus, phase, convergence and outliers."""

import math
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._common import save_figure
from ..operators import Operator
from ..verdict import Solution


def save_summary(solution: Solution, sample: int, op: Operator, title: str, path: Path) -> None:
    figure = Figure(figsize=(10, 9), layout="constrained")
    figure.suptitle(title, parse_math=False)
    (modulus, phase), (convergence, outliers) = figure.subplots(2, 2)
    x = solution.x[sample].cpu()
    if x.ndim == 1:
        modulus.vlines(range(len(x)), 0, x.abs())
        phase.plot(x.nonzero()[:, 0], x[x != 0].angle(), ".")
        phase.set(xlim=modulus.get_xlim(), ylim=(-3.3, 3.3))
    else:
        _draw_image(modulus, phase, x, op)
    modulus.set_title("modulus")
    phase.set_title("phase (rad)")

    convergence.set(title="convergence", xlabel="iteration", ylabel="loss of the stage that is running")
    history = None if solution.history is None else solution.history[sample, 1 : solution.iterations[sample] + 1].cpu()
    if history is not None and bool((history > 0).any()):
        convergence.semilogy(range(1, len(history) + 1), history)
    else:
        convergence.text(0.5, 0.5, "no iterations to show", ha="center", transform=convergence.transAxes)
    _draw_outliers(outliers, solution.outliers[sample].cpu())
    save_figure(figure, path)


def _draw_image(modulus: Axes, phase: Axes, x: Tensor, op: Operator) -> None:
    """The ranges are those of the well-lit part, so that the noisy rim of a scan does not wash it out."""
    power = op._column_power().cpu().mean(0)
    lit = (power >= 0.1 * power.max()).reshape(x.shape)
    for axes, values, colours in ((modulus, x.abs(), "gray"), (phase, x.angle(), "twilight_shifted")):
        low, high = _range(values[lit])
        if axes is phase:
            # At least a tenth of a radian, or a real image would show its rounding error.
            high = min(math.pi, max(0.1, -low, high))
            low = -high
        image = axes.imshow(values, cmap=colours if high > 3 or axes is modulus else "coolwarm", vmin=low, vmax=high)
        axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _range(values: Tensor) -> tuple[float, float]:
    ordered = values.sort().values
    return float(ordered[len(ordered) // 500]), float(ordered[-1 - len(ordered) // 500])


def _draw_outliers(axes: Axes, outliers: Tensor) -> None:
    if outliers.ndim == 1:
        axes.vlines(outliers.nonzero()[:, 0], 0, 1, linewidth=0.5)
        axes.set(title="outliers", xlabel="measurement", xlim=(0, len(outliers)), yticks=[])
        return
    shares = torch.fft.fftshift(outliers.count_nonzero(0) / len(outliers))
    axes.figure.colorbar(axes.imshow(shares, cmap="magma", vmin=0, vmax=float(shares.max()) or 1), ax=axes, shrink=0.8)
    axes.set_title("share of outliers at each pixel (zero frequency centred)")
