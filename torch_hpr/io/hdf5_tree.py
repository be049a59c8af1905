"""Opening an HDF5 file, and finding every group and data set in it by each of its names."""

import errno
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .stored import FileProblem

# A group is entered under so many of its names. Links to links could otherwise multiply without bound.
_MOST_NAMES = 4
# In bytes. A longer text is no name or unit.
_LONGEST_TEXT = 4096


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path) -> Any:
    """A writer marks its file while it has it open, and the mark stays if it never closes it."""
    import h5py

    # Importing it registers bitshuffle, LZ4, Blosc, Zstandard and other filters.
    import hdf5plugin  # noqa: F401

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EWOULDBLOCK):
            raise FileProblem(
                f"another program has {path.name} open for writing. Close it there, or wait until it has finished."
            ) from error
        if "lock" in str(error).replace("block", ""):
            # Some network file systems have no locks.
            return h5py.File(path, "r", locking=False)
        if "already open" not in str(error):
            raise
    try:
        return h5py.File(path, "r", swmr=True)
    except OSError as error:
        raise left_open(path) from error


def left_open(path: Path) -> FileProblem:
    return FileProblem(
        f"{path.name} is still open for writing, or its writer did not close it. "
        "If that program has ended, clear the mark with h5clear -s --increment."
    )


def as_text(value: object) -> str:
    """UTF-8, or else Windows's code page. h5py keeps the bytes that it cannot decode as surrogates."""
    raw = bytes(value) if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def text_attribute(item: Any, name: str) -> str:
    return as_text(next(iter(np.ravel(item.attrs.get(name, ""))), "")) if _has_value(item, name) else ""


def _has_value(item: Any, name: str) -> bool:
    return name in item.attrs and item.attrs.get_id(name).shape is not None


def text_of(dataset: Any) -> str:
    """Empty unless it is a data set of one short text."""
    from h5py import h5t

    is_one = getattr(dataset, "size", 0) == 1 and dataset.id.get_type().get_class() == h5t.STRING
    is_text = is_one and dataset.nbytes <= _LONGEST_TEXT
    return as_text(np.ravel(dataset[()])[0]).strip() if is_text else ""


def parent(name: str) -> str:
    return name.rpartition("/")[0]


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def inside(group: str, key: str) -> str:
    """`key` may be a path, from the root if it starts with a slash."""
    return (key if key.startswith("/") else f"{group}/{key}").strip("/")


def is_group(item: Any) -> bool:
    return hasattr(item, "keys")


class Tree:
    """It follows links, unlike h5py's own walk. The root is named "".

    Attributes:
        items: The groups and data sets.
        broken: Why a link leads nowhere, by its name.
        external: The names that are links to other files.
    """

    def __init__(self, path: Path, stack: ExitStack, is_closed: Callable[[str, Any], bool] | None = None):
        """Groups for which `is_closed` holds, given their name, are not entered."""
        self.items: dict[str, Any] = {}
        self.broken: dict[str, str] = {}
        self.external: set[str] = set()
        self._names: dict[Any, list[str]] = defaultdict(list)
        self._children: dict[str, list[str]] = defaultdict(list)
        self._stack, self._is_closed = stack, is_closed
        self._add("", stack.enter_context(open_hdf5(path))["/"], ())

    def names_of(self, name: str) -> list[str]:
        """All that the same item has, in the order of the walk."""
        return self._names[self.items[name].id] if name in self.items else [name]

    def children(self, group: str) -> list[str]:
        """With the broken links."""
        return self._children.get(group, [])

    def kind(self, name: str) -> str:
        """Its class in NeXus."""
        return text_attribute(self.items[name], "NX_class") if name in self.items else ""

    def text(self, name: str) -> str:
        return text_of(self.items.get(name))

    def _add(self, name: str, item: Any, above: tuple[Any, ...]) -> None:
        from h5py import h5l

        self.items[name] = item
        self._names[item.id].append(name)
        if not is_group(item) or item.id in above or len(self._names[item.id]) > _MOST_NAMES:
            return
        if name and self._is_closed and self._is_closed(name, item):
            return
        for key in item:
            child, raw = inside(name, as_text(key)), key if isinstance(key, bytes) else key.encode()
            self._children[name].append(child)
            if item.id.links.get_info(raw).type == h5l.TYPE_EXTERNAL:
                self.external.add(child)
            try:
                found = self._followed(item, raw, child)
            except FileProblem as problem:
                self.broken[child] = str(problem)
            else:
                self._add(child, found, (*above, item.id))

    def _followed(self, group: Any, key: bytes, name: str) -> Any:
        try:
            return group[key]
        # Links may also go round in a circle, or lead to a file that is not HDF5.
        except (KeyError, RuntimeError, OSError, UnicodeDecodeError):
            target = group.id.links.get_val(key)
        if name in self.external:
            # HDF5 calls a file missing if its writer left it open.
            path = Path(group.file.filename).parent / os.fsdecode(target[0])
            try:
                if path.is_file() and is_hdf5(path):
                    return self._stack.enter_context(open_hdf5(path))[target[1]]
            except (KeyError, RuntimeError, OSError, UnicodeDecodeError):
                pass
        where = ":".join(map(as_text, target)) if name in self.external else as_text(target)
        raise FileProblem(f"{name} is a link to {where}, which is missing. Restore it, or name another array.")
