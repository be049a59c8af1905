"""TIFF, PNG and other pictures, as the numbers that a detector wrote."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Array, FileProblem, Index, Stored, failing_on_complaints, joined, with_negatives_masked

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOUR = "it is a colour picture, so its intensities are unclear. Save one channel as grey"
# The end of one picture and the start of the next, as in motion JPEG. Pillow stops at the first.
_SEAMS = {"PNG": b"IEND\xaeB`\x82\x89PNG", "JPEG": b"\xff\xd9\xff\xd8\xff"}
# TIFF's photometric interpretations.
_GREY, _PALETTE = (0, 1), 3


def picture_format(head: bytes) -> str | None:
    """Pillow's name for it."""
    if head[:2] == b"BM" and head[6:10] == bytes(4):
        return "BMP"
    signatures = {b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG", b"GIF87a": "GIF", b"GIF89a": "GIF"}
    return next((name for signature, name in signatures.items() if head.startswith(signature)), None)


def tiff_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    import tifffile

    with failing_on_complaints("tifffile"):
        file = stack.enter_context(tifffile.TiffFile(path))
        # Listing the pages finds a chain of them that is cut short.
        pages = list(file.pages)
        series = [part for part in file.series if not part.keyframe.is_reduced] or file.series
        samples = {str(number): _series(part) for number, part in enumerate(series)}
    arrays = {
        name: _intensities(stored, part, file) for (name, stored), part in zip(samples.items(), series, strict=True)
    }
    if len(series) > 1 and len({(one.shape, one.dtype) for one in arrays.values()}) == 1 and len(series) == len(pages):
        # A stack that was written page by page.
        return {"stack": joined(arrays, on_a_new_axis=True)}
    if 1 < len(series) < len(pages) and len({(page.shape, page.dtype) for page in pages}) == 1 and pages[0].ndim == 2:
        # Stacks that were written one after another may be one, or a stack and its darks.
        whole = {str(place): _page(page) for place, page in enumerate(pages)}
        return arrays | {"pages": joined(whole, on_a_new_axis=True)}
    if "PILATUS" in file.pages.first.description:
        return {name: with_negatives_masked(stored) for name, stored in arrays.items()}
    if len(series) == 1 and arrays["0"] is not samples["0"]:
        return arrays | {"channels": replace(samples["0"], candidate=False)}
    return arrays


def picture_arrays(path: Path, kind: str, stack: ExitStack) -> dict[str, Stored]:
    from PIL import Image

    picture = Image.open(path, formats=[kind])
    # Whichever is open by then: `load` may replace it.
    stack.callback(lambda: picture.close())
    shape, count = (picture.height, picture.width), getattr(picture, "n_frames", 1)
    if count == 1 and kind in _SEAMS and (seams := path.read_bytes().count(_SEAMS[kind])):
        raise FileProblem(f"it is a stream of {seams + 1} pictures. Save each as a file of its own, or all as a TIFF.")
    if is_deep_colour_png(path):
        if count > 1:
            raise FileProblem(f"it is an animation of {count} frames in 16-bit colour. Save it as a grey TIFF.")
        return {"image": Stored(shape, np.dtype(np.uint16), lambda: _grey(deep_png_samples(path)))}
    dtype = np.dtype(np.uint16 if picture.mode.startswith("I") else np.uint8)

    def load(frame: int) -> Array:
        nonlocal picture
        if frame < picture.tell():
            # Pillow cannot rewind an animated PNG from the middle.
            picture.close()
            picture = Image.open(path, formats=[kind])
        picture.seek(frame)
        is_grey = picture.mode in ("1", "L") or picture.mode.startswith("I")
        return np.array(picture) if is_grey else _grey(np.array(picture.convert("RGBA")))

    frames = {str(frame): Stored(shape, dtype, partial(load, frame)) for frame in range(count)}
    return {"image": frames["0"] if count == 1 else joined(frames, on_a_new_axis=True)}


def is_deep_colour_png(path: Path) -> bool:
    """Pillow would cut its 16 bits to 8."""
    with path.open("rb") as file:
        head = file.read(26)
    return head.startswith(b"\x89PNG") and head[24] == 16 and head[25] != 0


def deep_png_samples(path: Path) -> Array:
    from imagecodecs import png_decode

    return np.asarray(png_decode(path.read_bytes()))


def _page(page: Any) -> Stored:
    def load() -> Array:
        with failing_on_complaints("tifffile"):
            return np.asarray(page.asarray())

    return Stored(page.shape, page.dtype, load)


def _series(series: Any) -> Stored:
    """A stack's first axis can be read in parts."""
    pages, shape = list(series.pages), series.shape
    if any(page is None for page in pages):
        raise FileProblem("some of its pages are missing, or are in other files that are.")

    def load() -> Array:
        with failing_on_complaints("tifffile"):
            return np.asarray(series.asarray())

    def load_pages(at: Index) -> Array:
        start, stop, _ = at[0].indices(shape[0])
        each = len(pages) // shape[0]
        with failing_on_complaints("tifffile"):
            values = np.stack([page.asarray() for page in pages[start * each : stop * each]])
        return values.reshape(-1, *shape[1:])[(slice(None), *at[1:])]

    def load_mapped(at: Index) -> Array:
        file = series.parent
        return np.array(
            np.memmap(file.filehandle.path, file.byteorder + series.dtype.char, "r", series.dataoffset, shape)[at]
        )

    if len(pages) > 1 and len(pages) * math.prod(series.keyframe.shape) == math.prod(shape):
        return Stored(shape, series.dtype, load, load_pages)
    # ImageJ describes only the first page of a stack over 4 GB.
    return Stored(shape, series.dtype, load, load_mapped if series.is_truncated and series.dataoffset else None)


def _intensities(stored: Stored, series: Any, file: Any) -> Stored:
    """Without the axis of a colour picture's channels, which must agree."""
    page, axes = series.keyframe, series.get_axes(False)
    if page.photometric == _PALETTE and not file.is_imagej:
        # ImageJ's palette is false colour on the readings. Others' hold the picture itself.
        return Stored(stored.shape, stored.dtype, lambda: _from_palette(stored.load(), page.colormap))
    is_composite = file.is_imagej and "C" in series.axes and file.imagej_metadata.get("mode") in ("composite", "color")
    is_grey = page.photometric in (*_GREY, _PALETTE)
    has_alpha = not file.is_shaped and axes.endswith("S") and page.samplesperpixel == 2
    if is_grey and not (is_composite or has_alpha):
        return stored
    if is_composite:
        axis = series.axes.index("C")
    elif page.samplesperpixel == 1:
        raise FileProblem(f"{_COLOUR}.")
    else:
        axis = len(stored.shape) - (1 if page.planarconfig == 1 else 3)
        if file.is_shaped and page.planarconfig == 2 and page.samplesperpixel == 4 and np.ptp(page.asarray()[3]):
            # tifffile marks a plain stack of four frames as RGBA. No camera's alpha varies.
            return stored
    shape = stored.shape[:axis] + stored.shape[axis + 1 :]
    cure = f", or write {file.filename}:channels if its channels are frames"

    def load_part(at: Index) -> Array:
        whole = (*at[:axis], slice(None), *at[axis:])
        values = stored.load_part(whole) if stored.load_part else stored.load()[whole]
        return _grey(np.moveaxis(values, axis, -1), cure, has_alpha=not is_composite)

    return Stored(shape, stored.dtype, lambda: load_part((slice(None),) * len(shape)), stored.load_part and load_part)


def _from_palette(indices: Array, palette: Array) -> Array:
    # TIFF's palette has 16 bits, whatever the picture had.
    return (_grey(palette.T[indices]) >> (8 if indices.itemsize == 1 and palette.max() > 255 else 0)).astype(
        indices.dtype
    )


def _grey(samples: Array, cure: str = "", has_alpha: bool = True) -> Array:
    """From channels on the last axis."""
    colours = samples[..., :-1] if has_alpha and samples.shape[-1] in (2, 4) else samples
    if (colours != samples[..., :1]).any():
        raise FileProblem(f"{_COLOUR}{cure}.")
    return samples[..., 0]
