"""The processes of a torch.distributed group, and which readings they share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

# In bytes. Smaller tensors are packed into one message, since each message costs a round trip.
_SMALL = 2**18


class Ranks:
    """Every method that exchanges something must be called by all ranks, in the same order.

    Args:
        group: A process group, or None for this process alone.

    Attributes:
        exchanged: The bytes that this rank has put into sums, and `messages` how many sums those were.
    """

    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
            raise TypeError(
                f"group must be a process group that this process is in, such as torch.distributed.group.WORLD, "
                f"not {group!r}."
            )
        self.group, self.exchanged, self.messages = group, 0, 0
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())

    def share(self, count: int) -> range:
        """This rank's part of so many things. The parts are neighbours, in the order of the ranks."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def summed(self, tensors: Sequence[Tensor | None]) -> list[Any]:
        """Each added up over the ranks, in fresh memory. Booleans are joined by `or`, and None stays None."""
        sums: list[Any] = list(tensors)
        packs: dict[Any, list[int]] = {}
        for place, tensor in enumerate(tensors if self.size > 1 else ()):
            if tensor is not None:
                packs.setdefault((tensor.dtype, tensor.device) if tensor.nbytes < _SMALL else place, []).append(place)
        for places in packs.values():
            flat = self._sum(torch.cat([sums[place].detach().flatten() for place in places]))
            for place, part in zip(places, flat.split([sums[place].numel() for place in places]), strict=True):
                sums[place] = part.view(sums[place].shape)
        return sums

    def gathered(self, value: Value) -> list[Value]:
        """That of each rank, on all."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value, self.group)
        return values

    def on_the_first(self, value: Value) -> list[Value]:
        """That of each rank on the first, and none on the others."""
        values = [value] * self.size if self.rank == 0 else None
        if self.size > 1:
            torch.distributed.gather_object(value, values, group=self.group, group_dst=0)
        return values or []

    def of_the_first(self, value: Value) -> Value:
        values = [value]
        if self.size > 1:
            torch.distributed.broadcast_object_list(values, group=self.group, group_src=0)
        return values[0]

    def _sum(self, flat: Tensor) -> Tensor:
        # NCCL takes tensors on its GPU only, and gloo those of few other devices than the CPU.
        sent = flat.to("cpu" if "gloo" in torch.distributed.get_backend(self.group) else "cuda")
        operations = torch.distributed.ReduceOp
        if flat.dtype == torch.bool:
            torch.distributed.all_reduce(sent.view(torch.uint8), operations.MAX, self.group)
        else:
            torch.distributed.all_reduce(sent, operations.SUM, self.group)
        self.exchanged, self.messages = self.exchanged + flat.nbytes, self.messages + 1
        return sent.to(flat.device)


_shared: ContextVar[tuple[object, Ranks] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing(b: object, ranks: Ranks) -> Iterator[None]:
    """Within it, each rank reads only its share of the frames of this very b. No gradient passes between ranks."""
    token = _shared.set((b, ranks) if ranks.size > 1 else None)
    try:
        with torch.no_grad():
            yield
    finally:
        _shared.reset(token)


def ranks_sharing(b: object) -> Ranks | None:
    shared = None if torch.compiler.is_compiling() else _shared.get()
    return shared[1] if shared is not None and shared[0] is b else None
