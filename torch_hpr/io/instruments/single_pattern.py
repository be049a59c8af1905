"""Coherent diffractive imaging (CDI), from one far-field pattern. In Bragg CDI it has three axes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...operators import FarField, Operator
from ..region import Region, Shape
from ..resample import far_field_support
from ..stored import Array
from .base import Flags, Instrument, is_already_reduced, length_flags, scaled


@dataclass(frozen=True)
class SinglePattern(Instrument):
    """One far-field pattern. Without a `support`, the object may be anywhere.

    Attributes:
        depth: The planes of a pattern that has three axes, unless the support tells. They are read as a frame's
            patterns are.
    """

    support: Array | None
    pixel_size: float | None = None
    aspect: float = 1.0
    depth: int | None = None

    @property
    def lacks_support(self) -> bool:
        return self.support is None

    @property
    def summary(self) -> str:
        return "one far-field pattern" + " of three axes" * len(self.stack)

    @property
    def stack(self) -> Shape:
        if self.support is not None:
            return self.support.shape[:-2]
        return (self.depth,) if self.depth else ()

    @property
    def pattern_shape(self) -> Shape | None:
        return None if self.support is None else self.support.shape[-2:]

    @property
    def far_field(self) -> bool:
        return True

    @property
    def signal_pixel(self) -> float | None:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        return FarField((*self.stack, *pattern_shape), self.support)

    def centring(self) -> Array | None:
        return np.fft.ifftshift(np.arange(self.stack[0])) if self.stack else None

    def flags(self) -> Flags:
        support: Flags = {"support": "auto" if self.support is None else self.support}
        return support | length_flags(pixel_size=self.pixel_size)

    def region(self, whole: Shape, crop: str | None, binning: int, centred: bool) -> Region:
        # There is no probe to take up the tilt that half a pixel would give the object.
        return Region.in_far_field(whole, crop, binning, centred, exactly=True)

    def through(self, region: Region) -> Self:
        if self.support is not None and is_already_reduced("support", self.support, region):
            return self
        support = None if self.support is None else far_field_support(self.support, region)
        taller, wider = np.divide(region.whole, region.kept).tolist()
        return replace(
            self, support=support, pixel_size=scaled(self.pixel_size, wider), aspect=self.aspect * taller / wider
        )
