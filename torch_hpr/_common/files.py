"""Writing a file without ever leaving half of one."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def check_output(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"The folder {path.parent} cannot be written to.")
    if not path.exists():
        return
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"The output would overwrite the input {path}. Choose another name.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. To replace it, pass --overwrite, or overwrite=True in Python.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, with the same extension, that takes the place of `path` if the block succeeds."""
    partial = path.with_name(f".partial-{secrets.token_hex(8)}{path.suffix}")
    try:
        yield partial
        # What it replaces, or a run's record of its finished frames, is deleted next. A power cut must not lose both.
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
