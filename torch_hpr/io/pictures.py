"""Pictures as grey images in [0, 1]."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._common import check_memory
from .rasters import deep_png_samples, is_deep_colour_png
from .stored import Array
from .tiff import TIFF_SIGNATURES

if TYPE_CHECKING:
    from PIL import Image

# Pillow hands some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP")
_EXTENSIONS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")


def find_pictures(folder: Path) -> list[Path]:
    """The pictures in a folder and those below it, in order, without hidden files and our own figures."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder.")
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _EXTENSIONS
        and not (path.is_dir() or path.match("pictures/epoch-???.png") or path.match("torch-hpr-*.png"))
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not paths:
        raise ValueError(f"{folder} holds no pictures ({', '.join(_EXTENSIONS)}).")
    return paths


def read_picture(path: Path) -> Tensor:
    from PIL import Image, ImageOps

    try:
        if (samples := _deep_samples(path)) is not None:
            image = _luminance(samples)
        else:
            with _opened(path) as file:
                image = grey_values(ImageOps.exif_transpose(file))
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist.") from None
    except (
        OSError,
        SyntaxError,
        ValueError,
        RuntimeError,
        IndexError,
        struct.error,
        Image.DecompressionBombError,
    ) as error:
        raise ValueError(f"{path} cannot be read as a PNG, JPEG, TIFF, BMP or WebP picture: {error}") from error
    if not image.isfinite().all():
        raise ValueError(f"{path} holds NaN or infinite pixels.")
    return image


def grey_values(picture: "Image.Image") -> Tensor:
    """An (H, W) float32 image. Colour becomes luminance, and what is transparent becomes black.

    8- and 16-bit values are divided by their full range. Wider ones have none, and are divided by their maximum.
    """
    if picture.mode.startswith("I;16") or picture.mode in ("I", "F"):
        return _luminance(np.asarray(picture)[..., None])
    return _luminance(np.asarray(picture.convert("RGBA").convert("LA")))


@contextmanager
def _opened(path: Path) -> Iterator["Image.Image"]:
    """Opening it applies Pillow's limit on the size."""
    from PIL import Image

    with Image.open(path, formats=_FORMATS) as picture:
        # The further images of a TIFF or a camera's JPEG may be previews.
        if picture.format in ("PNG", "WEBP") and (count := getattr(picture, "n_frames", 1)) > 1:
            raise ValueError(f"it is an animation of {count} frames. Save each as a file of its own.")
        yield picture


def _luminance(samples: Array) -> Tensor:
    """From (H, W, channels): grey or RGB, each with or without alpha."""
    values = samples.astype(np.float32).clip(min=0)
    values /= np.iinfo(samples.dtype).max if samples.dtype.kind == "u" and samples.itemsize <= 2 else values.max() or 1
    grey = values[..., 0] if values.shape[-1] < 3 else values[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)
    return torch.from_numpy(grey * values[..., -1] if values.shape[-1] in (2, 4) else grey)


def _deep_samples(path: Path) -> Array | None:
    """(H, W, channels) of a picture that Pillow would cut to 8 bits or refuse. None for the others."""
    if is_deep_colour_png(path):
        with _opened(path):
            return deep_png_samples(path)
    with path.open("rb") as file:
        if not file.read(4).startswith(TIFF_SIGNATURES):
            return None
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        if (count := sum(not other.is_reduced for other in tiff.pages if isinstance(other, tifffile.TiffPage))) > 1:
            raise ValueError(f"it is a stack of {count} pages. Save each as a file of its own.")
        if tiff.is_imagej and (count := tiff.series[0].size // page.size) > 1:
            raise ValueError(f"it is a stack of {count} images. Save each as a file of its own.")
        if page.bitspersample <= (8 if page.samplesperpixel > 1 else 32):
            return None
        check_memory(4 * page.nbytes, f"Reading {path}")
        samples = page.asarray()
    return np.moveaxis(samples, page.axes.index("S"), -1) if "S" in page.axes else samples[..., None]
