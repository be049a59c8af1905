"""A progress bar whose library is loaded only when it is shown."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any


def progress_bar(shown: bool, title: str, unit: str) -> AbstractContextManager[Any]:
    """Gives the bar, or None."""
    if not shown:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=title, unit=f" {unit}")
