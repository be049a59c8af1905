"""What a step is given, and what the data modules share."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

from lightning import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ..operators import Operator, as_operator


class Batch(NamedTuple):
    b: Tensor
    op: Operator
    x: Tensor | None = None
    valid: Tensor | None = None
    x0: Tensor | None = None

    @classmethod
    def of(cls, items: Sequence[Any]) -> Self:
        if (
            not isinstance(items, list | tuple)
            or not 2 <= len(items) <= len(cls._fields)
            or isinstance(items[1], Tensor)
        ):
            raise TypeError(
                "A batch must be (b, op), (b, op, x) or (b, op, x, valid). For (b, x), use MeasuredDataModule."
            )
        b, op, *rest = items
        return cls(b, op if isinstance(op, Operator) else as_operator(op), *rest)


def is_learned(op: nn.Module | None) -> bool:
    return op is not None and any(parameter.requires_grad for parameter in op.parameters())


def for_a_batch(op: Operator) -> Operator:
    """A copy, because Lightning moves a batch's operator to the device in place. One that is learned must be itself."""
    return op if is_learned(op) else copy.deepcopy(op).cpu()


def endless_loader(
    batches: Callable[[int], Dataset[Any]], steps: int, trainer: Trainer | None, workers: int
) -> DataLoader[Any]:
    """Epochs of `steps` batches on each rank. `batches` takes the length of an epoch over all ranks."""
    ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
    dataset = batches(steps * ranks)
    sampler = _NeverRepeating(dataset, ranks, rank, shuffle=False)
    sampler.trainer = trainer
    return _ResumingLoader(dataset, batch_size=None, sampler=sampler, num_workers=workers)


class _NeverRepeating(DistributedSampler[int]):
    """Numbers the batches on through the run and across the ranks, so a resumed run sees what it would have."""

    trainer: Any = None

    def __iter__(self) -> Iterator[int]:
        if self.trainer is None:
            taken = self.epoch * self.num_samples
        else:
            taken = self.trainer.fit_loop.epoch_loop.batch_progress.total.processed
        return (taken * self.num_replicas + index for index in super().__iter__())


class _ResumingLoader(DataLoader[Any]):
    """Its whole state is the trainer's count of steps, which Lightning restores. The two methods tell Lightning so."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # Lightning may ask for the iterator before it restores that count. A generator waits for the first batch.
        yield from super().__iter__()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def fingerprint(op: Operator) -> str:
    """Of all but what is learned."""
    digest = hashlib.sha256(op.extra_repr().encode())
    for tensor in op._tensors():
        if not tensor.requires_grad:
            digest.update(tensor.numpy(force=True).tobytes())
    return f"{type(op).__name__} {digest.hexdigest()[:12]}"
