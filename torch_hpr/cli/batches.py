"""Reconstructing a stack of frames from a file, a batch at a time."""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from .._common import available_bytes, check_memory, is_out_of_memory
from ..calibration import calibrate
from ..io import Array
from ..operators import Operator
from ..verdict import Solution, Status, uncertainty
from .data_flags import Recording
from .methods import Method, solve_with
from .refinement import Refinement, set_up_of

# A default batch holds about this many measurements, which keeps a CPU's caches and a GPU's cores in use.
_BATCH_MEASUREMENTS = {"cpu": 2**20, "other": 2**24}
# Complex copies of a batch's measurements and of its signals that the work may need.
_COPIES = 12, 30
# From this many readings, one draw of noise tells a frame's error, and more would take as long as its solve.
_SELF_AVERAGING = 2**20


@dataclass(frozen=True)
class FrameReport:
    frame: int
    trusted: bool
    status: str
    misfit: float
    outlier_share: float
    background: float
    iterations: int
    expected_error: float | None


class Batch(NamedTuple):
    """`refined` is the operator that a refinement found, and `ignored` counts the readings left out, by cause."""

    solution: Solution
    refined: Operator | None
    error: torch.Tensor
    deviation: torch.Tensor | None
    ignored: Counter[str]

    def results(self) -> Array:
        """x for each frame, or if there is more to keep, a record for each."""
        arrays = {"x": self.solution.x.numpy(force=True)}
        if self.deviation is not None:
            arrays["deviation"] = self.deviation.numpy(force=True)
        if self.refined is not None:
            arrays |= {name: tensor[None] for name, tensor in set_up_of(self.refined).items()}
        if len(arrays) == 1:
            return arrays["x"]
        fields = [(name, values.dtype, values.shape[1:]) for name, values in arrays.items()]
        return np.array(list(zip(*arrays.values(), strict=True)), fields)


def choose_batch_size(op: Operator, recording: Recording, wanted: int | None) -> int:
    """The frames to take at once: no more than fit in memory. Refuses if not even one does."""
    readings, entries = math.prod(op.measurement_shape), math.prod(op.signal_shape)
    default = _BATCH_MEASUREMENTS["cpu" if op.device.type == "cpu" else "other"] // readings
    dtype = recording.stored.dtype
    double = op.dtype.to_real() == torch.float64 or (dtype.kind == "f" and dtype.itemsize > 4)
    needed = (_COPIES[0] * readings + _COPIES[1] * entries) * (16 if double else 8)
    check_memory(needed, f"A frame of {op.measurement_shape} readings, for a signal of {op.signal_shape},")
    # Frames are read whole, however little of them is used.
    needed += 2 * math.prod(recording.layout.shape) * dtype.itemsize
    return max(1, min(wanted or default, math.prod(recording.layout.frames), available_bytes() // needed))


def stored_batches(recording: Recording, size: int, first: int = 0) -> Iterator[Array]:
    """The frames from `first` on, as the file has them."""
    layout = recording.layout
    inner = math.prod(layout.frames[1:])
    step = max(1, size // inner)
    for start in range(first // inner, layout.frames[0] if layout.frames else 1, step):
        frames = layout.read(recording.stored, recording.label, start, start + step)
        for place in range(max(0, first - start * inner), len(frames), size):
            yield frames[place : place + size]


def reconstruct_batches(
    recording: Recording,
    op: Operator,
    method: Method | Refinement,
    size: int,
    first: int = 0,
    progress: bool = False,
    deviation: bool = False,
) -> Iterator[Batch]:
    """The batches from frame `first` on. Their size is halved if memory runs out."""
    for frames in stored_batches(recording, size, first):
        while len(frames):
            b, valid, ignored = recording.detector.convert(frames[:size])
            if (found := _within_memory(method, b, op, valid, progress, deviation)) is not None:
                yield Batch(*found, ignored)
                frames = frames[size:]
            elif len(b) > 1:
                size = len(b) // 2
                print(f"The memory of {op.device} ran out. Going on with batches of {size}.", file=sys.stderr)
            else:
                cure = "Free some" if op.device.type == "cpu" else "Pass --device cpu"
                raise MemoryError(
                    f"One frame does not fit in the memory of {op.device}. {cure}, or use --crop or --bin."
                )


def _within_memory(
    method: Method | Refinement, b: torch.Tensor, op: Operator, valid: torch.Tensor | None, progress: bool, mapped: bool
) -> tuple[Solution, Operator | None, torch.Tensor, torch.Tensor | None] | None:
    """None if memory ran out. The failed attempt's tensors are freed on return, with the exception that held them."""
    if op.device.type == "mps":
        # Apple's GPUs have no float64.
        b = b.float()
    try:
        b = b.to(op.device)
        if isinstance(method, Refinement):
            refined, solution = calibrate(b, op, method.names, valid, method.domain, progress)
        else:
            refined, solution = None, solve_with(method, b, op, valid, progress)
        if not (mapped or solution.trusted.any()):
            return solution, refined, torch.full_like(solution.misfit, math.inf), None
        draws = {} if mapped or b[0].numel() < _SELF_AVERAGING else {"draws": 1}
        found = uncertainty(b, refined or op, solution, valid, **draws)
        return solution, refined, found.error, found.deviation if mapped else None
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
    return None


def frame_reports(batch: Batch, first: int) -> list[FrameReport]:
    """A frame that is not trusted has no expected error: noise is then not what is wrong with it."""
    solution = batch.solution
    shares = solution.outliers.flatten(1).count_nonzero(1) / solution.outliers[0].numel()
    pairs = zip(solution.trusted.tolist(), batch.error.tolist(), strict=True)
    errors = [error if trusted and math.isfinite(error) else None for trusted, error in pairs]
    columns = solution.trusted, solution.status, solution.misfit, shares, solution.background, solution.iterations
    rows = zip(*(column.tolist() for column in columns), errors, strict=True)
    return [
        FrameReport(frame, trusted, Status(status).name, *figures)
        for frame, (trusted, status, *figures) in enumerate(rows, first)
    ]
