"""TIFF, as the numbers that a detector wrote."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import imagej, ome
from .beamline import with_pilatus_header
from .channels import RGB, channels_along, with_channels
from .joined import joined
from .stored import Array, FileProblem, Index, Stored, failing_on_complaints

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The name for a file's own pages as one stack, whatever its description says.
PAGES = "pages"
# TIFF's photometric interpretations.
_GREY, _RGB, _PALETTE, _YCBCR = (0, 1), 2, 3, 6


def tiff_arrays(path: Path, stack: ExitStack, name: str | None = None) -> dict[str, Stored]:
    """Also for OME's companion file. `name` is the array that will be asked for."""
    import tifffile

    with failing_on_complaints("tifffile"):
        linked = None if name == PAGES else ome.file_set(path)
        if linked and (lost := next((part for part in linked.files if not part.is_file()), None)):
            raise FileProblem(
                f"it is one stack with {lost.name}, which is missing or was renamed. Restore it, or for the planes "
                f"that are there, write {path.name}:{PAGES}, or a pattern as in 'FOLDER:*.tif'."
            )
        options: dict[str, Any] = {"omexml": linked.xml} if linked else {"is_ome": False, "is_mmstack": False}
        file = stack.enter_context(tifffile.TiffFile(linked.first if linked else path, **options))
        # Listing the pages finds a chain of them that is cut short.
        pages = list(file.pages)
        if name == PAGES:
            own = {str(place): _page(page) for place, page in enumerate(pages) if not page.aspage().is_reduced}
            whole = joined(own, on_a_new_axis=True) if len(own) > 1 else _page(pages[0])
            return {PAGES: _intensities(_values(whole, file), pages[0].keyframe, "", file)}
        series = [part for part in file.series if not part.keyframe.is_reduced] or file.series
        samples = {str(number): _series(part) for number, part in enumerate(series)}
    if name == "uncalibrated" and len(series) == 1:
        return {name: _intensities(samples["0"], series[0].keyframe, series[0].axes, file)}
    arrays = {
        key: _intensities(_values(samples[key], file), part.keyframe, part.axes, file, int(key))
        for key, part in zip(samples, series, strict=True)
    }
    if linked and len(linked.files) > 1:
        return {key: _among_files(arrays[key], part, path, linked) for key, part in zip(arrays, series, strict=True)}
    if len(series) > 1 and len({(one.shape, one.dtype) for one in arrays.values()}) == 1 and len(series) == len(pages):
        # A stack that was written page by page.
        return {"stack": joined(arrays, on_a_new_axis=True)}
    if 1 < len(series) < len(pages) and len({(page.shape, page.dtype) for page in pages}) == 1 and pages[0].ndim == 2:
        # Stacks that were written one after another may be one, or a stack and its darks.
        return arrays | {PAGES: joined({str(n): _page(page) for n, page in enumerate(pages)}, on_a_new_axis=True)}
    if len(series) == 1 and arrays["0"].shape != samples["0"].shape:
        return arrays | {"channels": replace(_values(samples["0"], file), candidate=False)}
    return arrays


def _among_files(stored: Stored, series: Any, path: Path, linked: ome.FileSet) -> Stored:
    """Of the images of a set, such as the positions of a stage, a file stands for those that have planes in it."""
    homes = [Path(name) for name in dict.fromkeys(page.parent.filehandle.path for page in series.pages)]
    with linked.files[0].open("rb") as file:
        companion = linked.files[:1] if ome.is_companion(file.read(1024)) else ()
    return replace(stored, parts=(*homes, *companion), candidate=any(map(path.samefile, homes)))


def _page(page: Any) -> Stored:
    def load() -> Array:
        # tifffile keeps the other files of a set closed.
        handle = page.parent.filehandle
        with failing_on_complaints("tifffile"), ExitStack() as stack:
            if handle.closed:
                handle.open()
                stack.callback(handle.close)
            return np.asarray(page.asarray())

    return Stored(page.shape, page.dtype, load)


def _series(series: Any) -> Stored:
    """Any part can be read if it is not compressed, and otherwise the pages of a stack."""
    pages, shape = list(series.pages), series.shape
    if any(page is None for page in pages):
        raise FileProblem(f"its description has planes that no file holds. Write FILE:{PAGES} for those of this file.")

    def load() -> Array:
        with failing_on_complaints("tifffile"):
            return np.asarray(series.asarray())

    def load_pages(at: Index) -> Array:
        start, stop, _ = at[0].indices(shape[0])
        each = len(pages) // shape[0]
        values = np.stack([_page(page).load() for page in pages[start * each : stop * each]])
        return values.reshape(-1, *shape[1:])[(slice(None), *at[1:])]

    def load_mapped(at: Index) -> Array:
        file = pages[0].parent
        return np.array(
            np.memmap(file.filehandle.path, file.byteorder + series.dtype.char, "r", series.dataoffset, shape)[at]
        )

    # Plain values in one piece. That includes ImageJ's stacks over 4 GB, which describe only their first page.
    if not series.is_multifile and series.dataoffset and series.keyframe.bitspersample == 8 * series.dtype.itemsize:
        return Stored(shape, series.dtype, load, load_mapped)
    is_paged = len(pages) > 1 and len(pages) * math.prod(series.keyframe.shape) == math.prod(shape)
    return Stored(shape, series.dtype, load, load_pages if is_paged else None)


def _values(stored: Stored, file: Any) -> Stored:
    """What the description makes of the stored numbers."""
    if file.is_imagej and imagej.is_calibrated(stored, file.imagej_metadata):
        return imagej.calibrated(stored, file.imagej_metadata, file.filename)
    header = file.pages.first.description
    return with_pilatus_header(stored, header) if "PILATUS" in header else stored


def _intensities(stored: Stored, page: Any, axes: str, file: Any, image: int = 0) -> Stored:
    """Without the axis of a colour picture's channels. Those that are marked as grey stay, but can be picked."""
    if page.photometric == _PALETTE and not file.is_imagej:
        # ImageJ's palette is false colour on the readings. Others' hold the picture itself.
        return with_channels(_from_palette(stored, page.colormap), len(stored.shape))
    cure = f", or write {file.filename}:channels if its channels are frames"
    if file.is_imagej and "C" in axes and file.imagej_metadata.get("mode") in ("composite", "color"):
        # Without tables of its own, ImageJ shows the first three channels in these colours.
        names = () if "LUTs" in file.imagej_metadata else RGB[: stored.shape[axes.index("C")]]
        return with_channels(stored, axes.index("C"), names, cure=cure)
    is_grey, count = page.photometric in (*_GREY, _PALETTE), page.samplesperpixel
    if is_grey and (file.is_shaped or count != 2 or page.planarconfig != 1):
        if "C" not in axes:
            return stored
        labels = ome.channel_names(file.ome_metadata, image) if file.is_ome else []
        return replace(stored, channels=channels_along(stored, axes.index("C"), labels))
    if count == 1:
        raise FileProblem("it is a colour picture in one plane, such as a Bayer mosaic. Save one channel as grey.")
    if file.is_shaped and page.planarconfig == 2 and count == 4 and np.ptp(_page(page).read(file.filename)[3]):
        # tifffile marks a plain stack of four frames as RGBA. No camera's alpha varies.
        return stored
    axis = len(stored.shape) - (1 if page.planarconfig == 1 else 3)
    return with_channels(stored, axis, RGB if page.photometric in (_RGB, _YCBCR) else (), count in (2, 4), cure)


def _from_palette(indices: Stored, palette: Array) -> Stored:
    # TIFF's palette has 16 bits, whatever the picture had.
    colours = (palette.T >> (8 if indices.dtype.itemsize == 1 and palette.max() > 255 else 0)).astype(indices.dtype)
    return Stored((*indices.shape, 3), indices.dtype, lambda: colours[indices.load().view(f"u{colours.itemsize}")])
