"""Grids of pictures, saved without a screen."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from .files import check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTENSIONS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


@dataclass(frozen=True)
class Panel:
    """A grey picture, from black at 0 to `white`."""

    title: str
    image: Tensor
    white: float = 1.0


def check_figure_path(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Fail before the work is done, not after."""
    if path.suffix.lower() not in _EXTENSIONS:
        raise ValueError(f"{path} must end in one of {', '.join(_EXTENSIONS)}.")
    check_output(path, inputs, overwrite)


def save_panels(rows: Sequence[Sequence[Panel]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.3 * len(rows[0]), 2.5 * len(rows)), layout="constrained")
    for axes_row, panels in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, panel in zip(axes_row, panels, strict=True):
            axes.imshow(
                panel.image.float().numpy(force=True), cmap="gray", vmin=0, vmax=panel.white, interpolation="nearest"
            )
            # Titles can hold file names, in which a dollar sign is not mathematics.
            axes.set_title(panel.title, fontsize=9, parse_math=False)
            axes.set(xticks=[], yticks=[])
    save_figure(figure, path)


def save_figure(figure: "Figure", path: Path) -> None:
    # In memory first: on a full disk, some of matplotlib's writers raise errors of their own, and some none.
    figure.savefig(content := io.BytesIO(), format=path.suffix[1:].lower(), dpi=110)
    with replacing(path) as partial:
        partial.write_bytes(content.getbuffer())
