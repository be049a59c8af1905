"""Records whose tensors have one row a sample, so that work can go on with some samples only."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor


class Rows:
    """A mixin for frozen dataclasses. A tensor with a single row is shared by all samples."""

    def but(self, **changes: Any) -> Self:
        # Several times as fast as dataclasses.replace, and as strict about names.
        return type(self)(**{**vars(self), **changes})

    def take(self, rows: Tensor) -> Self:
        """The record of these samples."""
        changes: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Rows):
                changes[name] = value.take(rows)
            elif isinstance(value, Tensor) and len(value) > 1:
                changes[name] = value.index_select(0, rows)
        return self.but(**changes)

    def put(self, rows: Tensor, part: Self) -> Self:
        """A copy with these samples replaced. For records that hold full tensors only."""
        return self._combined(part, lambda old, new: old.index_copy(0, rows, new))

    def unless(self, condition: Tensor, other: Self) -> Self:
        """`other` for the samples where the (B, 1) condition holds. For records that hold full tensors only."""
        return self._combined(other, lambda old, new: torch.where(condition, new, old))

    def _combined(self, other: Self, combine: Callable[[Tensor, Tensor], Tensor]) -> Self:
        pairs = ((name, old, getattr(other, name)) for name, old in vars(self).items())
        return self.but(
            **{
                name: old._combined(new, combine) if isinstance(old, Rows) else combine(old, new)
                for name, old, new in pairs
            }
        )


Data = TypeVar("Data", bound=Rows)
State = TypeVar("State", bound=Rows)


def update_where(condition: Tensor, update: Callable[[Data, State], State], data: Data, state: State) -> State:
    """Apply `update` to the samples where the (B, 1) condition holds. The others cost nothing."""
    rows = condition[:, 0].nonzero()[:, 0]
    if len(rows) == len(condition):
        return update(data, state)
    return state.put(rows, update(data.take(rows), state.take(rows))) if len(rows) else state
