"""Opening a file of any supported format, and choosing an array in it."""

import bz2
import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from .._common import check_memory
from . import matlab, numpy_torch, rasters, text
from .hdf5 import hdf5_arrays, is_hdf5
from .stored import Array, FileProblem, Stored, naming_faults


def read_array(source: str | PathLike[str], name: str | None = None) -> Array:
    """An array from a NumPy, torch, MATLAB, HDF5, CXI, TIFF, PNG or text file, with the values and type it has there.

    Args:
        source: A path, or ``"path:name"``.
        name: The variable, data set or column. Without it, the file must hold just one array.
    """
    with open_array(source, name) as stored:
        return stored.read(str(source))


def read_whole(source: str) -> Array:
    """An array in which no value may be missing, such as a matrix."""
    with open_array(source) as stored:
        return stored.without_gaps().read(source)


def list_arrays(path: str | PathLike[str]) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the numeric arrays in a file."""
    with ExitStack() as stack:
        return {name: stored.shape for name, stored in _arrays(Path(path), stack).items()}


def split_source(source: str | PathLike[str]) -> tuple[Path, str | None]:
    """Split ``path:name``. A path, or a name, may hold colons of its own."""
    whole = str(source)
    for cut in (len(whole), *(place for place in reversed(range(len(whole))) if whole[place] == ":")):
        if Path(whole[:cut]).is_file():
            return Path(whole[:cut]), whole[cut + 1 :] or None
    raise FileNotFoundError(f"{whole} is a folder, not a file." if Path(whole).is_dir() else f"{whole} does not exist.")


def is_source(text: str) -> bool:
    """Whether it names a file, for flags that also take numbers."""
    try:
        split_source(text)
    except OSError:
        return False
    return True


@contextmanager
def open_array(source: str | PathLike[str], name: str | None = None, prefer: str | None = None) -> Iterator[Stored]:
    """The array, not yet read. Without a name, `prefer` is taken if the file has it."""
    path, suffix = split_source(source)
    with ExitStack() as stack:
        arrays = {key: replace(stored, name=key) for key, stored in _arrays(path, stack).items()}
        yield _choose(path, arrays, name or suffix or (prefer if prefer in arrays else None))


def _choose(path: Path, arrays: dict[str, Stored], name: str | None) -> Stored:
    if not arrays:
        raise ValueError(f"{path} holds no numeric array.")
    if name is None:
        candidates = {key: stored for key, stored in arrays.items() if stored.candidate} or arrays
        # A lone number beside an array is a setting.
        arrays = {key: stored for key, stored in candidates.items() if math.prod(stored.shape) > 1} or candidates
        if len(arrays) == 1:
            return next(iter(arrays.values()))
    else:
        # MATLAB users write the field of a struct with a dot.
        for key in (name, name.lstrip("/"), name.replace(".", "/")):
            if key in arrays:
                return arrays[key]
    listed = ", ".join(f"{key} {stored.shape}" for key, stored in list(arrays.items())[:30])
    problem = "could mean several arrays" if name is None else f"has no numeric array {name!r}"
    raise ValueError(f"{path} {problem}. Write {path.name}:NAME with one of: {listed}{', …' * (len(arrays) > 30)}")


def _arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    with path.open("rb") as file:
        compressed = file.read(3) == b"BZh"
    with naming_faults(path):
        return _by_content(_decompressed(path, stack) if compressed else path, stack)


def _by_content(path: Path, stack: ExitStack) -> dict[str, Stored]:
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise FileProblem("the file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return numpy_torch.npy_arrays(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_torch.zip_arrays(path, stack)
    if head.startswith(b"\x80\x02"):
        return numpy_torch.torch_arrays(path)
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return rasters.tiff_arrays(path, stack)
    if head.startswith(b"\x89PNG"):
        return rasters.png_arrays(path)
    if is_hdf5(path):
        return hdf5_arrays(path, stack, from_matlab=head.startswith(b"MATLAB"))
    if matlab.is_matlab(head):
        return matlab.matlab_arrays(path)
    return text.text_arrays(path)


def _decompressed(path: Path, stack: ExitStack) -> Path:
    """bz2 declares no size, so the limit is checked as it unpacks. Temporary folders are often in memory."""
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
    with bz2.open(path) as source, plain.open("wb") as target:
        while block := source.read(2**24):
            target.write(block)
            check_memory(2 * target.tell(), f"Unpacking just the start of {path}")
    return plain
