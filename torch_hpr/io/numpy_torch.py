"""NumPy's and torch's files. Neither is ever unpickled into arbitrary objects."""

import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .._common import check_memory
from .joined import joined
from .stored import Array, FileProblem, Index, Stored, is_numeric


def npy_arrays(path: Path) -> dict[str, Stored]:
    """Calling np.save again on an open file adds another array to it."""
    arrays: dict[str, Stored] = {}
    with path.open("rb") as file:
        while file.peek(6).startswith(b"\x93"):
            shape, is_fortran, dtype = _header(file)
            if not is_numeric(dtype):
                break
            start, needed = file.tell(), math.prod(shape) * dtype.itemsize
            if (missing := start + needed - path.stat().st_size) > 0:
                size = f"Its shape {shape} needs {needed / 1e9:,.1f} GB"
                raise FileProblem(f"it is truncated. {size}, and {missing:,} bytes are missing.")
            load = partial(_mapped, path, dtype, start, shape, is_fortran)
            arrays[str(len(arrays))] = Stored(shape, dtype, load, load)
            file.seek(start + needed)
    if len(arrays) == 1:
        return {"array": arrays["0"]}
    is_stack = len({(one.shape, one.dtype) for one in arrays.values()}) == 1
    return {"stack": joined(arrays, on_a_new_axis=True)} if is_stack else arrays


def _mapped(
    path: Path, dtype: np.dtype[Any], start: int, shape: tuple[int, ...], is_fortran: bool, at: Index = ()
) -> Array:
    """A new map for each part, so that parts already read do not stay in memory."""
    if not math.prod(shape):
        return np.empty(shape, dtype)[at]
    return np.array(np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")[at])


def zip_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        check_memory(sum(member.file_size for member in archive.infolist()), f"Reading {path}")
        return torch_arrays(path)

    def load(member: str) -> Array:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    arrays = {}
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            shape, _, dtype = _header(file)
        if is_numeric(dtype):
            arrays[member.removesuffix(".npy")] = Stored(shape, dtype, partial(load, member))
    return arrays


def torch_arrays(path: Path) -> dict[str, Stored]:
    try:
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise FileProblem(
            "it holds more than tensors, and loading the rest could run code. Save tensors only."
        ) from error
    return {
        name or "tensor": Stored(
            tuple(tensor.shape), _values(tensor.new_empty(0, layout=torch.strided)).dtype, partial(_values, tensor)
        )
        for name, tensor in _tensors(content, "")
    }


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _tensors(content: object, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, torch.Tensor):
        yield name, content
    elif isinstance(content, Mapping | list | tuple):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _tensors(value, f"{name}/{key}" if name else str(key))


def _values(tensor: torch.Tensor) -> Array:
    tensor = tensor.detach().to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).contiguous().numpy(force=True)
