"""b and `valid` as the caller keeps them: on any device or on disk, in their stored type."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._common import TensorLike, as_tensor, has_float64, holds_values, ranks_sharing, split_batch
from ..operators import FrameIndex, Operator, frame_blocks
from .detector import Detector
from .readings import Block, Readings, Streamed
from .shared import Shared


@dataclass(frozen=True)
class Source:
    """`b` and `valid` have the shape (*batch, *measurement), and are tensors or anything that slices as an array does.

    Attributes:
        drops_nonfinite: Whether NaN and infinity count as not valid, because they cannot be looked for and refused.
    """

    b: Any
    valid: Any
    batch_shape: tuple[int, ...]
    detector: Detector
    precision: torch.dtype
    device: torch.device
    drops_nonfinite: bool

    @classmethod
    def of(cls, b: TensorLike, op: Operator, valid: TensorLike | None, may_wait: bool) -> Self:
        stored = _sliceable(b, "b")
        dtype = _dtype_of(stored, "b")
        if dtype.is_complex:
            raise TypeError("b is complex, but intensities are real. If b is the field Ax, pass b.abs() ** 2.")
        if isinstance(b, Tensor) and b.device != op.device and (not b.is_cpu or op.device.type == "meta"):
            raise ValueError(f"b is on {stored.device}, but the operator is on {op.device}. Move one with .to(device).")
        batch_shape = split_batch("b", stored, op.measurement_shape, f"{type(op).__name__} gives")
        is_double = dtype == torch.float64 and has_float64(op.device)
        precision = op._precision_for(torch.float64 if is_double else torch.float32)
        readable = holds_values(b) if isinstance(b, Tensor) else op.device.type != "meta"
        readable = readable and (may_wait or op.device.type == "cpu")
        mask = None if valid is None else _read_valid(valid, tuple(stored.shape))
        return cls(stored, mask, batch_shape, Detector.of(op, dtype), precision, op.device, not readable)

    def readings(self, op: Operator, whole: bool) -> Readings:
        spans = [slice(None)] if whole else frame_blocks(op)
        shape = (math.prod(self.batch_shape), math.prod(op.measurement_shape))
        ranks = ranks_sharing(self.b)
        if ranks and not whole and shape[0] and ranks.size <= spans[-1].stop and op._frames() is not None:
            return Shared.of(Streamed(self.read, tuple(spans), shape, self.home), ranks)
        if len(spans) == 1 or not shape[0]:
            return self.read(None)
        return Streamed(self.read, tuple(spans), shape, self.home)

    @property
    def home(self) -> torch.device:
        """Where the caller keeps b."""
        return self.b.device if isinstance(self.b, Tensor) else torch.device("cpu")

    def read(self, index: FrameIndex | None) -> Block:
        """In the caller's units, less the detector's known background."""
        axis = len(self.batch_shape)
        b, valid = self.detector.corrected(_frames_of(self.b, axis, index, "b"), self.precision, self.device)
        if self.valid is not None:
            marked = _frames_of(self.valid, axis, index, "valid").to(self.device)
            valid = marked if valid is None else valid & marked
        if self.drops_nonfinite:
            valid = b.isfinite() if valid is None else valid & b.isfinite()
        shape, frame_size = (math.prod(self.batch_shape), math.prod(b.shape[axis:])), math.prod(b.shape[axis + 1 :])
        if valid is None:
            return Block(b.reshape(shape), None, frame_size, index)
        return Block(torch.where(valid, b, 0).reshape(shape), valid.reshape(shape).to(b.dtype), frame_size, index)


def broadcast(name: str, value: Tensor, shape: tuple[int, ...], target: str) -> Tensor:
    if value.ndim > len(shape) or any(m not in (1, n) for m, n in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to that of {target}, {shape}."
        )
    return value.expand(shape)


def _sliceable(value: Any, name: str) -> Any:
    """An array, a memory map or an HDF5 data set is left where it is."""
    if isinstance(value, Tensor):
        return value
    stored = isinstance(getattr(value, "dtype", None), np.dtype) and len(getattr(value, "shape", ())) > 1
    return value if stored and not isinstance(value, np.ma.MaskedArray) else as_tensor(value, name)


def _dtype_of(stored: Any, name: str) -> torch.dtype:
    return stored.dtype if isinstance(stored, Tensor) else as_tensor(np.empty(0, stored.dtype), name).dtype


def _read_valid(valid: TensorLike, shape: tuple[int, ...]) -> Any:
    mask = _sliceable(valid, "valid")
    if (dtype := _dtype_of(mask, "valid")) != torch.bool:
        raise TypeError(f"valid must be boolean, true where b can be used, but it is {dtype}.")
    return mask if tuple(mask.shape) == shape else broadcast("valid", _frames_of(mask, 0, None, "valid"), shape, "b")


def _frames_of(stored: Any, axis: int, index: FrameIndex | None, name: str) -> Tensor:
    batch: tuple[Any, ...] = (slice(None),) * axis
    if isinstance(stored, Tensor):
        if isinstance(index, Tensor):
            return stored[(*batch, index.to(stored.device))]
        return stored if index is None else stored[(*batch, index)]
    if isinstance(index, Tensor):
        # HDF5 takes no list of frames that is out of order.
        return as_tensor(np.concatenate([stored[(*batch, slice(j, j + 1))] for j in index.tolist()], axis), name)
    return as_tensor(stored[(*batch, index or slice(None))], name)
