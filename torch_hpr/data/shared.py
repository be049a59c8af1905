"""Readings of which each rank holds some frames. Every statistic is summed over the ranks, so all take one path."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._common import Ranks
from ..operators import FrameIndex
from .readings import Block, Streamed, Sums


@dataclass(frozen=True)
class Shared(Streamed):
    """Its `spans` are this rank's blocks. A store holds this rank's part, and need not hold the others'.

    Attributes:
        count: The number of frames of all ranks.
        all_spans: The blocks of all ranks.
    """

    ranks: Ranks = field(default_factory=Ranks)
    count: int = 0
    all_spans: tuple[slice, ...] = ()

    @classmethod
    def of(cls, whole: Streamed, ranks: Ranks) -> Self:
        count, step = whole.spans[-1].stop, whole.spans[0].stop
        edges = [count * rank // ranks.size for rank in range(ranks.size + 1)]
        spans = [
            tuple(slice(first, min(first + step, stop)) for first in range(start, stop, step))
            for start, stop in pairwise(edges)
        ]
        return cls(
            whole.read, spans[ranks.rank], whole.shape, whole.home, ranks=ranks, count=count, all_spans=sum(spans, ())
        )

    @property
    def own(self) -> range:
        return self.ranks.share(self.count)

    def own_frames(self, index: FrameIndex) -> Block:
        """Some of this rank's, without a word to the others."""
        return super().frames(index)

    def own_blocks(self) -> Iterator[Block]:
        return map(self.own_frames, self.spans)

    def blocks(self) -> Iterator[Block]:
        """All of them, each sent by its rank. That is right for any use, and far slower than :meth:`total`."""
        return map(self.frames, self.all_spans)

    def frames(self, index: FrameIndex | None) -> Block:
        wanted = torch.arange(self.count, device="cpu")[slice(None) if index is None else _on_the_host(index)]
        is_own = (wanted >= self.own.start) & (wanted < self.own.stop)
        ours = wanted[is_own]
        if not len(ours):
            # It only lends its form.
            part = self.own_frames(slice(self.own.start, self.own.start + 1))
        else:
            part = self.own_frames(ours if isinstance(index, Tensor) else slice(int(ours[0]), int(ours[-1]) + 1))
        names = [name for name, value in vars(part).items() if isinstance(value, Tensor) and name != "index"]

        def in_place(values: Tensor) -> Tensor:
            all_frames = values.new_zeros(len(values), len(wanted), part.frame_size)
            if len(ours):
                all_frames[:, is_own.to(values.device)] = values.unflatten(1, (len(ours), -1))
            return all_frames.flatten(1)

        sums = self.summed([in_place(getattr(part, name)) for name in names])
        return part.but(index=index, **dict(zip(names, sums, strict=True)))

    def total(self, term: Callable[[Block], Sums]) -> Sums:
        own: Any = super().total(term)
        sums: Any = self.summed([own])[0] if isinstance(own, Tensor) else tuple(self.summed(list(own)))
        return sums

    def summed(self, tensors: list[Any]) -> list[Any]:
        return self.ranks.summed(tensors)

    def in_earlier_shares(self, term: Callable[[Block], Tensor]) -> Tensor | int:
        own = super().total(term)
        each = own.new_zeros(self.ranks.size, *own.shape)
        each[self.ranks.rank] = own
        return self.summed([each])[0][: self.ranks.rank].sum(0)

    def new_store(self, dtype: torch.dtype | None = None, rows: int | None = None) -> Tensor:
        if self.home.type != "cpu":
            return super().new_store(dtype, rows)
        shape, dtype = (rows or self.shape[0], self.shape[1]), dtype or torch.bool
        # NumPy's zeros take no memory until they are written, and so none in the other ranks' parts.
        return torch.from_numpy(np.zeros(math.prod(shape) * dtype.itemsize, np.uint8)).view(dtype).view(shape)


def _on_the_host(index: FrameIndex) -> FrameIndex:
    return index.cpu() if isinstance(index, Tensor) else index
