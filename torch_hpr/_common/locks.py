"""Locks on files, which the system releases when their process ends, however it ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_held: set[int] = set()


def _let_go_in_a_child() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent was killed."""
    for descriptor in _held:
        os.dup2(nothing := os.open(os.devnull, os.O_RDONLY), descriptor)
        os.close(nothing)
    _held.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go_in_a_child)


@contextmanager
def locked(path: Path, create: bool = True) -> Iterator[bool]:
    """Holds the lock of a file, or raises BlockingIOError. Gives False on a file system that has no locks."""
    while True:
        descriptor = os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o666)
        try:
            has_locks = _lock(descriptor)
            # The last holder may have deleted it in the meantime, and then this lock would keep no one out.
            if not has_locks or _is_named(descriptor, path):
                break
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    if not has_locks:
        # Windows neither renames nor deletes a file that is open.
        os.close(descriptor)
        yield False
        return
    _held.add(descriptor)
    try:
        yield True
    finally:
        _held.discard(descriptor)
        os.close(descriptor)


def _lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _is_named(descriptor: int, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False
