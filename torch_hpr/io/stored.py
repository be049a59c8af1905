"""An array in a file, whose size is known before it is read."""

import logging
import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common import check_memory

Array = NDArray[Any]
Index = tuple[slice, ...]

BINARY_FORMATS = "NumPy, torch, MATLAB, HDF5, TIFF, PNG, BMP, JPEG, MRC, EDF or CBF"


class FileProblem(ValueError):
    """A fault of a file that is already put in the user's terms."""


class UnreadableFile(ValueError):
    """A fault whose message names its file already, which may be one of many in a folder."""


@dataclass(frozen=True)
class Stored:
    """
    Attributes:
        load: Reads all of it.
        load_part: Reads one slice for each axis, if the format allows that.
        candidate: Whether it may be meant when no name is given.
        name: What the file calls it, `unit` the unit that the file gives it, and `notes` the file's comments on it.
        masks: Each reads a mask that the file itself has: true where a pixel is bad.
        parts: The other files that hold its values.
        readings: For a table with empty rows: the table without them, and with NaN in them.
        verify: Checks that are too slow for every array of a file. It returns the array with what they found.
        is_missing: Whether it stands for one that the file names but lacks, which no other may replace in silence.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]
    load_part: Callable[[Index], Array] | None = None
    candidate: bool = True
    name: str = ""
    unit: str | None = None
    notes: str = ""
    masks: tuple[Callable[[], Array], ...] = ()
    parts: tuple[Path, ...] = ()
    readings: tuple["Stored", ...] = ()
    verify: Callable[["Stored"], "Stored"] | None = None
    is_missing: bool = False

    @classmethod
    def of(cls, array: Array, candidate: bool = True) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array, array.__getitem__, candidate)

    def verified(self) -> "Stored":
        return self if self.verify is None else self.verify(replace(self, verify=None))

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


def joined(parts: Mapping[str, Stored], on_a_new_axis: bool) -> Stored:
    """One array from several, along the first axis. Only the parts that a slice needs are read."""
    kinds = {name: (part.shape[not on_a_new_axis :], part.dtype.newbyteorder("=")) for name, part in parts.items()}
    (shape, dtype), _ = Counter(kinds.values()).most_common(1)[0]
    if odd := [name for name, kind in kinds.items() if kind != (shape, dtype)]:
        listed = ", ".join(f"{name} is {parts[name].shape} {parts[name].dtype.name}" for name in odd[:5])
        raise FileProblem(f"the frames are {shape} {dtype.name}, but {listed}{', …' * (len(odd) > 5)}.")
    starts = [0, *accumulate(1 if on_a_new_axis else part.shape[0] for part in parts.values())]
    pieces = list(parts.values())

    def load_part(at: Index) -> Array:
        first, last, _ = at[0].indices(starts[-1])
        sizes = [len(range(*cut.indices(size))) for cut, size in zip(at[1:], shape, strict=True)]
        values = np.empty((last - first, *sizes), dtype)
        for place in range(bisect_right(starts, first) - 1, bisect_left(starts, last)):
            start, piece = starts[place], pieces[place]
            low, high = max(first, start), min(last, starts[place + 1])
            index = at[1:] if on_a_new_axis else (slice(low - start, high - start), *at[1:])
            values[low - first : high - first] = piece.load_part(index) if piece.load_part else piece.load()[index]
        return values

    def verify(whole: Stored) -> Stored:
        checked = [piece.verified() for piece in pieces]
        files = [path for piece in checked for path in piece.parts]
        return replace(whole, parts=(*whole.parts, *files), masks=whole.masks + checked[0].masks)

    return Stored(
        (starts[-1], *shape), dtype, lambda: load_part((slice(None),) * (1 + len(shape))), load_part, verify=verify
    )


def with_negatives_masked(stored: Stored) -> Stored:
    """A detector that counts photons writes −1 in its gaps, and −2 at the pixels that it knows to be bad."""
    return replace(stored, masks=(lambda: np.isin(stored.load(), (-1, -2)),)) if stored.dtype.kind == "i" else stored


@contextmanager
def failing_on_complaints(logger_name: str) -> Iterator[None]:
    """Some libraries log a damaged file and go on with what they have. Half a stack must not pass for a whole one."""
    errors = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "failed to" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger(logger_name)
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(errors[0])


@contextmanager
def naming_faults(label: object) -> Iterator[None]:
    """The decoders raise all kinds of error on a damaged file. Turn them into one line that names it."""
    try:
        yield
    except (MemoryError, UnreadableFile):
        raise
    except FileProblem as error:
        raise UnreadableFile(f"{label}: {error}") from error
    except Exception as error:
        reason = next(iter(str(error).strip().splitlines()), type(error).__name__)[:160]
        raise UnreadableFile(f"{label} cannot be read. It may be truncated or damaged ({reason}).") from error


def dense(values: Any) -> Array:
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc"
