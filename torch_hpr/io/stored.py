"""An array in a file, whose size is known before it is read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common import check_memory

Array = NDArray[Any]
Index = tuple[slice, ...]

BINARY_FORMATS = "NumPy, torch, MATLAB, HDF5, TIFF, PNG, MRC, EDF or CBF"


class FileProblem(ValueError):
    """A fault of a file that is already put in the user's terms."""


@dataclass(frozen=True)
class Stored:
    """
    Attributes:
        load: Reads all of it.
        load_part: Reads one slice for each axis, if the format allows that.
        candidate: Whether it may be meant when no name is given.
        name: What the file calls it, `unit` the unit that the file gives it, and `notes` the file's comments on it.
        bad_pixels: Reads the file's own mask, if it has one: true where a pixel is bad.
        parts: The other files that hold its values.
        readings: For a table with empty rows: the table without them, and with NaN in them.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]
    load_part: Callable[[Index], Array] | None = None
    candidate: bool = True
    name: str = ""
    unit: str | None = None
    notes: str = ""
    bad_pixels: Callable[[], Array | None] = lambda: None
    parts: tuple[Path, ...] = ()
    readings: tuple["Stored", ...] = ()

    @classmethod
    def of(cls, array: Array, candidate: bool = True) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array, array.__getitem__, candidate)

    def without_gaps(self) -> "Stored":
        """For arrays in which no value may be missing, so that an empty row can only be a spacer."""
        return replace(self.readings[0], name=self.name) if self.readings else self

    def read(self, label: str, index: Index | None = None) -> Array:
        """In native byte order. `label` names the array in errors."""
        parts = zip(index or (), self.shape, strict=False)
        shape = self.shape if index is None else tuple(len(range(*part.indices(size))) for part, size in parts)
        # Decoding and converting hold a second copy for a moment.
        check_memory(2 * math.prod(shape) * self.dtype.itemsize, f"Reading {shape} values of {label}")
        with naming_faults(label):
            array = np.asarray(self.load() if index is None or self.load_part is None else self.load_part(index))
            return array.astype(array.dtype.newbyteorder("="), copy=False)


@contextmanager
def naming_faults(label: object) -> Iterator[None]:
    """The decoders raise all kinds of error on a damaged file. Turn them into one line that names it."""
    try:
        yield
    except MemoryError:
        raise
    except FileProblem as error:
        raise ValueError(f"{label}: {error}") from error
    except Exception as error:
        reason = next(iter(str(error).strip().splitlines()), type(error).__name__)[:160]
        raise ValueError(f"{label} cannot be read. It may be truncated or damaged ({reason}).") from error


def dense(values: Any) -> Array:
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc"
