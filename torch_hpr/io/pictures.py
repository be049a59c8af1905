"""Pictures as grey images in [0, 1]."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

# Pillow hands some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP")
_EXTENSIONS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")


def find_pictures(folder: Path) -> list[Path]:
    """The pictures in a folder and those below it, in order, without hidden files."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder.")
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _EXTENSIONS
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not paths:
        raise ValueError(f"{folder} holds no pictures ({', '.join(_EXTENSIONS)}).")
    return paths


def read_picture(path: Path) -> Tensor:
    try:
        with Image.open(path, formats=_FORMATS) as file:
            image = grey_values(ImageOps.exif_transpose(file))
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist.") from None
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as a PNG, JPEG, TIFF, BMP or WebP picture: {error}") from error
    if not image.isfinite().all():
        raise ValueError(f"{path} holds NaN or infinite pixels.")
    return image


def grey_values(picture: Image.Image) -> Tensor:
    """An (H, W) float32 image. Colour becomes luminance, and what is transparent becomes black.

    8- and 16-bit values are divided by their full range. Wider ones have none, and are divided by their maximum.
    """
    if picture.mode.startswith("I;16"):
        return torch.from_numpy(np.asarray(picture, dtype=np.float32) / 65535)
    if picture.mode in ("I", "F"):
        values = np.asarray(picture, dtype=np.float32).clip(min=0)
        return torch.from_numpy(values / (values.max() or 1))
    grey, opacity = np.moveaxis(np.asarray(picture.convert("RGBA").convert("LA"), np.float32), -1, 0) / 255
    return torch.from_numpy(grey * opacity)
