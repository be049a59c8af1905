"""Fourier ptychography: a microscope under an array of LEDs."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...operators import FourierPtychography, Operator
from ..region import Region, Shape
from ..resample import resampled_pupil
from ..stored import Array
from .base import Flags, Instrument, is_already_reduced, length_flags
from .holograms import free_space_transfer


@dataclass(frozen=True)
class Microscope(Instrument):
    """Fourier ptychography. A `defocus` multiplies the pupil by the transfer function of that distance.

    The `illumination` is that at the middle of a frame. With the `led_height`, a region gets that of its own middle.
    """

    illumination: Array
    na: float
    wavelength: float
    pixel_size: float
    upsampling: int = 4
    pupil: Array | None = None
    defocus: float | None = None
    led_height: float | None = None
    fractional: bool = False

    sees_transmission = shows_the_specimen = True

    @property
    def summary(self) -> str:
        return "Fourier ptychography"

    @property
    def stack(self) -> Shape:
        return self.illumination.shape[:1]

    @property
    def pattern_shape(self) -> Shape | None:
        return None if self.pupil is None else self.pupil.shape

    @property
    def signal_pixel(self) -> float:
        return self.pixel_size / self.upsampling

    @property
    def spread(self) -> float:
        """In pixels of a frame: the width of a point's picture, as far as the defocus is known."""
        return 2 * abs(self.defocus or 0) * self.na / self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        pupil = self.pupil
        if self.defocus:
            # Any defocus is plausible, however little it spreads the light.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                blur = np.fft.fftshift(
                    free_space_transfer(pattern_shape, self.defocus, self.wavelength, self.pixel_size)
                )
            pupil = blur if pupil is None else pupil * blur
        optics = self.na, self.wavelength, self.pixel_size
        return FourierPtychography(pattern_shape, self.illumination, *optics, self.upsampling, pupil, self.fractional)

    def operator_for(self, signal_shape: Shape) -> Operator:
        return super().operator_for(tuple(size // self.upsampling for size in signal_shape))

    def flags(self) -> Flags:
        flags: Flags = {"illumination": self.illumination, "na": str(self.na), "upsampling": str(self.upsampling)}
        flags |= length_flags(wavelength=self.wavelength, pixel_size=self.pixel_size, defocus=self.defocus)
        flags |= dict.fromkeys(["fractional"] * self.fractional)
        return flags if self.pupil is None else flags | {"pupil": self.pupil}

    def picked(self, planes: Array) -> Self:
        return replace(self, illumination=self.illumination[planes])

    def through(self, region: Region) -> Self:
        pupil = self.pupil
        if pupil is not None and not is_already_reduced("pupil", pupil, region):
            pupil = resampled_pupil(pupil, region)
        middle = np.add(region.corner, np.subtract(region.kept, region.whole) / 2) * self.pixel_size
        return replace(
            self, illumination=self._sines_at(middle), pupil=pupil, pixel_size=self.pixel_size * region.binning
        )

    def wavefront(self, signal_shape: Shape) -> Array | None:
        """The curvature that the waves of all LEDs share, and that a model of plane waves puts into x."""
        if self.led_height is None:
            return None
        rows, columns = ((np.arange(size) - size / 2) * self.signal_pixel for size in signal_shape)
        return np.exp(1j * np.pi * (rows[:, None] ** 2 + columns**2) / (self.wavelength * self.led_height))

    def _sines_at(self, place: Array) -> Array:
        if self.led_height is None:
            return self.illumination
        if ((squares := np.square(self.illumination).sum(1, keepdims=True)) >= 1).any():
            raise ValueError("With --led-height, the illumination must be the sines of angles in air, under 1.")
        tangents = self.illumination / np.sqrt(1 - squares) - place / self.led_height
        return tangents / np.sqrt(1 + np.square(tangents).sum(1, keepdims=True))
