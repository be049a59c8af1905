"""The data module for what an instrument has measured."""

import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from os import PathLike
from typing import Any

import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._common import as_tensor, check_count, with_precision
from ..io import open_array
from ..operators import Operator, OperatorLike, as_operator
from .batch import Batch, endless_loader, fingerprint, for_a_batch, is_learned
from .chance import seeded
from .losses import held_out, inlier_weights, misfits
from .samples import samples_of
from .sources import hold_out

# So many pairs are compared with each other before training.
_COMPARED = 8
# Rounds of reweighted least squares for the factor between their intensities.
_ROUNDS = 8
# A factor within this of 1 may come from a background or from outliers, and is left alone.
_SAME_UNITS = 1.3
# Readings that x fits this many times worse than a constant does are not its own.
_UNRELATED = 1.1


class MeasuredDataModule(LightningDataModule):
    """Batches (b, op, x, valid) of measurements, read as they are needed. Every tenth sample is kept for validation.

    Args:
        b: (samples, *op.measurement_shape): an array, a memory map, an HDF5 data set, a file (also "file:name") or a
            folder. Or a Dataset of b, of (b, x), or of dicts with "b" and perhaps "x" and "valid".
        op: What measured them. It may have masks or distances for each sample. Its parameters are trained too.
        x: (samples, *op.signal_shape), real or complex: the truth, if it is known. If its units are not those of b,
            all of it is multiplied by one factor.
        valid: True at the readings to use: for each sample, or broadcastable to one. NaN in b is never used.
        batch_size: Samples in a step, on each device.
        steps_per_epoch: Steps between validations. Default: one pass over the samples.
        validation_steps: The most batches in a validation. Default: all.
        seed: For the order of the samples.
        num_workers: Processes that read batches.

    Raises:
        ValueError: If b, x or `valid` does not match the operator.
    """

    def __init__(
        self,
        b: Any,
        op: OperatorLike,
        x: Any = None,
        valid: Any = None,
        batch_size: int = 8,
        steps_per_epoch: int | None = None,
        validation_steps: int | None = None,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        counts = {"batch_size": batch_size, "steps_per_epoch": steps_per_epoch, "validation_steps": validation_steps}
        for name, count in counts.items():
            check_count(name, 1 if count is None else count)
        check_count("seed", seed, 0)
        self.operator = op if isinstance(op, Operator) else as_operator(op)
        self._samples = _Samples(b, self.operator, x, valid)
        self._training, self._validation = hold_out(range(len(self._samples)))
        self._batch_size, self._seed = min(batch_size, len(self._training)), seed
        self._steps, self._validation_steps = steps_per_epoch, validation_steps
        # A worker's copy of the operator would not learn.
        self._num_workers = 0 if is_learned(self.operator) else num_workers

    def train_dataloader(self) -> DataLoader[Batch]:
        ranks = self.trainer.world_size if self.trainer else 1
        steps = self._steps or math.ceil(len(self._training) / (self._batch_size * ranks))
        batches = partial(_Shuffled, self._samples, self._training, self._batch_size, self._seed)
        return endless_loader(batches, steps, self.trainer, self._num_workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        size, samples = self._batch_size, self._validation
        groups = [samples[first : first + size] for first in range(0, len(samples), size)][: self._validation_steps]
        return DataLoader(_Groups(self._samples, groups), batch_size=None, num_workers=self._num_workers)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self.val_dataloader()

    @property
    def is_complex(self) -> bool:
        """Whether there is a truth, and it has a phase."""
        x = self._samples.batch([0]).x
        return x is not None and x.is_complex()

    def state_dict(self) -> dict[str, Any]:
        """What makes two runs the same one."""
        count, digest = len(self._samples), hashlib.sha256()
        for values in self._samples.read(0) + self._samples.read(count - 1):
            digest.update(b"" if values is None else values.numpy().tobytes())
        return {
            "measurements": f"{count} samples {digest.hexdigest()[:12]}",
            "operator": fingerprint(self.operator),
            "batch_size": self._batch_size,
            "seed": self._seed,
        }


class _Samples:
    def __init__(self, b: Any, op: Operator, x: Any, valid: Any) -> None:
        self._op, self._factor = op, 1.0
        is_array = isinstance(b, str | PathLike) or hasattr(b, "shape")
        self._b = samples_of(b, op.measurement_shape, "b") if is_array else b
        if not hasattr(self._b, "__len__") or not len(self._b):
            raise ValueError("b must hold at least one sample, and a Dataset must have a length.")
        self._x = None if x is None else samples_of(x, op.signal_shape, "x")
        self._valid = None if valid is None else _valid_samples(valid, op.measurement_shape)
        counts = {
            "x": None if self._x is None else len(self._x),
            "valid": None if self._valid is None or len(self._valid) == 1 else len(self._valid),
            "op": None if op._batch_size == 1 else op._batch_size,
        }
        for name, count in counts.items():
            if count not in (None, len(self)):
                raise ValueError(f"b holds {len(self)} samples, but {name} holds {count}.")
        first = self.batch(range(min(len(self), _COMPARED)))
        if first.x is not None:
            self._factor = _factor_on_the_truth(first)

    def __len__(self) -> int:
        return len(self._b)

    def batch(self, indices: Sequence[int]) -> Batch:
        bs, xs, valids = zip(*map(self.read, indices), strict=True)
        if len({x is None for x in xs}) > 1:
            raise ValueError("Some samples have an x and some have none. Give it for all, or for none.")
        op = self._op
        if op._batch_size:
            op = op._select(torch.tensor(indices, device=op.device) % op._batch_size)
        valid = torch.stack(valids)
        x = None if xs[0] is None else torch.stack(xs) * self._factor
        return Batch(
            torch.stack(bs), op if is_learned(self._op) else for_a_batch(op), x, None if valid.all() else valid
        )

    def read(self, index: int) -> tuple[Tensor, Tensor | None, Tensor]:
        """b, x and valid, checked, on the CPU and in single precision."""
        parts = _named(self._b[index])
        if self._x is not None:
            parts["x"] = self._x[index]
        b, x = self._checked(parts["b"], "b", index), parts.get("x")
        if b.is_complex():
            raise ValueError("b is complex, but intensities are real. If b is the field Ax, pass b.abs() ** 2.")
        valid = b.isfinite()
        for mask in (parts.get("valid"), None if self._valid is None else self._valid[index % len(self._valid)]):
            valid = valid if mask is None else valid & _as_mask(mask, b.shape)
        if not (valid & (b > 0)).any():
            raise ValueError(f"Sample {index} has no reading that is valid and positive. Remove it, or check valid.")
        if x is not None and not ((x := self._checked(x, "x", index)).isfinite().all() and x.any()):
            raise ValueError(f"The x of sample {index} is all zero, or holds NaN or infinity. Remove that sample.")
        return torch.where(valid, b, 0), x, valid

    def _checked(self, values: Any, name: str, index: int) -> Tensor:
        shape = self._op.measurement_shape if name == "b" else self._op.signal_shape
        values = with_precision(as_tensor(values, name).detach().cpu(), torch.float32)
        if values.shape not in (shape, (1, *shape)):
            raise ValueError(f"The {name} of sample {index} has shape {tuple(values.shape)}, but op needs {shape}.")
        return values.reshape(shape)


def _named(item: Any) -> dict[str, Any]:
    if isinstance(item, Mapping):
        if "b" not in item:
            raise ValueError(f"A sample that is a dict needs 'b', and may have 'x' and 'valid'. It has {list(item)}.")
        return dict(item)
    if isinstance(item, tuple | list) and not 1 <= len(item) <= 2:
        raise ValueError(f"A sample must be b, (b, x) or a dict, but it has {len(item)} parts.")
    return dict(zip(("b", "x"), item, strict=False)) if isinstance(item, tuple | list) else {"b": item}


def _valid_samples(valid: Any, shape: tuple[int, ...]) -> Any:
    """A mask for each sample, or one for all."""
    if isinstance(valid, str | PathLike):
        with open_array(valid, prefer="valid") as stored:
            if math.prod(stored.shape) > math.prod(shape):
                return samples_of(valid, shape, "valid")
            valid = stored.read(str(valid))
    valid = valid if hasattr(valid, "shape") else as_tensor(valid, "valid")
    return valid if len(valid.shape) > len(shape) else [valid[...]]


def _as_mask(mask: Any, shape: Sequence[int]) -> Tensor:
    mask = as_tensor(mask, "valid").cpu()
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("valid must be boolean, or hold only zeros and ones. Pass valid > 0.")
    try:
        return (mask != 0).expand(*shape)
    except RuntimeError:
        raise ValueError(f"valid has shape {tuple(mask.shape)}, but a sample of b has {tuple(shape)}.") from None


@torch.no_grad()
def _factor_on_the_truth(batch: Batch) -> float:
    """A network answers in the units of b, such as roots of counts, and a truth seldom has those."""
    assert batch.x is not None
    b, light = batch.b, batch.op.intensity(batch.x.to(batch.op.device)).cpu().float()
    valid = torch.ones_like(b, dtype=torch.bool) if batch.valid is None else batch.valid
    gain = b[b > 0].median() / light[b > 0].median()
    for _ in range(_ROUNDS):
        weights = inlier_weights(gain * light, b, valid)
        gain = (weights * b).sum() / (weights * light).sum()
    constant = ((weights * b).sum() / weights.sum()).expand_as(b)
    if not misfits(gain * light, b, valid).mean() < _UNRELATED * misfits(constant, b, valid).mean():
        warnings.warn(
            "The intensities that op gives for x do not resemble b. Check the order of the samples, the operator, and "
            "that far-field patterns have their zero frequency in the corner.",
            stacklevel=4,
        )
    if not 0 < gain < math.inf or 1 / _SAME_UNITS < gain < _SAME_UNITS:
        return 1.0
    rank_zero_info(f"Multiplying x by {float(gain.sqrt()):.4g}, to give it the units of b.")
    return float(gain.sqrt())


@dataclass(frozen=True)
class _Groups(Dataset[Batch]):
    samples: _Samples
    groups: Sequence[Sequence[int]]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Batch:
        return self.samples.batch(self.groups[index])


@dataclass(frozen=True)
class _Shuffled(Dataset[Batch]):
    """Pass after pass over some samples, each in a new order. A batch is a function of the seed and of its number."""

    samples: _Samples
    chosen: Sequence[int]
    size: int
    seed: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        places = (divmod(place, len(self.chosen)) for place in range(index * self.size, (index + 1) * self.size))
        batch = self.samples.batch([self.chosen[_order(len(self.chosen), self.seed, lap)[at]] for lap, at in places])
        if len(self.samples) > 1 or batch.x is not None:
            return batch
        # A lone sample must validate too, so training never sees the readings that score it.
        kept = ~held_out(batch.b.shape[1:]).expand_as(batch.b)
        return batch._replace(valid=kept if batch.valid is None else kept & batch.valid)


@lru_cache(maxsize=2)
def _order(count: int, seed: int, lap: int) -> list[int]:
    with seeded(seed, lap):
        return torch.randperm(count).tolist()
