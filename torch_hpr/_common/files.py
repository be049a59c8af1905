"""Writing a file without ever leaving half of one."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .scratch import is_scratch, scratch_file

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    folder = _behind_links(path).parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        raise ValueError(f"The folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"The folder {folder} cannot be written to.")
    if not os.path.lexists(_behind_links(path)):
        return
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"The output would overwrite the input {path}. Choose another name.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. To replace it, pass --overwrite, or overwrite=True in Python.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, with the same extension, that takes the place of `path` in one step if the block succeeds.

    A symbolic link is followed, and the permissions are kept. A path that this function gave is passed through.
    """
    if is_scratch(path):
        yield path
        return
    with naming_write_faults(path), _beside(path) as partial:
        yield partial
        _make_durable(partial)
        _rename_over(partial, _behind_links(path))


@contextmanager
def new_outputs(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """As `replacing`, for files that the user named. They appear together, and replace none without `overwrite`."""
    with ExitStack() as stack:
        partials = []
        for path in paths:
            with naming_write_faults(path):
                partials.append(stack.enter_context(_beside(path)))
        with naming_write_faults(" and ".join(map(str, paths))):
            yield partials
            for partial in partials:
                _make_durable(partial)
        with ExitStack() as undo:
            for path, partial in zip(paths, partials, strict=True):
                with naming_write_faults(path):
                    _publish(partial, path, overwrite, undo)
            undo.pop_all()


class _WriteFault(OSError):
    def __str__(self) -> str:
        return str(self.strerror)


@contextmanager
def naming_write_faults(name: object) -> Iterator[None]:
    """The system's errors name no file, or a hidden one."""
    try:
        yield
    except (_WriteFault, FileExistsError, FileNotFoundError, PermissionError):
        raise
    except OSError as error:
        cure = " Free some room, or write to another disk." * (error.errno in _NO_ROOM)
        raise _WriteFault(error.errno, f"{name} could not be written: {error.strerror or error}.{cure}") from error


def _behind_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """In the same folder, since only a rename within one file system is a single step."""
    target = _behind_links(path)
    with scratch_file(target.parent, path.suffix) as partial:
        # What is private must not be readable by others while it is written.
        with suppress(OSError):
            partial.chmod(stat.S_IMODE(target.stat().st_mode) | stat.S_IRUSR | stat.S_IWUSR)
        yield partial


def _make_durable(path: Path) -> None:
    """What it replaces, or a run's record of its finished frames, is deleted next. A power cut must not lose both."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _make_name_durable(path: Path) -> None:
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _publish(partial: Path, path: Path, overwrite: bool, undo: ExitStack) -> None:
    target = _behind_links(path)
    if _took_free_name(partial, target):
        undo.callback(target.unlink)
        _make_name_durable(target)
    elif not overwrite or not target.is_file():
        raise FileExistsError(f"{path} appeared during the run, and was left alone. Move it away, or pass --overwrite.")
    elif target.stat().st_nlink > 1:
        _copy_into(partial, target)
    else:
        _rename_over(partial, target)


def _took_free_name(partial: Path, target: Path) -> bool:
    """A hard link fails if the name is taken, where a rename would replace it."""
    try:
        os.link(partial, target)
    except OSError:
        if os.path.lexists(target):
            return False
        # FAT and some network file systems have no hard links.
        partial.replace(target)
    return True


def _rename_over(partial: Path, target: Path) -> None:
    if target.exists():
        old = target.stat()
        for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(partial, owner, old.st_gid)
        # The permissions and access lists. It also copies the times, which are then set anew.
        with suppress(OSError):
            shutil.copystat(target, partial)
            os.utime(partial)
    partial.replace(target)
    _make_name_durable(target)


def _copy_into(partial: Path, target: Path) -> None:
    """A rename would leave the file's other names with the old content. What it grows by is written first."""
    with partial.open("rb") as new, target.open("r+b") as old:
        length = target.stat().st_size
        try:
            new.seek(length)
            with target.open("ab") as end:
                shutil.copyfileobj(new, end)
        except BaseException:
            old.truncate(length)
            raise
        new.seek(0)
        shutil.copyfileobj(new, old)
        old.truncate()
    _make_durable(target)
