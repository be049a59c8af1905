"""Pictures as grey images in [0, 1]."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

# Pillow hands some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP")


def read_picture(path: Path) -> Tensor:
    """An (H, W) float32 image. Colour becomes luminance, and what is transparent becomes black.

    8- and 16-bit values are divided by their full range. Wider ones have none, and are divided by their maximum.
    """
    try:
        with Image.open(path, formats=_FORMATS) as file:
            picture = ImageOps.exif_transpose(file)
            if picture.mode.startswith("I;16"):
                values = np.asarray(picture, dtype=np.float32) / 65535
            elif picture.mode in ("I", "F"):
                values = np.asarray(picture, dtype=np.float32).clip(min=0)
                values = values / (values.max() or 1)
            else:
                grey, opacity = np.moveaxis(np.asarray(picture.convert("RGBA").convert("LA"), np.float32), -1, 0) / 255
                values = grey * opacity
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist.") from None
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as a PNG, JPEG, TIFF, BMP or WebP picture: {error}") from error
    if not np.isfinite(values).all():
        raise ValueError(f"{path} holds NaN or infinite pixels.")
    return torch.from_numpy(values)
