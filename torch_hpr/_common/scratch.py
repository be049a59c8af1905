"""Hidden files for work in progress. Those that a killed process leaves are deleted by the next to write there."""

import os
import platform
import re
import secrets
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .locks import locked

# Eight digits for the machine, and eight by chance.
_NAME = re.compile(r"\.partial-([0-9a-f]{8})[0-9a-f]{8}(\.[^.]*)?")
_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
# In seconds. A lock may not show on another machine, so its files must also have lain untouched for this long.
_IDLE = 600
# A folder is listed again only after this many times as long as that took, so that writing many files stays fast.
_PAUSE = 20
# In seconds. A listing that is quicker than this is simply made every time.
_QUICK = 0.002

_in_use: set[Path] = set()
_next_sweep: dict[Path, float] = {}


def is_scratch(path: Path) -> bool:
    return path in _in_use


@contextmanager
def scratch_file(folder: Path, suffix: str) -> Iterator[Path]:
    """An empty file, which is deleted at the end unless it was renamed."""
    _sweep(folder)
    path = folder / f".partial-{_MACHINE}{secrets.token_hex(4)}{suffix}"
    _in_use.add(path)
    try:
        with _locked_against_sweeps(path):
            yield path
    finally:
        _in_use.discard(path)
        _delete(path)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private one among the system's temporary files. It lasts as long as the scratch file that it is named after."""
    with scratch_file(Path(tempfile.gettempdir()), "") as guard:
        _folder_of(guard).mkdir(0o700)
        yield _folder_of(guard)


@contextmanager
def _locked_against_sweeps(path: Path) -> Iterator[None]:
    """A sweep may meet the file between its making and its locking. It then deletes it, and it is made again."""
    with ExitStack() as stack:
        while True:
            with suppress(BlockingIOError):
                stack.enter_context(locked(path))
                break
        yield


def _sweep(folder: Path) -> None:
    if time.monotonic() < _next_sweep.get(folder, 0):
        return
    begun, names = time.thread_time(), []
    with suppress(OSError):
        names = [found for name in os.listdir(folder) if (found := _NAME.fullmatch(name))]
    if (taken := time.thread_time() - begun) > _QUICK:
        _next_sweep[folder] = time.monotonic() + _PAUSE * taken
    for name in names:
        path = folder / name[0]
        if path in _in_use or path.is_symlink():
            continue
        with suppress(OSError), locked(path, create=False) as has_locks:
            if (has_locks and name[1] == _MACHINE) or time.time() - path.stat().st_mtime > _IDLE:
                _delete(path)


def _folder_of(guard: Path) -> Path:
    return guard.with_name(f"{guard.name}-folder")


def _delete(path: Path) -> None:
    if not path.suffix:
        shutil.rmtree(_folder_of(path), ignore_errors=True)
    with suppress(OSError):
        path.unlink()
