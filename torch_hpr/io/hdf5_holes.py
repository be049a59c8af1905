"""HDF5 reads what is missing as a fill value, and says nothing. These checks find the holes first."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Array, FileProblem, Stored

# Virtual data sets may be made of others, and so could be made of themselves.
_DEEPEST = 8


def check_whole(dataset: Any, stored: Stored) -> Stored:
    """`stored`, with the files that hold its values, and with the gaps between a detector's modules as a mask."""
    stored = replace(stored, parts=(*stored.parts, *_files_behind(dataset, _DEEPEST)))
    gaps = _unmapped_pixels(dataset) if dataset.is_virtual else None
    return stored if gaps is None else replace(stored, masks=(*stored.masks, lambda: gaps))


def _files_behind(dataset: Any, depth: int) -> list[Path]:
    files = [Path(dataset.file.filename)]
    if not depth:
        raise FileProblem(f"the virtual data set {dataset.name} is made of itself.")
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            files += _files_of_source(dataset, source, depth)
    elif dataset.external:
        files += _raw_files(dataset)
    elif (frame := _first_unwritten_frame(dataset)) is not None:
        raise FileProblem(
            f"frame {frame} of {dataset.name} in {files[0].name} was never written, as when a recording is cut short. "
            "Save the frames that exist as a data set of their own."
        )
    return files


def _files_of_source(dataset: Any, source: Any, depth: int) -> list[Path]:
    import h5py

    if "%b" in source.file_name + source.dset_name:
        # A pattern of names, which HDF5 follows for as long as it finds them.
        return []
    own, name = Path(dataset.file.filename), source.file_name.replace("%%", "%")
    whole = f"{dataset.name} is made of {own.name if name == '.' else name}:{source.dset_name}"
    path = own if name == "." else _found(name, own)
    if path is None or not h5py.is_hdf5(path):
        raise FileProblem(f"{whole}, but that file is missing or damaged. Put it beside {own.name}.")
    with h5py.File(path, "r") as file:
        part = file.get(source.dset_name)
        if not isinstance(part, h5py.Dataset):
            raise FileProblem(f"{whole}, but that file has no such data set. Restore it.")
        if _is_too_small(part, source):
            raise FileProblem(f"{whole}, but that has only the shape {part.shape}. Restore the rest.")
        return _files_behind(part, depth - 1)


def _found(name: str, owner: Path) -> Path | None:
    """Where HDF5 looks, in its order."""
    path, folder = Path(name), owner.parent
    relative = path.name if path.is_absolute() else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), folder, Path(), owner.resolve().parent]
    places = [path] * path.is_absolute() + [Path(prefix, relative) for prefix in folders]
    return next((place for place in places if place.is_file()), None)


def _is_too_small(part: Any, source: Any) -> bool:
    from h5py import h5s

    if _is_unlimited(source.vspace):
        return False
    if source.src_space.get_select_type() == h5s.SEL_ALL:
        return bool(part.size < source.vspace.get_select_npoints())
    _, last = source.src_space.get_select_bounds()
    return len(last) != part.ndim or any(index >= size for index, size in zip(last, part.shape, strict=True))


def _is_unlimited(space: Any) -> bool:
    from h5py import h5s

    is_regular = space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return bool(is_regular and any(h5s.UNLIMITED in numbers for numbers in space.get_regular_hyperslab()))


def _unmapped_pixels(dataset: Any) -> Array | None:
    """Those between the modules of a detector, which no frame has. Any other hole is refused."""
    spaces = [source.vspace for source in dataset.virtual_sources()]
    if any(map(_is_unlimited, spaces)) or sum(space.get_select_npoints() for space in spaces) >= dataset.size:
        return None
    if dataset.ndim > 2:
        frames = np.zeros(dataset.shape[-2:], np.int64)
        for space in spaces:
            (*_, top, left), (*_, bottom, right) = space.get_select_bounds()
            module = frames[top : bottom + 1, left : right + 1]
            module += space.get_select_npoints() // module.size
        reaches_the_edges = all(edge.any() for edge in (frames[0], frames[-1], frames[:, 0], frames[:, -1]))
        if reaches_the_edges and np.isin(frames, (0, math.prod(dataset.shape[:-2]))).all():
            return np.asarray(frames == 0)
    raise FileProblem(f"part of the virtual data set {dataset.name} has no source. Build it again, from all its parts.")


def _raw_files(dataset: Any) -> list[Path]:
    needed, paths = dataset.nbytes, []
    for name, offset, size in dataset.external:
        paths.append(path := Path(name))
        if needed > 0 and (not path.is_file() or path.stat().st_size < offset + min(size, needed)):
            raise FileProblem(f"{dataset.name} is stored in {name}, which is missing or truncated. Restore it.")
        needed -= size
    return paths


def _first_unwritten_frame(dataset: Any) -> int | None:
    """Only for stacks: a mask or a matrix may well leave its zeros unwritten."""
    if dataset.ndim < 3 or not dataset.size:
        return None
    if dataset.chunks is None:
        return None if dataset.id.get_storage_size() else 0
    grid = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() == math.prod(grid):
        return None
    written: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset[0]))
    return next((frame for frame in range(0, len(dataset), dataset.chunks[0]) if frame not in written), None)
