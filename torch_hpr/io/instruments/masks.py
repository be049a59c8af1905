"""Coded diffraction."""

from dataclasses import dataclass, replace
from typing import Self

from ...operators import CodedDiffraction, Operator
from ..region import Region, Shape
from ..stored import Array
from .base import Flags, Instrument, length_flags


@dataclass(frozen=True)
class Masks(Instrument):
    masks: Array
    pixel_size: float | None = None

    @property
    def summary(self) -> str:
        return "coded diffraction"

    @property
    def stack(self) -> Shape:
        return self.masks.shape[:1]

    @property
    def pattern_shape(self) -> Shape:
        return self.masks.shape[1:]

    @property
    def far_field(self) -> bool:
        return True

    @property
    def signal_pixel(self) -> float | None:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        return CodedDiffraction(self.masks)

    def flags(self) -> Flags:
        axis: Flags = {"mask-axis": "first"} if len(self.masks) >= min(self.pattern_shape) else {}
        return {"masks": self.masks} | axis | length_flags(pixel_size=self.pixel_size)

    def picked(self, planes: Array) -> Self:
        return replace(self, masks=self.masks[planes])

    def region(self, whole: Shape, crop: str | None, binning: int, centred: bool) -> Region:
        return Region.in_far_field(whole, crop, binning, centred, exactly=True)
