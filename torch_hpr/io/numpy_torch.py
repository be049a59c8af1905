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
from .stored import Array, FileProblem, Stored, is_numeric


def npy_arrays(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if not is_numeric(dtype):
        return {}
    if missing > 0:
        needed = math.prod(shape) * dtype.itemsize / 1e9
        raise FileProblem(
            f"it is truncated. Its shape {shape} needs {needed:,.1f} GB, and {missing:,} bytes are missing."
        )
    # A new map for each part, so that parts already read do not stay in memory.
    return {
        "array": Stored(shape, dtype, partial(np.load, path), lambda at: np.array(np.load(path, mmap_mode="r")[at]))
    }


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
            shape, dtype = _header(file)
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


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _tensors(content: object, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, torch.Tensor):
        yield name, content
    elif isinstance(content, Mapping | list | tuple):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _tensors(value, f"{name}/{key}" if name else str(key))


def _values(tensor: torch.Tensor) -> Array:
    tensor = tensor.detach().to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).contiguous().numpy(force=True)
