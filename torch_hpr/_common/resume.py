"""Loops that an interrupted computation can go on in.

A computation is repeated from its start, and since it is deterministic, it meets the same loops in the same order.
Those that were finished give their saved result at once, and the one that was running goes on from its saved state.
A `Keeper` decides what is saved, and where. Without one, nothing is.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from .rows import Rows

# Tensors, numbers and lists of numbers, by name.
Values = dict[str, Any]
Record = TypeVar("Record", bound=Rows)


class Loop:
    """One that nobody keeps.

    Attributes:
        saved: What an earlier run offered last, or finished with. Its tensors are on the CPU.
    """

    saved: Values | None = None
    is_finished = False

    def offer(self, state: Callable[[], Values], misfit: Callable[[], float | None]) -> None:
        """Called between iterations, where the state is whole."""

    def finish(self, result: Callable[[], Values]) -> None:
        """Called at the end."""


# Takes the name of a stage, and a tensor that it starts from, which tells it from other loops of that name.
Keeper = Callable[[str, Tensor], AbstractContextManager[Loop]]

_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


@contextmanager
def kept_by(keeper: Keeper | None) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def resumable(stage: str, start: Tensor) -> AbstractContextManager[Loop]:
    keeper = None if torch.compiler.is_compiling() else _keeper.get()
    return nullcontext(Loop()) if keeper is None else _outermost(keeper, stage, start)


@contextmanager
def _outermost(keeper: Keeper, stage: str, start: Tensor) -> Iterator[Loop]:
    """Loops within a loop are part of its iterations."""
    with keeper(stage, start) as loop, kept_by(None):
        yield loop


def values_of(owner: object, prefix: str) -> Values:
    """Those among its attributes, also within records and dicts. What autograd tracks is work in progress."""
    values: Values = {}
    for name, value in (owner if isinstance(owner, Mapping) else vars(owner)).items():
        if isinstance(value, Rows | Mapping):
            values |= values_of(value, f"{prefix}{name}/")
        elif isinstance(value, torch.Generator):
            values[prefix + name] = value.get_state()
        elif isinstance(value, int | float) or (isinstance(value, Tensor) and not value.requires_grad):
            values[prefix + name] = value
    return values


def with_values(record: Record, saved: Values, prefix: str, device: torch.device) -> Record:
    """A copy with what `values_of` gave for a record of this kind."""
    changes: Values = {}
    for name, old in vars(record).items():
        if isinstance(old, Rows):
            changes[name] = with_values(old, saved, f"{prefix}{name}/", device)
        elif (new := saved.get(prefix + name)) is not None:
            changes[name] = new.to(getattr(old, "device", device)) if isinstance(new, Tensor) else new
    return record.but(**changes)


def restore_(owner: object, saved: Values, prefix: str, device: torch.device) -> None:
    """Likewise for an object that changes in place. Its tensors keep their memory, which others may share."""
    attributes: Any = owner if isinstance(owner, Mapping) else vars(owner)
    for name in {key.removeprefix(prefix).partition("/")[0] for key in saved if key.startswith(prefix)}:
        old, new = attributes.get(name), saved.get(prefix + name)
        if new is None:
            if old is not None:
                restore_(old, saved, f"{prefix}{name}/", device)
        elif isinstance(old, torch.Generator):
            old.set_state(new)
        elif not isinstance(new, Tensor):
            attributes[name] = old if old == new else new
        elif not (isinstance(old, Tensor) and (old.shape, old.dtype) == (new.shape, new.dtype)):
            attributes[name] = new.to(device)
        elif not old.cpu().equal(new):
            old.copy_(new)
