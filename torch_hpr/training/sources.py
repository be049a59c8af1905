"""Where training images come from. All randomness here is torch's global state, which the data set seeds."""

import cmath
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional

from .. import simulate
from .._common import ratio
from ..io import find_pictures, grey_values, read_picture
from ..ops import gaussian_blur
from .chance import choice, log_uniform, uniform

# Those that scikit-image ships. Its Hubble field and camera man are left out: the benchmarks and the demo use them.
_PHOTOGRAPHS = "astronaut brick cat cell clock coffee coins grass gravel immunohistochemistry moon page rocket text"
# Folders are kept in memory up to this many pixels, and read again beyond.
_CACHED_PIXELS = 2**26
_FOR_READINGS = "For readings b, with or without their truth x, use MeasuredDataModule."


class Source(Protocol):
    def draw(self) -> Tensor:
        """A random grey image or complex object, (H, W)."""


class Phantoms:
    def draw(self) -> Tensor:
        kind = choice(["hi", "star", "cell"])
        side = choice(range(32, 80) if kind == "star" else range(48, 112))
        return simulate.phantom(kind, (side, round(side * choice([0.8, 1.0]))))


class Photographs:
    def draw(self) -> Tensor:
        image = _photograph(choice(_PHOTOGRAPHS.split()), choice([1, 2, 3, 4]))
        return image ** choice([1.0, 1.0, 2.0])


class Points:
    """Scattered pixels on black: a sparse signal."""

    def draw(self) -> Tensor:
        shape = (choice(range(48, 96)),) * 2
        return torch.randn(shape).abs() * (torch.rand(shape) < log_uniform(0.02, 0.3))


class ThickCells:
    """Clear domes of several radians, with grains inside, on an empty ground."""

    def draw(self) -> Tensor:
        side = choice(range(64, 112))
        rows, columns = torch.meshgrid(*[torch.linspace(0, 1, side)] * 2, indexing="ij")
        thickness = torch.zeros(side, side)
        for _ in range(choice([1, 1, 2, 4])):
            offsets = torch.complex(rows - uniform(0.25, 0.75), columns - uniform(0.25, 0.75))
            offsets = offsets * cmath.rect(1 / log_uniform(0.1, 0.45), uniform(0, math.pi))
            squares = offsets.real.square() + uniform(0.6, 1.6) * offsets.imag.square()
            squares = squares * (1 + uniform(0, 0.15) * _grain(side, side / 12))
            thickness = thickness + uniform(0.5, 1) * (1 - squares).relu() ** choice([0.5, 0.5, 1.0])
        grains = sum(uniform(0, 0.012) * width**0.5 * _grain(side, width) for width in (1, 2, 4, 8))
        thickness = gaussian_blur(thickness * (1 + grains), uniform(0.5, 2), 2) / thickness.max()
        # What a microscope leaves on the empty ground.
        ripple = choice([0, log_uniform(0.002, 0.03)]) * _grain(side, log_uniform(1, 5))
        absorption = choice([0, 0, uniform(0, 0.3)])
        return torch.polar(1 - absorption * thickness, choice([-1, 1, 1, 1]) * log_uniform(1, 5) * thickness + ripple)


def _grain(side: int, width: float) -> Tensor:
    """Noise of variance 1 that is smooth over this many pixels."""
    noise = gaussian_blur(torch.randn(side, side), width, 2)
    return (noise - noise.mean()) / noise.std()


_GENERATORS: dict[str, type[Source]] = {
    "phantoms": Phantoms,
    "photographs": Photographs,
    "points": Points,
    "thick_cells": ThickCells,
}


class Files:
    """Picture files. All are read once here, so that a bad one is named before training starts."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths: list[Path] = []
        self._cache: dict[Path, Tensor] = {}
        room, failures = _CACHED_PIXELS, []
        for path in paths:
            try:
                image = read_picture(path)
            except ValueError as error:
                failures.append(str(error))
                continue
            self._paths.append(path)
            if (room := room - image.numel()) > 0:
                self._cache[path] = image
        if failures:
            more = f"\n… and {len(failures) - 10} more." if len(failures) > 10 else ""
            raise ValueError("Remove or repair these pictures:\n" + "\n".join(failures[:10]) + more)

    def draw(self) -> Tensor:
        path = choice(self._paths)
        return self._cache[path] if path in self._cache else read_picture(path)


class Items:
    """Some items of a data set of pictures, or of (picture, label) pairs as torchvision gives them."""

    def __init__(self, dataset: Any, indices: Sequence[int]) -> None:
        self._dataset, self._indices = dataset, indices

    def draw(self) -> Tensor:
        item = self._dataset[choice(self._indices)]
        picture, *labels = item if isinstance(item, tuple | list) else [item]
        if isinstance(picture, Image.Image):
            return grey_values(picture)
        if not isinstance(picture, Tensor | np.ndarray) or picture.ndim not in (2, 3) or any(map(_is_signal, labels)):
            raise ValueError(
                f"ImageDataModule simulates the readings of pictures, which may have labels. {_FOR_READINGS}"
            )
        if isinstance(picture, np.ndarray) and picture.ndim == 3 and len(picture) == 1:
            picture = picture[0]
        image = functional.to_image(picture).as_subclass(Tensor)
        if len(image) not in ((1,) if image.is_complex() else (1, 3, 4)):
            raise ValueError(
                f"The data set gives {len(image)} channels, but an object has 1, or 3 or 4 in colour. Join real "
                f"and imaginary parts with torch.complex. {_FOR_READINGS}"
            )
        if not image.isfinite().all():
            raise ValueError("The data set gives NaN or infinite pixels. Replace them with finite values.")
        if image.is_complex():
            return image[0].to(torch.complex64)
        image = functional.to_dtype(image, torch.float32, scale=True)
        if image.min() < 0:
            raise ValueError("The data set gives negative pixels. Remove Normalize from its transform.")
        return (functional.rgb_to_grayscale(image[:3]) if len(image) >= 3 else image)[0]


def _is_signal(label: object) -> bool:
    """Classes and the masks of a segmentation are whole numbers."""
    if not isinstance(label, Tensor | np.ndarray) or label.ndim < 2:
        return False
    return (
        label.dtype.kind in "fc" if isinstance(label, np.ndarray) else label.is_floating_point() or label.is_complex()
    )


def split_source(source: Any) -> tuple[Source, Source]:
    """What to train on, and what to validate on."""
    if not isinstance(source, str | Path):
        training, validation = hold_out(range(len(source)))
        return Items(source, training), Items(source, validation)
    if isinstance(source, str) and source in _GENERATORS:
        generator = _GENERATORS[source]()
        return generator, generator
    folder = Path(source)
    if (folder / "train").is_dir() and (folder / "val").is_dir():
        return Files(find_pictures(folder / "train")), Files(find_pictures(folder / "val"))
    training_files, validation_files = hold_out(find_pictures(folder))
    return Files(training_files), Files(validation_files)


def source_for_tests(source: Any) -> Source | None:
    """The test/ of a folder that is split already."""
    if isinstance(source, str | Path) and all(Path(source, split).is_dir() for split in ("train", "val", "test")):
        return Files(find_pictures(Path(source, "test")))
    return None


def specimen(absorbing: Tensor, delaying: Tensor, contrast: float, radians: float) -> Tensor:
    """An object whose modulus follows one picture, from 1 − contrast to 1, and whose phase follows another."""
    absorbing, delaying = (ratio(picture, picture.max()) for picture in (absorbing, delaying))
    return torch.polar(1 - contrast + contrast * absorbing, radians * delaying)


def random_crop(source: Source, shape: Sequence[int], shrink_to: int | None = None) -> Tensor:
    """A flipped and turned crop with some light in it. Small images are padded with black."""
    crop = v2.Compose(
        [v2.RandomCrop(tuple(shape), pad_if_needed=True), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
    )
    for _ in range(100):
        image = _shrunk(source.draw()[None], shrink_to)
        image = image.mT if choice([False, True]) else image
        # The brighter of two: in a whole image, noise is set by the bright parts.
        brighter = max(crop(image), crop(image), key=lambda part: float(part.abs().square().sum()))
        if brighter.any():
            return brighter[0]
    raise ValueError("The images are black: 200 crops in a row held no light.")


def _shrunk(image: Tensor, least: int | None) -> Tensor:
    """At a random size between its own and a shorter side of `least`, most often near the latter."""
    side = min(image.shape[1:])
    if least is None or side <= least:
        return image
    size = round(least * (side / least) ** (uniform(0, 1) ** 2))
    if image.is_complex():
        parts = functional.resize(torch.stack([image.real, image.imag]), [size], v2.InterpolationMode.BICUBIC)
        return torch.complex(*parts)
    return functional.resize(image, [size], v2.InterpolationMode.BICUBIC).clamp(min=0)


def hold_out(items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Every tenth item validates. A lone one must serve for both."""
    if not items:
        raise ValueError("The data set is empty.")
    return [item for index, item in enumerate(items) if index % 10] or list(items), list(items[::10])


@cache
def _photograph(name: str, shrink: int) -> Tensor:
    from skimage import data

    image = grey_values(Image.fromarray(getattr(data, name)()))
    return torch.nn.functional.avg_pool2d(image[None], shrink)[0]
