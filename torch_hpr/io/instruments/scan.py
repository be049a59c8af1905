"""Ptychography, in the far field or the near field."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...operators import Operator, Ptychography
from ..region import Region, Shape
from ..resample import far_field_probe, near_field_probe
from ..stored import Array
from .base import Flags, Instrument, is_already_reduced, length_flags, scaled
from .holograms import free_space_transfer


@dataclass(frozen=True)
class Scan(Instrument):
    """The object is the smallest that holds the scan. With a `distance`, the detector is in the near field.

    A `probe` is (h, w), or (M, h, w) for incoherent modes. Without it, the operator has a probe of ones, from
    which calibration starts.
    """

    probe: Array | None
    positions: Array
    fractional: bool = False
    pixel_size: float | None = None
    wavelength: float | None = None
    distance: float | None = None
    aspect: float = 1.0

    sees_transmission = True

    @property
    def summary(self) -> str:
        rounded = not self.fractional and (self.positions != self.positions.round()).any()
        note = " with rounded positions (--fractional keeps their fractions)" if rounded else ""
        return f"a {'far' if self.far_field else 'near'}-field scan{note}"

    @property
    def stack(self) -> Shape:
        return self.positions.shape[:1]

    @property
    def pattern_shape(self) -> Shape | None:
        return None if self.probe is None else self.probe.shape[-2:]

    @property
    def far_field(self) -> bool:
        return self.distance is None

    @property
    def signal_pixel(self) -> float | None:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        positions = self.positions if self.fractional else self.positions.round()
        probe = np.ones(pattern_shape, np.complex64) if self.probe is None else self.probe
        signal_shape = (positions.round().max(0).astype(int) + probe.shape[-2:]).tolist()
        if self.distance is None:
            return Ptychography(probe, positions, signal_shape)
        if self.wavelength is None or self.pixel_size is None:
            raise ValueError("A near-field scan needs --wavelength and --pixel-size.")
        transfer = free_space_transfer(probe.shape[-2:], self.distance, self.wavelength, self.pixel_size)
        return Ptychography(probe, positions, signal_shape, transfer)

    def flags(self) -> Flags:
        arrays: Flags = {"probe": self.probe, "positions": self.positions}
        lengths = length_flags(distances=self.distance, wavelength=self.wavelength, pixel_size=self.pixel_size)
        return arrays | dict.fromkeys(["fractional"] * self.fractional) | lengths

    def picked(self, planes: Array) -> Self:
        return replace(self, positions=self.positions[planes])

    def through(self, region: Region) -> Self:
        if self.probe is not None and is_already_reduced("probe", self.probe, region):
            # In the near field a pixel of the object is one of the detector, whatever the probe.
            return self if self.far_field else replace(self, pixel_size=scaled(self.pixel_size, region.binning))
        if self.far_field:
            reduced, growth = far_field_probe, np.divide(region.whole, region.kept)
        else:
            reduced, growth = near_field_probe, np.full(2, region.binning)
        return replace(
            self,
            probe=None if self.probe is None else reduced(self.probe, region),
            positions=self.positions / growth,
            # Rounding to the larger pixels would lose more than the user agreed to.
            fractional=self.fractional or bool((growth > 1).any()),
            pixel_size=scaled(self.pixel_size, growth[1]),
            aspect=self.aspect * float(growth[0] / growth[1]),
        )
