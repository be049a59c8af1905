"""Arrays, files and folders, read one sample at a time."""

import math
import os
import warnings
import weakref
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import as_tensor
from ..io import Detector, Stored, find_layout, open_array


class ArraySamples:
    """Anything that slices as an array does, such as a memory map or an HDF5 data set. It stays where it is."""

    def __init__(self, array: Any, shape: tuple[int, ...], name: str) -> None:
        self._array, self._name = array if hasattr(array, "shape") else as_tensor(array, name), name
        found = tuple(self._array.shape)
        self._is_lone = found == shape
        if not self._is_lone and found[1:] != shape:
            raise ValueError(
                f"{name} has shape {found}, but the operator needs (samples, {', '.join(map(str, shape))})."
            )

    def __len__(self) -> int:
        return 1 if self._is_lone else len(self._array)

    def __getitem__(self, index: int) -> Tensor:
        return as_tensor(self._array[...] if self._is_lone else self._array[index], self._name)


class FileSamples:
    """Each process opens the file for itself. A format that cannot be read in parts is held whole."""

    def __init__(self, source: str | PathLike[str], shape: tuple[int, ...], name: str) -> None:
        self._source, self._name = os.fspath(source), name
        self._open: tuple[int, Stored] | None = None
        self._layout = find_layout(self._stored().shape, shape, self._source, "first", "first")

    def __len__(self) -> int:
        return math.prod(self._layout.frames)

    def __getitem__(self, index: int) -> Tensor:
        return as_tensor(self._values(self._stored(), index), self._name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": None}

    def _values(self, stored: Stored, index: int) -> Any:
        blocks = self._layout.blocks(stored, self._source, range(index, index + 1))
        return np.concatenate([block.values.ravel() for block in blocks]).reshape(self._layout.shape)

    def _stored(self) -> Stored:
        if self._open is None or self._open[0] != os.getpid():
            weakref.finalize(self, (files := ExitStack()).close)
            stored = files.enter_context(open_array(self._source, prefer=self._name))
            if stored.load_part is None:
                stored = replace(stored, load_part=stored.read(self._source).__getitem__)
            self._open = os.getpid(), stored
        return self._open[1]


class FileReadings(FileSamples):
    """With NaN where the file marks a pixel as bad, or a reading as out of the detector's range."""

    def __init__(self, source: str | PathLike[str], shape: tuple[int, ...], name: str) -> None:
        super().__init__(source, shape, name)
        stated = self._stored().stated
        if left := [one.name for one in (stated.dark, stated.flat, stated.flatfield, stated.image_key) if one]:
            warnings.warn(
                f"{self._source} holds {', '.join(left)}, which MeasuredDataModule does not apply. "
                "The command torch-hpr train --measurements does.",
                stacklevel=2,
            )

    def __getitem__(self, index: int) -> Tensor:
        stored = self._stored()
        stated, values = stored.stated, self._values(stored, index)
        if values.dtype.kind == "c":
            return as_tensor(values, self._name)
        marked = np.zeros(values.shape, bool)
        for mask in map(Stored.verified, stated.masks):
            if mask.shape == stored.shape:
                marked |= self._values(mask, index)
            else:
                marked |= mask.read(self._source).reshape(-1, *values.shape[-2:]).any(0)
        highest, lowest = (limit.value if limit else None for limit in (stated.highest, stated.lowest))
        detector = Detector(highest=highest, lowest=lowest, gaps=stated.gaps)
        b, valid, _ = detector.convert(values, np.arange(len(values)), marked)
        return torch.from_numpy(np.where(valid, b, np.nan))


def samples_of(source: Any, shape: tuple[int, ...], name: str) -> ArraySamples | FileSamples:
    if not isinstance(source, str | PathLike):
        return ArraySamples(source, shape, name)
    return (FileReadings if name == "b" else FileSamples)(source, shape, name)
