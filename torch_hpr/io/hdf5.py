"""HDF5, and the two conventions on top of it: CXI, and MATLAB's v7.3."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .matlab import CLASSES
from .stored import Array, Index, Stored, is_numeric
from .units import unit_spelled

# Where the CXI standard puts the measurements.
_CXI_DATA = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data")


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def hdf5_arrays(path: Path, stack: ExitStack, from_matlab: bool) -> dict[str, Stored]:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    arrays = dict(_walk(file, "", from_matlab, set()))
    if main := next((name for name in _CXI_DATA if name in arrays), None):
        return {name: replace(stored, candidate=name == main) for name, stored in arrays.items()}
    return arrays


def _walk(group: Any, prefix: str, from_matlab: bool, seen: set[Any]) -> Iterator[tuple[str, Stored]]:
    """Follows links, unlike h5py's own walk. A second name for a data set is not a second candidate."""
    seen.add(group.id)
    for key in group:
        item, name = group.get(key), prefix + key
        if item is None or key == "#refs#":
            continue
        if from_matlab and "MATLAB_sparse" in item.attrs:
            yield name, _sparse(item)
        elif hasattr(item, "keys"):
            if item.id not in seen:
                yield from _walk(item, name + "/", from_matlab, seen)
        elif stored := _dataset(item, from_matlab):
            yield name, replace(stored, candidate=item.id not in seen)
            seen.add(item.id)


def _dataset(dataset: Any, from_matlab: bool) -> Stored | None:
    if getattr(dataset, "shape", None) is None:
        return None
    dtype = _joined(np.empty(0, dataset.dtype)).dtype
    if not is_numeric(dtype):
        return None
    if not from_matlab:
        return Stored(
            dataset.shape, dtype, lambda: _joined(dataset[()]), lambda at: _joined(dataset[at]), unit=_unit(dataset)
        )

    kind = _matlab_class(dataset)
    if kind not in CLASSES:
        return None
    if dataset.attrs.get("MATLAB_empty"):
        return Stored.of(np.zeros((0, 0), CLASSES[kind]))
    wanted = dtype if dtype.kind == "c" else np.dtype(CLASSES[kind])

    def load_part(at: Index = ()) -> Array:
        # MATLAB's axes are stored in reverse.
        return _joined(dataset[at[::-1]]).T.astype(wanted, copy=False)

    return Stored(dataset.shape[::-1], wanted, load_part, load_part)


def _sparse(group: Any) -> Stored:
    """Compressed columns. A matrix of zeros has no rows or values stored."""
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    dtype = _joined(np.empty(0, group["data"].dtype)).dtype if "data" in group else np.dtype(float)
    dtype = np.dtype(bool) if _matlab_class(group) == "logical" else dtype

    def load() -> Array:
        matrix = np.zeros(shape, dtype)
        if "data" in group:
            columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()].astype(np.int64)))
            matrix[group["ir"][: len(columns)], columns] = _joined(group["data"][: len(columns)])
        return matrix

    return Stored(shape, dtype, load)


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _unit(dataset: Any) -> str | None:
    written = _text(dataset, "units") or _text(dataset, "unit")
    return unit_spelled(written)


def _text(item: Any, attribute: str) -> str:
    value = next(iter(np.ravel(item.attrs.get(attribute, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _joined(values: Array) -> Array:
    """Complex numbers from a compound of real and imaginary parts."""
    values = np.asarray(values)
    if values.dtype.names not in (("real", "imag"), ("re", "im")):
        return values
    real, imaginary = (values[part] for part in values.dtype.names)
    joined = real.astype(np.result_type(real.dtype, np.complex64))
    joined.imag = imaginary
    return joined
