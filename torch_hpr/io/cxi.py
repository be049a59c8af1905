"""The geometry of a scan, as the CXI specification defines it.

Lengths are in metres. z runs along the beam and y upward, from the point where the beam meets the specimen.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .hdf5 import is_hdf5
from .stored import Array, FileProblem, naming_faults
from .units import METRES, format_length, unit_spelled

_DETECTOR, _SOURCE = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
_BEAM = "entry_1/instrument_1/beam_1"
_TRANSLATIONS = ("entry_1/sample_1/geometry_1/translation", "entry_1/data_1/translation", f"{_DETECTOR}/translation")
# Planck's constant times the speed of light in joule metres, and the units of energy in joules.
_HC, _JOULES = 1.98644586e-25, {"j": 1.0, "ev": 1.602176634e-19, "kev": 1.602176634e-16}
# From gamma rays to millimetre waves. Outside, a value was not stored in the unit that the specification demands.
_SHORTEST_WAVE, _LONGEST_WAVE = 1e-13, 1e-2
# The directions of a pattern's first and second axis, where a file gives none.
_DEFAULT_AXES = np.array([[0.0, -1, 0], [-1, 0, 0]])
# The cosine that still counts as a right angle, and the share by which pixels may differ and count as square.
_ROUGHLY = 0.02
# In pixels, around the scan, so that refined positions stay inside the object.
_MARGIN = 4


@dataclass(frozen=True)
class CxiGeometry:
    """What a file leaves out is None.

    Attributes:
        translations: (J, 3): where the specimen was for each pattern.
        axes: (2, 3): the unit vectors along a pattern's first and second axis.
        pixels: (2,): the detector's pixel along each.
        distance: From the specimen to the detector.
    """

    translations: Array | None
    axes: Array
    pixels: Array | None
    wavelength: float | None
    distance: float | None

    def far_field_pixels(self, shape: tuple[int, ...]) -> Array:
        """Those of the object, for patterns of this shape."""
        assert self.wavelength
        assert self.distance
        assert self.pixels is not None
        return np.asarray(self.wavelength * self.distance / (self.pixels * shape))

    def near_field(self, focus_distance: float) -> tuple[float, float]:
        """The object's pixel and the distance, for the plane wave that is equivalent by the Fresnel scaling theorem.

        The specimen is `focus_distance` behind the focus, or infinitely far for a parallel beam.
        """
        assert self.distance
        assert self.pixels is not None
        if not math.isclose(*self.pixels, rel_tol=_ROUGHLY):
            raise ValueError(f"The near field needs square pixels, not {' x '.join(map(format_length, self.pixels))}.")
        magnification = 1 + self.distance / focus_distance
        if magnification == 0:
            raise ValueError("--focus-distance puts the detector in the focus, which is the far field. Leave it out.")
        # Beyond a focus that follows the specimen, the image is upside down: both are then negative.
        return float(self.pixels.mean()) / magnification, self.distance / magnification

    def positions(self, object_pixels: Array | float) -> Array:
        """(J, 2), in pixels. Moving the specimen one way moves the beam over it the other way."""
        assert self.translations is not None
        positions = -self.translations @ self.axes.T / object_pixels
        return np.asarray(positions - positions.min(0) + _MARGIN)

    @property
    def summary(self) -> str:
        def name(axis: Array) -> str:
            nearest = int(np.abs(axis).argmax())
            if abs(axis[nearest]) < 1 - _ROUGHLY**2:
                return "(" + ", ".join(f"{part:.3f}" for part in axis) + ")"
            return "+-"[int(axis[nearest] < 0)] + "xyz"[nearest]

        lengths = {"wavelength": self.wavelength, "detector at": self.distance, "pixels of": self.pixels}
        known = [
            f"{label} {' x '.join(dict.fromkeys(map(rounded_length, np.ravel(values))))}"
            for label, values in lengths.items()
            if values is not None
        ]
        return ", ".join([*known, f"rows along {name(self.axes[0])}", f"columns along {name(self.axes[1])}"])


def rounded_length(metres: float) -> str:
    """Without the digits that single precision makes up."""
    return format_length(float(f"{metres:.5g}"))


def is_cxi(path: Path) -> bool:
    import h5py

    if not path.is_file() or not is_hdf5(path):
        return False
    with naming_faults(path), h5py.File(path, "r") as file:
        return "entry_1" in file


def read_cxi_geometry(path: Path) -> CxiGeometry:
    import h5py

    with naming_faults(path), h5py.File(path, "r") as file:
        axes, pixels = _basis(file)
        return CxiGeometry(_translations(file), axes, pixels, _wavelength(file), _distance(file))


def _basis(file: Any) -> tuple[Array, Array | None]:
    basis = _lengths(file, f"{_DETECTOR}/basis_vectors")
    if basis is None:
        sizes = [_one(_lengths(file, f"{_DETECTOR}/{axis}_pixel_size"), f"{axis}_pixel_size") for axis in "yx"]
        return _DEFAULT_AXES, np.array(sizes) if all(sizes) else None
    # Some programs store the transpose, and some a copy for each pattern.
    basis = basis.swapaxes(-1, -2) if basis.shape[-2:] == (3, 2) else basis
    if basis.shape[-2:] != (2, 3):
        raise FileProblem(f"basis_vectors has shape {basis.shape}, but a detector with two axes needs (2, 3).")
    copies = basis.reshape(-1, 2, 3)
    basis, pixels = copies[0], np.linalg.norm(copies[0], axis=1)
    if np.abs(copies - basis).max() > _ROUGHLY * pixels.min():
        raise FileProblem("basis_vectors differ between patterns or modules, but the detector must be one fixed plane.")
    if not pixels.all() or abs(basis[0] @ basis[1]) > _ROUGHLY * pixels.prod():
        raise FileProblem(f"basis_vectors are {basis.tolist()}, which are not two steps at a right angle.")
    axes = basis / pixels[:, None]
    if np.abs(axes[:, 2]).max() > 5 * _ROUGHLY:
        raise FileProblem("the detector does not face the beam. Reflection and Bragg geometries are not supported.")
    return axes, pixels


def _translations(file: Any) -> Array | None:
    for name in _TRANSLATIONS:
        if (values := _lengths(file, name)) is None or values.ndim < 2:
            continue
        axes = file[name].attrs.get("axes", "")
        by_coordinate = _text(axes).startswith("coordinate") or (values.ndim == 2 and values.shape[1] != 3)
        values = values.T if by_coordinate else values
        if values.shape[-1] != 3:
            raise FileProblem(f"{name} has shape {file[name].shape}, but it must hold x, y and z for each pattern.")
        return values.reshape(-1, 3)
    return None


def _wavelength(file: Any) -> float | None:
    for name in (f"{_SOURCE}/wavelength", f"{_BEAM}/incident_wavelength"):
        if wavelength := _one(_lengths(file, name), name):
            return wavelength if _SHORTEST_WAVE < wavelength < _LONGEST_WAVE else None
    for name in (f"{_SOURCE}/energy", f"{_BEAM}/incident_energy"):
        if energy := _one(_values(file, name), name):
            wavelength = _HC / (energy * _JOULES.get(_unit(file, name).lower(), 1.0))
            return wavelength if _SHORTEST_WAVE < wavelength < _LONGEST_WAVE else None
    return None


def _distance(file: Any) -> float | None:
    if distance := _one(_lengths(file, f"{_DETECTOR}/distance"), "distance"):
        return distance
    corner = _lengths(file, f"{_DETECTOR}/corner_position")
    return None if corner is None or corner.shape[-1:] != (3,) else _one(corner[..., 2], "corner_position")


def _one(values: Array | None, name: str) -> float | None:
    """A positive value that may be repeated for each pattern. Programs write zero for what they do not know."""
    if values is None or not values.any():
        return None
    mean = float(values.mean())
    if not (mean > 0 and np.ptp(values) <= _ROUGHLY * mean):
        raise FileProblem(f"{name} must be one positive value, but it runs from {values.min():g} to {values.max():g}.")
    return mean


def _lengths(file: Any, name: str) -> Array | None:
    if (values := _values(file, name)) is None or not (stated := _unit(file, name)):
        return values
    if (unit := unit_spelled(stated)) not in METRES:
        raise FileProblem(f"{name} is in {stated!r}, which is not a known unit of length.")
    return np.asarray(values * METRES[str(unit)])


def _values(file: Any, name: str) -> Array | None:
    if getattr(dataset := file.get(name), "shape", None) is None or not dataset.size:
        return None
    if dataset.dtype.kind not in "iuf" or not np.isfinite(values := np.asarray(dataset[()], float)).all():
        raise FileProblem(f"{name} must hold real numbers, with none NaN or infinite.")
    return values


def _unit(file: Any, name: str) -> str:
    return _text(file[name].attrs.get("units", ""))


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
