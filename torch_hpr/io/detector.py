"""From what a detector wrote to intensities and the mask of those that can be used."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .region import Region
from .stored import Array

# No hologram that its pixels resolve is this many times brighter at one pixel than at most of its neighbours.
_SPIKE = 10


class Readings(NamedTuple):
    """`ignored` counts the readings that are not valid, by cause."""

    b: Tensor
    valid: Tensor | None
    ignored: Counter[str]


@dataclass(frozen=True)
class Detector:
    """The maps `bad`, `dark` and `flat` are in the file's own terms, for one pattern or for each of a frame.

    Attributes:
        far_field: Whether the patterns are spectra. Their bins are sums, and those of images are means.
        bad: True at known bad pixels. `dark` is the reading without light, and `flat` that without a specimen.
        saturation: Readings from here up are bad. By default, the largest value of an integer type.
        exposures: What each pattern is divided by. With `equalise`, that is its own mean.
        planes: The patterns of a frame that are used, and `region` the part of each.
    """

    amplitudes: bool = False
    centred: bool = False
    far_field: bool = False
    bad: Array | None = None
    dark: Array | float = 0.0
    flat: Array | None = None
    saturation: float | None = None
    exposures: Array | None = None
    equalise: bool = False
    planes: Array | None = None
    region: Region | None = None

    def convert(self, frames: Array) -> Readings:
        if frames.dtype.kind == "c":
            raise ValueError("The measurements are complex, but a detector records real values. Is this the field?")
        frames = self._used(frames)
        b: Array = frames.astype(
            np.float64 if frames.dtype.kind == "f" and frames.itemsize > 4 else np.float32, order="C"
        )
        dark = self._used(self.dark) if isinstance(self.dark, np.ndarray) else self.dark
        causes = {"marked as bad": False if self.bad is None else self._used(self.bad)}
        causes |= {"NaN or infinite": ~np.isfinite(frames), "saturated": self._saturated(frames)}
        with np.errstate(all="ignore"):
            b -= dark
            if self.flat is not None:
                flat = self._used(self.flat)
                beam = flat.astype(b.dtype) - dark
                causes["dark or saturated in the flat field"] = ~((beam > 0) & (beam < np.inf)) | self._saturated(flat)
                b /= beam
            if self.amplitudes:
                # The sign is kept, so that noise about zero does not become a background.
                b *= np.abs(b)

        ignored: Counter[str] = Counter()
        valid = np.ones(frames.shape, dtype=bool)
        for cause, bad in causes.items():
            ignored[cause] = int((bad & valid).sum())
            valid &= np.logical_not(bad)
        b[~(valid & np.isfinite(b))] = np.nan
        b = self._exposed_alike(self._on_the_operator_s_grid(b))
        valid = np.isfinite(b)
        b[~valid] = 0
        return Readings(torch.from_numpy(b), None if valid.all() else torch.from_numpy(valid), +ignored)

    def _used(self, values: Array) -> Array:
        if self.planes is not None and values.ndim > 2:
            values = values.take(self.planes, -3)
        return values if self.region is None else self.region.cut(values)

    def _saturated(self, values: Array) -> Array | bool:
        if self.saturation is not None:
            return values >= self.saturation
        return values.dtype.kind in "iu" and values == np.iinfo(values.dtype).max

    def _on_the_operator_s_grid(self, b: Array) -> Array:
        if self.region is None:
            return np.fft.ifftshift(b, axes=(-2, -1)) if self.centred else b
        b = self.region.summed(b)
        return np.fft.ifftshift(b, axes=(-2, -1)) if self.far_field else b / self.region.binning**2

    def _exposed_alike(self, b: Array) -> Array:
        if self.exposures is not None:
            b /= (self.exposures if self.planes is None else self.exposures[self.planes])[:, None, None]
        if self.equalise:
            for pattern in np.ndindex(b.shape[:-2]):
                b[pattern] /= _mean_without_spikes(b[pattern])
        return b


def _mean_without_spikes(pattern: Array) -> float:
    """NaN for a pattern without light, which is then ignored."""
    from scipy.ndimage import median_filter

    known = np.isfinite(pattern)
    if not known.any():
        return np.nan
    typical = np.median(pattern[known])
    around = median_filter(np.where(known, pattern, typical), 3)
    mean = np.where(pattern > _SPIKE * np.maximum(around, typical or np.inf), around, pattern)[known].mean()
    return float(mean) if mean > 0 else np.nan
