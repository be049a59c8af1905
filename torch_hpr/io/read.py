"""Opening a file of any supported format, and choosing an array in it."""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from .._common import check_memory, scratch_folder
from . import beamline, hdf5, matlab, mrc, netcdf, numpy_torch, ome, rasters, text, tiff
from .channels import picked_channel
from .folder_stack import folder_stack
from .hdf5_tree import Tree, as_text, is_hdf5
from .stored import Array, FileProblem, Stored, naming_faults

# The module that unpacks each.
_COMPRESSIONS = {b"BZh": "bz2", b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ\0": "lzma"}


def read_array(source: str | PathLike[str], name: str | None = None, channel: str | int | None = None) -> Array:
    """An array from a file, with the values that the file says it has, or the frames of a folder in natural order.

    Reads NumPy, torch, MATLAB, HDF5, NeXus, CXI, netCDF, TIFF, PNG, BMP, JPEG, MRC, EDF, CBF and text.

    Args:
        source: A path, or ``"path:name"``.
        name: The variable, data set or column. Without it, the file must hold just one array. For a folder, a
            pattern such as ``"img*.tif"``.
        channel: That of a colour picture, such as ``"green"`` or 1.

    Returns:
        A NumPy array.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged or of an unknown format, or the name does not choose one array.
    """
    with open_array(source, name) as stored:
        return (stored if channel is None else picked_channel(stored, str(channel), source)).read(str(source))


def read_whole(source: str) -> Array:
    """An array in which no value may be missing, such as a matrix."""
    with open_array(source) as stored:
        return stored.without_gaps().read(source)


def list_arrays(path: str | PathLike[str]) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the numeric arrays in a file.

    Args:
        path: The file.

    Returns:
        Each array's shape, under the name that :func:`read_array` takes.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or of an unknown format.
    """
    with ExitStack() as stack:
        return {name: stored.shape for name, stored in _arrays(Path(path), stack).items() if not stored.is_missing}


def split_source(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """Split ``path:name``. A path, or a name, may hold colons of its own."""
    whole = str(source)
    for cut in (len(whole), *(place for place in reversed(range(len(whole))) if whole[place] == ":")):
        if os.path.isfile(whole[:cut]) or os.path.isdir(whole[:cut]):
            return Path(whole[:cut]), whole[cut + 1 :] or None
    raise FileNotFoundError(f"{whole} does not exist.")


def is_source(text: str) -> bool:
    """Whether it names a file, for flags that also take numbers."""
    try:
        split_source(text)
    except FileNotFoundError:
        return False
    return True


@contextmanager
def open_array(source: str | PathLike[str], name: str | None = None, prefer: str | None = None) -> Iterator[Stored]:
    """The array, not yet read. Without a name, `prefer` is taken if the file has it."""
    path, suffix = split_source(source)
    with ExitStack() as stack:
        if path.is_dir():
            stored = folder_stack(path, name or suffix, open_array, stack)
        else:
            arrays = {key: replace(stored, name=key) for key, stored in _arrays(path, stack, name or suffix).items()}
            stored = _choose(path, arrays, name or suffix or (prefer if prefer in arrays else None))
        with naming_faults(path):
            stored = stored.verified()
        yield stored


def _choose(path: Path, arrays: dict[str, Stored], name: str | None) -> Stored:
    if not arrays:
        raise ValueError(f"{path} holds no numeric array.")
    if name is None:
        candidates = {key: stored for key, stored in arrays.items() if stored.candidate} or arrays
        if missing := next((stored for stored in candidates.values() if stored.is_missing), None):
            return missing
        # A lone number beside an array is a setting.
        arrays = {key: stored for key, stored in candidates.items() if math.prod(stored.shape) > 1} or candidates
        if len(arrays) == 1:
            return next(iter(arrays.values()))
    else:
        # MATLAB users write the field of a struct with a dot.
        for key in (name, name.lstrip("/"), name.replace(".", "/"), as_text(name).lstrip("/")):
            if key in arrays:
                return arrays[key]
        if missing := hdf5.broken_above(name.lstrip("/"), arrays):
            return missing
    listed = ", ".join(f"{key} {stored.shape}" for key, stored in list(arrays.items())[:30])
    problem = "could mean several arrays" if name is None else f"has no numeric array {name!r}"
    raise ValueError(f"{path} {problem}. Write {path.name}:NAME with one of: {listed}{', …' * (len(arrays) > 30)}")


def _arrays(path: Path, stack: ExitStack, name: str | None = None) -> dict[str, Stored]:
    if path.is_dir():
        return {"*": folder_stack(path, None, open_array, stack)}
    with path.open("rb") as file:
        head = file.read(8)
    packing = next((module for signature, module in _COMPRESSIONS.items() if head.startswith(signature)), None)
    with naming_faults(path):
        return _by_content(_decompressed(path, packing, stack) if packing else path, stack, name)


def _by_content(path: Path, stack: ExitStack, name: str | None) -> dict[str, Stored]:
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise FileProblem("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return numpy_torch.npy_arrays(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_torch.zip_arrays(path, stack)
    if head.startswith(b"\x80\x02"):
        return numpy_torch.torch_arrays(path)
    if head.startswith(tiff.TIFF_SIGNATURES) or ome.is_companion(head):
        return tiff.tiff_arrays(path, stack, name)
    if kind := rasters.picture_format(head):
        return rasters.picture_arrays(path, kind, stack)
    if is_hdf5(path):
        return hdf5.matlab_arrays(path, stack) if head.startswith(b"MATLAB") else hdf5.hdf5_arrays(Tree(path, stack))
    if netcdf.is_netcdf(head):
        return netcdf.netcdf_arrays(path, head)
    if beamline.is_edf(head):
        return beamline.edf_arrays(path, stack)
    if beamline.is_cbf(head):
        return beamline.cbf_arrays(path)
    if mrc.is_mrc(head, path.stat().st_size):
        return mrc.mrc_arrays(path, head)
    if matlab.is_matlab(head):
        return matlab.matlab_arrays(path)
    return text.text_arrays(path)


def _decompressed(path: Path, packing: str, stack: ExitStack) -> Path:
    """The size is not declared, so the limit is checked as it unpacks. Temporary folders are often in memory."""
    plain = stack.enter_context(scratch_folder()) / path.name
    with importlib.import_module(packing).open(path) as source, plain.open("wb") as target:
        while block := source.read(2**24):
            target.write(block)
            check_memory(2 * target.tell(), f"Unpacking just the start of {path}")
    return plain
