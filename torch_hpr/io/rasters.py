"""TIFF and PNG, as the numbers that a detector wrote."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Array, FileProblem, Index, Stored


def tiff_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    import tifffile

    with _failing_on_complaints():
        file = stack.enter_context(tifffile.TiffFile(path))
        pages, series = list(file.pages), file.series
    if len(series) > 1 and len({(part.shape, part.dtype) for part in series}) == 1 and len(series) == len(pages):
        # A stack that was written page by page.
        return {"stack": _paged(pages, (len(pages), *series[0].shape), series[0].dtype)}
    return {str(number): _series(part, file.is_shaped) for number, part in enumerate(series)}


def png_arrays(path: Path) -> dict[str, Stored]:
    from PIL import Image

    with path.open("rb") as file:
        depth, colour = file.read(26)[24:]
    if depth == 16 and colour:
        raise FileProblem("16-bit PNG with colour or alpha would lose its low bits. Save it as grey, or as TIFF.")
    with Image.open(path, formats=["PNG"]) as picture:
        shape = picture.height, picture.width

    def load() -> Array:
        with Image.open(path, formats=["PNG"]) as picture:
            return _grey(np.array(picture.convert("RGB"))) if colour else np.array(picture)

    return {"image": Stored(shape, np.dtype(np.uint16 if depth == 16 else np.uint8), load)}


def _series(series: Any, shape_is_recorded: bool) -> Stored:
    def load() -> Array:
        with _failing_on_complaints():
            return np.asarray(series.asarray())

    if series.axes.endswith("S") and not shape_is_recorded:
        return Stored(series.shape[:-1], series.dtype, lambda: _grey(load()))
    pages = list(series.pages)
    if len(pages) > 1 and len(pages) * math.prod(series.keyframe.shape) == math.prod(series.shape):
        return _paged(pages, series.shape, series.dtype)
    return Stored(series.shape, series.dtype, load)


def _paged(pages: list[Any], shape: tuple[int, ...], dtype: Any) -> Stored:
    """A stack whose first axis can be read in parts."""

    def load_part(at: Index = (slice(None),)) -> Array:
        start, stop, _ = at[0].indices(shape[0])
        each = len(pages) // shape[0]
        with _failing_on_complaints():
            values = np.stack([page.asarray() for page in pages[start * each : stop * each]])
        return values.reshape(-1, *shape[1:])[(slice(None), *at[1:])]

    return Stored(shape, dtype, load_part, load_part)


def _grey(samples: Array) -> Array:
    if (samples[..., :3] != samples[..., :1]).any():
        raise FileProblem("it is a colour picture, so its intensities are unclear. Save one channel as grey.")
    return samples[..., 0]


@contextmanager
def _failing_on_complaints() -> Iterator[None]:
    """tifffile logs a damaged file and goes on with what it has. Half a stack must not pass for a whole one."""
    errors = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "failed to" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(errors[0])
