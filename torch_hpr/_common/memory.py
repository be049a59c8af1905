"""Refusing work that would not fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path


def available_bytes() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    # A container or a batch job may be allowed less than the machine has.
    with suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def check_memory(needed: int, purpose: str) -> None:
    if needed > (available := available_bytes()):
        raise MemoryError(f"{purpose} needs {needed / 1e9:,.1f} GB of memory, but {available / 1e9:.1f} GB is free.")
