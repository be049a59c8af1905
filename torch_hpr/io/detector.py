"""From what a detector wrote to intensities and the mask of those that can be used."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .stored import Array


@dataclass
class Detector:
    """
    Attributes:
        bad: True at known bad pixels, and `dark` the reading without light. Both are in the file's own terms.
        saturation: Readings from here up are bad. By default, the largest value of an integer type.
        counts: How many readings were ignored so far, by cause.
    """

    amplitudes: bool = False
    centred: bool = False
    bad: Array | None = None
    dark: Array | float = 0.0
    saturation: float | None = None
    counts: Counter[str] = field(default_factory=Counter)

    def convert(self, frames: Array) -> tuple[Tensor, Tensor | None]:
        if frames.dtype.kind == "c":
            raise ValueError("The measurements are complex, but a detector records real values. Is this the field?")
        ceiling = self.saturation
        if ceiling is None and frames.dtype.kind in "iu":
            ceiling = np.iinfo(frames.dtype).max
        causes = {"marked as bad": self.bad, "NaN or infinite": ~np.isfinite(frames)}
        causes["saturated"] = None if ceiling is None else frames >= ceiling
        valid = np.ones(frames.shape, dtype=bool)
        for cause, bad in causes.items():
            if bad is not None:
                self.counts[cause] += int((bad & valid).sum())
                valid &= ~bad

        b: Array = frames.astype(
            np.float64 if frames.dtype.kind == "f" and frames.itemsize > 4 else np.float32, order="C"
        )
        b -= self.dark
        if self.amplitudes:
            # The sign is kept, so that noise about zero does not become a background.
            b *= np.abs(b)
        valid &= np.isfinite(b)
        if self.centred:
            b, valid = (np.fft.ifftshift(array, axes=(-2, -1)) for array in (b, valid))
        return torch.from_numpy(b), None if valid.all() else torch.from_numpy(valid)
