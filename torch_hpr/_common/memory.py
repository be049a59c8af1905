"""Refusing work that would not fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import torch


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


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has a class of its own for this. Other devices, and CUDA's libraries, say it in words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
    in_words = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    return in_words or isinstance(error, MemoryError | torch.OutOfMemoryError)
