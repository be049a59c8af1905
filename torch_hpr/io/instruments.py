"""Instruments as files and flags describe them, before the size of their patterns need be known."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from ..operators import (
    CodedDiffraction,
    DenseOperator,
    FarField,
    FourierPtychography,
    Operator,
    Propagation,
    Ptychography,
)
from .resample import far_field_probe, far_field_support, near_field_probe, resampled_pupil
from .stored import Array
from .units import format_length
from .window import Shape, Window

# The value of each flag that describes an instrument. None stands for a flag without a value.
Flags = dict[str, Array | str | None]


class Instrument(ABC):
    """Lengths are in metres, and a pixel size is that at the specimen."""

    # Whether all patterns of a frame hold the same light, whatever the specimen.
    conserves_light = False
    # Whether x is what a specimen lets through, so that an empty one is 1 and not 0.
    sees_transmission = False
    # The height of a pixel of x over its width.
    aspect: float = 1.0

    @property
    @abstractmethod
    def summary(self) -> str:
        """What it is, in a few words for the user."""

    @property
    def stack(self) -> Shape:
        """The axes of a frame in front of those of a pattern."""
        return ()

    @property
    def pattern_shape(self) -> Shape | None:
        """None where any will do."""
        return None

    @property
    def far_field(self) -> bool:
        """Whether the detector sees frequencies, and not an image."""
        return False

    @property
    def signal_pixel(self) -> float | None:
        """The width of a pixel of x."""
        return None

    @property
    def lacks_support(self) -> bool:
        """Whether a support is needed, and has yet to be found."""
        return False

    @abstractmethod
    def operator(self, pattern_shape: Shape) -> Operator: ...

    @abstractmethod
    def flags(self) -> Flags: ...

    def operator_for(self, signal_shape: Shape) -> Operator:
        """For signals of this shape, as far as the instrument leaves that open: see the result's `signal_shape`."""
        return self.operator(self.pattern_shape or tuple(signal_shape))

    def picked(self, planes: Array) -> Self:
        """With only these of its patterns."""
        raise ValueError(f"--planes picks among the patterns of a frame, and does not apply to {self.summary}.")

    def window(self, whole: Shape, crop: str | None, binning: int, centred: bool) -> Window:
        if self.far_field:
            return Window.in_far_field(whole, crop, binning, centred, exactly=False)
        return Window.in_image(whole, crop, binning)

    def through(self, window: Window) -> Self:
        """As it is seen in cropped and binned patterns. By default it must describe those already."""
        if self.pattern_shape != window.shape:
            raise ValueError(
                f"--crop and --bin leave patterns of {window.shape}, but {self.summary} of {self.pattern_shape} "
                "needs every frequency, at its full resolution."
            )
        return self


@dataclass(frozen=True)
class Matrix(Instrument):
    matrix: Array

    @property
    def summary(self) -> str:
        return "a matrix"

    @property
    def pattern_shape(self) -> Shape:
        return self.matrix.shape[:1]

    def operator(self, pattern_shape: Shape) -> Operator:
        return DenseOperator(self.matrix)

    def operator_for(self, signal_shape: Shape) -> Operator:
        return DenseOperator(self.matrix, signal_shape if np.prod(signal_shape) == self.matrix.shape[1] else None)

    def flags(self) -> Flags:
        return {"matrix": self.matrix}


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
        return {"masks": self.masks} | axis | _lengths(pixel_size=self.pixel_size)

    def picked(self, planes: Array) -> Self:
        return replace(self, masks=self.masks[planes])

    def window(self, whole: Shape, crop: str | None, binning: int, centred: bool) -> Window:
        return Window.in_far_field(whole, crop, binning, centred, exactly=True)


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
        return distances | _lengths(wavelength=self.wavelength, pixel_size=self.pixel_size)

    def picked(self, planes: Array) -> Self:
        return replace(self, distances=self.distances[planes])

    def through(self, window: Window) -> Self:
        return replace(self, pixel_size=self.pixel_size * window.binning)


@dataclass(frozen=True)
class Scan(Instrument):
    """The object is the smallest that holds the scan. With a `distance`, the detector is in the near field.

    Without a `probe`, the operator has one of ones, from which calibration starts.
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
        return None if self.probe is None else self.probe.shape

    @property
    def far_field(self) -> bool:
        return self.distance is None

    @property
    def signal_pixel(self) -> float | None:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        positions = self.positions if self.fractional else self.positions.round()
        probe = np.ones(pattern_shape, np.complex64) if self.probe is None else self.probe
        signal_shape = (positions.round().max(0).astype(int) + probe.shape).tolist()
        if self.distance is None:
            return Ptychography(probe, positions, signal_shape)
        if self.wavelength is None or self.pixel_size is None:
            raise ValueError("A near-field scan needs --wavelength and --pixel-size.")
        transfer = _transfer(probe.shape, self.distance, self.wavelength, self.pixel_size)
        return Ptychography(probe, positions, signal_shape, transfer)

    def flags(self) -> Flags:
        arrays: Flags = {"probe": self.probe, "positions": self.positions}
        lengths = _lengths(distances=self.distance, wavelength=self.wavelength, pixel_size=self.pixel_size)
        return arrays | dict.fromkeys(["fractional"] * self.fractional) | lengths

    def picked(self, planes: Array) -> Self:
        return replace(self, positions=self.positions[planes])

    def through(self, window: Window) -> Self:
        if self.probe is not None and _is_already_reduced("probe", self.probe, window):
            # In the near field a pixel of the object is one of the detector, whatever the probe.
            return self if self.far_field else replace(self, pixel_size=_times(self.pixel_size, window.binning))
        if self.far_field:
            reduced, growth = far_field_probe, np.divide(window.whole, window.kept)
        else:
            reduced, growth = near_field_probe, np.full(2, window.binning)
        return replace(
            self,
            probe=None if self.probe is None else reduced(self.probe, window),
            positions=self.positions / growth,
            # Rounding to the larger pixels would lose more than the user agreed to.
            fractional=self.fractional or bool((growth > 1).any()),
            pixel_size=_times(self.pixel_size, growth[1]),
            aspect=self.aspect * float(growth[0] / growth[1]),
        )


@dataclass(frozen=True)
class Microscope(Instrument):
    """Fourier ptychography. A `defocus` multiplies the pupil by the transfer function of that distance."""

    illumination: Array
    na: float
    wavelength: float
    pixel_size: float
    upsampling: int = 4
    pupil: Array | None = None
    defocus: float | None = None

    sees_transmission = True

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

    def operator(self, pattern_shape: Shape) -> Operator:
        pupil = self.pupil
        if self.defocus:
            # Any defocus is plausible, however little it spreads the light.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                blur = np.fft.fftshift(_transfer(pattern_shape, self.defocus, self.wavelength, self.pixel_size))
            pupil = blur if pupil is None else pupil * blur
        optics = self.na, self.wavelength, self.pixel_size
        return FourierPtychography(pattern_shape, self.illumination, *optics, self.upsampling, pupil)

    def operator_for(self, signal_shape: Shape) -> Operator:
        return super().operator_for(tuple(size // self.upsampling for size in signal_shape))

    def flags(self) -> Flags:
        flags: Flags = {"illumination": self.illumination, "na": str(self.na), "upsampling": str(self.upsampling)}
        flags |= _lengths(wavelength=self.wavelength, pixel_size=self.pixel_size, defocus=self.defocus)
        return flags if self.pupil is None else flags | {"pupil": self.pupil}

    def picked(self, planes: Array) -> Self:
        return replace(self, illumination=self.illumination[planes])

    def through(self, window: Window) -> Self:
        pupil = self.pupil
        if pupil is not None and not _is_already_reduced("pupil", pupil, window):
            pupil = resampled_pupil(pupil, window)
        return replace(self, pupil=pupil, pixel_size=self.pixel_size * window.binning)


@dataclass(frozen=True)
class SinglePattern(Instrument):
    """One far-field pattern. Without a `support`, the object may be anywhere."""

    support: Array | None
    pixel_size: float | None = None
    aspect: float = 1.0

    @property
    def lacks_support(self) -> bool:
        return self.support is None

    @property
    def summary(self) -> str:
        return "one far-field pattern"

    @property
    def pattern_shape(self) -> Shape | None:
        return None if self.support is None else self.support.shape

    @property
    def far_field(self) -> bool:
        return True

    @property
    def signal_pixel(self) -> float | None:
        return self.pixel_size

    def operator(self, pattern_shape: Shape) -> Operator:
        return FarField(pattern_shape, self.support)

    def flags(self) -> Flags:
        support: Flags = {"support": "auto" if self.support is None else self.support}
        return support | _lengths(pixel_size=self.pixel_size)

    def window(self, whole: Shape, crop: str | None, binning: int, centred: bool) -> Window:
        # There is no probe to take up the tilt that half a pixel would give the object.
        return Window.in_far_field(whole, crop, binning, centred, exactly=True)

    def through(self, window: Window) -> Self:
        if self.support is not None and _is_already_reduced("support", self.support, window):
            return self
        support = None if self.support is None else far_field_support(self.support, window)
        taller, wider = np.divide(window.whole, window.kept).tolist()
        return replace(
            self, support=support, pixel_size=_times(self.pixel_size, wider), aspect=self.aspect * taller / wider
        )


def _transfer(shape: Shape, distance: float, wavelength: float, pixel_size: float) -> Array:
    """That of free space, as the spectrum of its response to a point."""
    point = torch.zeros(shape)
    point[0, 0] = 1
    return torch.fft.fft2(Propagation(shape, [distance], wavelength, pixel_size)(point)[0]).numpy(force=True)


def _is_already_reduced(name: str, image: Array, window: Window) -> bool:
    if image.shape not in (window.shape, window.whole):
        raise ValueError(
            f"The {name} is {image.shape}, but the patterns are {window.whole}, and {window.shape} after --crop and "
            "--bin. It must have one of those sizes."
        )
    return image.shape == window.shape


def _times(length: float | None, factor: float) -> float | None:
    return None if length is None else length * float(factor)


def _lengths(**lengths: float | None) -> Flags:
    return {name.replace("_", "-"): format_length(value) for name, value in lengths.items() if value is not None}
