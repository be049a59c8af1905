"""HDF5, and which of a file's data sets is meant: by the conventions of CXI, NeXus and detectors' master files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .hdf5_holes import check_whole
from .hdf5_values import dataset_array, holds_matlab_object, matlab_array, text_attribute, text_attributes, unit_given
from .stored import Array, FileProblem, Stored, joined

# Where the CXI standard puts the measurements, and their mask.
_CXI_DATA = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data")
_CXI_MASK = "entry_1/instrument_1/detector_1/mask"
_NEXUS_DATA = "entry/data/data"
# Two of CXI's bits are no fault: "has signal" and "inside the support". In NeXus, the upper half are mere tags.
_CXI_FAULTS, _NEXUS_FAULTS = ~(0x1000 | 0x10000), 0xFFFF
# How detectors name the parts of a master file, counting from 0 or 1.
_DETECTOR_PART = re.compile(r"\bdata_\d{6}$")
_PART = re.compile(r"(.*[^\d_])_?(\d{3,})|((?:.*/)?data)_?(\d+)")


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def hdf5_arrays(path: Path, stack: ExitStack, from_matlab: bool) -> dict[str, Stored]:
    import h5py

    # Importing it registers bitshuffle, LZ4, Blosc, Zstandard and other filters.
    import hdf5plugin  # noqa: F401

    file = stack.enter_context(h5py.File(path, "r"))
    arrays = dict(_walk(file, "", from_matlab, set()))
    if from_matlab:
        return arrays
    series = _numbered_series(file, arrays)
    arrays = series | arrays
    usual = [name for name in arrays if name == _NEXUS_DATA or (name in series and name.split("/")[-1] == "data")]
    main = _cxi_data(arrays) or _nexus_signal(file, arrays) or (usual[0] if len(usual) == 1 else None)
    if main is None:
        return arrays
    # NeXus can name only one data set, so some master files name their first part.
    main = stem if (stem := _DETECTOR_PART.sub("data", main)) in series else main
    if main not in arrays:
        arrays[main] = broken_above(main, arrays) or _missing(f"its default signal, {main}, is not a numeric array.")
    arrays |= {name: _with_its_mask(name, arrays) for name in (main, *_CXI_DATA) if name in arrays}
    return {name: replace(stored, candidate=name == main) for name, stored in arrays.items()}


def _walk(group: Any, prefix: str, from_matlab: bool, seen: set[Any]) -> Iterator[tuple[str, Stored]]:
    """Follows links, unlike h5py's own walk. A second name for a data set is not a second candidate."""
    seen.add(group.id)
    for key in group:
        item, name = _linked(group, key), prefix + key
        if item is None:
            link = group.get(key, getlink=True)
            target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            yield name, _missing(f"{name} is a link to {target}, which is missing. Restore it, or name another array.")
        elif key in ("#refs#", "#subsystem#") or (from_matlab and holds_matlab_object(item)):
            continue
        elif hasattr(item, "keys") and not (from_matlab and "MATLAB_sparse" in item.attrs):
            if item.id not in seen:
                yield from _walk(item, name + "/", from_matlab, seen)
        elif stored := (matlab_array(item) if from_matlab else dataset_array(item)):
            verify = None if from_matlab else partial(_examined, item, group)
            yield name, replace(stored, candidate=item.id not in seen, verify=verify)
            seen.add(item.id)


def _examined(dataset: Any, group: Any, stored: Stored) -> Stored:
    return replace(check_whole(dataset, stored), unit=unit_given(dataset, group), notes=text_attributes(dataset))


def _linked(group: Any, key: str) -> Any:
    try:
        return group.get(key)
    except (RuntimeError, OSError):
        # Links that go round in a circle, or lead to a file that is not HDF5.
        return None


def _missing(problem: str) -> Stored:
    def refuse(*_: object) -> Any:
        raise FileProblem(problem)

    return Stored((), np.dtype(float), refuse, verify=refuse, is_missing=True)


def broken_above(name: str, arrays: dict[str, Stored]) -> Stored | None:
    return next((one for key, one in arrays.items() if one.is_missing and f"{name}/".startswith(f"{key}/")), None)


def _numbered_series(file: Any, arrays: dict[str, Stored]) -> dict[str, Stored]:
    """data_000001, data_000002, … as one array named data, if they are links to other files or NeXus's own parts."""
    numbered: dict[str, dict[int, str]] = defaultdict(dict)
    for name in arrays:
        found = _PART.fullmatch(name)
        if found and (hasattr(file.get(name, getlink=True), "filename") or _DETECTOR_PART.search(name)):
            numbered[found[1] or found[3]][int(found[2] or found[4])] = name
    series = {}
    for stem, names in numbered.items():
        parts = {names[number]: arrays[names[number]] for number in sorted(names)}
        first = min(*names, 1) if _DETECTOR_PART.search(next(iter(parts))) else min(names)
        if lost := sorted(set(range(first, min(max(names), first + len(names)) + 1)) - set(names)):
            series[stem] = _missing(f"part {lost[0]} of {stem} is missing. Restore it, or name one part.")
        elif broken := next((part for part in parts.values() if part.is_missing), None):
            series[stem] = broken
        else:
            try:
                series[stem] = joined(parts, on_a_new_axis=all(len(part.shape) < 3 for part in parts.values()))
            except FileProblem as problem:
                series[stem] = _missing(str(problem))
    return series


def _cxi_data(arrays: dict[str, Stored]) -> str | None:
    return next((name for name in _CXI_DATA if name in arrays or broken_above(name, arrays)), None)


def _nexus_signal(file: Any, arrays: dict[str, Stored]) -> str | None:
    """That of the default group. Where no default is named, that of the only group with a signal."""
    place, visited = "", set()
    while (group := _linked(file, place or "/")) is not None and place not in visited:
        visited.add(place)
        if not (default := text_attribute(group, "default")):
            break
        place = (default if default.startswith("/") else f"{place}/{default}").strip("/")
    if place and not hasattr(group, "keys"):
        return place
    signals = set()
    for folder in {name.rpartition("/")[0] for name in arrays if not place or name.startswith(f"{place}/")} | {place}:
        holder = file[folder or "/"]
        is_plot = text_attribute(holder, "NX_class") == "NXdata" or (place and folder == place)
        # Files from before 2014 mark the data set itself.
        marked = (key for key in holder if (item := _linked(holder, key)) and text_attribute(item, "signal") == "1")
        if is_plot and (signal := text_attribute(holder, "signal") or next(marked, None)):
            signals.add((signal if signal.startswith("/") else f"{folder}/{signal}").strip("/"))
    return signals.pop() if len(signals) == 1 else None


def _with_its_mask(main: str, arrays: dict[str, Stored]) -> Stored:
    stored = arrays[main]
    if main in _CXI_DATA:
        names, faults = [name for name in (f"{main[:-4]}mask", _CXI_MASK) if name in arrays], _CXI_FAULTS
    else:
        entry, faults = main.partition("/")[0], _NEXUS_FAULTS
        names = [name for name in arrays if name.startswith(f"{entry}/") and name.endswith("/pixel_mask")]
        # An entry may have several detectors.
        names = [name for name in names if arrays[name].candidate and arrays[name].shape[-2:] == stored.shape[-2:]]
        names = names if len(names) == 1 else []

    def bad_pixels() -> Array:
        return (arrays[names[0]].verified().load().astype(np.int64) & faults) != 0

    return replace(stored, masks=(bad_pixels,)) if names else stored
