"""In-line holography and through-focus stacks."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from ...operators import Operator, Propagation
from ..region import Region, Shape
from ..stored import Array
from ..units import format_length
from .base import Flags, Instrument, length_flags


@dataclass(frozen=True)
class Holograms(Instrument):
    distances: Array
    wavelength: float
    pixel_size: float

    conserves_light = sees_transmission = True

    @property
    def summary(self) -> str:
        nearest, farthest = format_length(self.distances.min()), format_length(self.distances.max())
        return f"a hologram at {nearest}" if nearest == farthest else f"holograms from {nearest} to {farthest}"

    @property
    def stack(self) -> Shape:
        return self.distances.shape

    @property
    def signal_pixel(self) -> float:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        return Propagation(pattern_shape, self.distances, self.wavelength, self.pixel_size)

    def flags(self) -> Flags:
        distances: Flags = {"distances": ",".join(map(format_length, self.distances))}
        return distances | length_flags(wavelength=self.wavelength, pixel_size=self.pixel_size)

    def picked(self, planes: Array) -> Self:
        return replace(self, distances=self.distances[planes])

    def through(self, region: Region) -> Self:
        return replace(self, pixel_size=self.pixel_size * region.binning)


def free_space_transfer(shape: Shape, distance: float, wavelength: float, pixel_size: float) -> Array:
    """The angular spectrum method's transfer function, as the spectrum of the response to a point."""
    point = torch.zeros(shape)
    point[0, 0] = 1
    return torch.fft.fft2(Propagation(shape, [distance], wavelength, pixel_size)(point)[0]).numpy(force=True)
