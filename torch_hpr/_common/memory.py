"""Refusing work that would not fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

# Versions 2 and 1 of control groups, by what /proc calls them.
_LIMIT_FILES = {"": ("sys/fs/cgroup", "memory.max"), "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes")}


def available_bytes() -> int:
    import psutil

    return max(0, min([int(psutil.virtual_memory().available), *_limits()]))


def _limits(root: Path = Path("/")) -> Iterator[int]:
    """What this process's control groups have left: a container or a batch job may get less than the machine has."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in _LIMIT_FILES:
                continue
            mount, name = _LIMIT_FILES[controllers]
            for place in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    yield int((root / mount / place / name).read_text()) - _in_use(root / mount / place)


def _in_use(group: Path) -> int:
    """Without the cache of files, which gives way."""
    with suppress(OSError, ValueError):
        figures = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        return sum(int(figures.get(f"total_{name}", figures.get(name, 0))) for name in ("anon", "rss", "shmem"))
    return 0


def check_memory(needed: int, purpose: str) -> None:
    if needed > (available := available_bytes()):
        raise MemoryError(f"{purpose} needs {gigabytes(needed)} of memory, but {gigabytes(available)} is free.")


def gigabytes(size: int) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has a class of its own for this. Other devices, and CUDA's libraries, say it in words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
    in_words = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    return in_words or isinstance(error, MemoryError | torch.OutOfMemoryError)
