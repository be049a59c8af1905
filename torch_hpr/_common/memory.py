"""Refusing work that would not fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

# Versions 2 and 1 of control groups, by what /proc calls them.
_LIMIT_FILES = {"": ("sys/fs/cgroup", "memory.max"), "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes")}


def available_bytes() -> int:
    import psutil

    return min([int(psutil.virtual_memory().available), *_limits()])


def _limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's control groups: a container or a batch job may be allowed less than the machine has."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in _LIMIT_FILES:
                continue
            mount, name = _LIMIT_FILES[controllers]
            for place in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    yield int((root / mount / place / name).read_text())


def check_memory(needed: int, purpose: str) -> None:
    if needed > (available := available_bytes()):
        raise MemoryError(f"{purpose} needs {needed / 1e9:,.1f} GB of memory, but {available / 1e9:.1f} GB is free.")


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has a class of its own for this. Other devices, and CUDA's libraries, say it in words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
    in_words = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    return in_words or isinstance(error, MemoryError | torch.OutOfMemoryError)
