"""Reconstructing a stack of frames from a file, a batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from .._common import check_memory
from ..io import Detector, Layout, Stored
from ..operators import Operator
from ..verdict import Solution, Status
from .methods import Method, solve_with

# A default batch holds about this many measurements, which keeps a CPU's caches and a GPU's cores in use.
_BATCH_MEASUREMENTS = {"cpu": 2**20, "other": 2**24}
# Complex copies of a batch's measurements and of its signals that the work may need.
_COPIES = 12, 30


@dataclass(frozen=True)
class FrameReport:
    frame: int
    trusted: bool
    status: str
    misfit: float
    outlier_share: float
    background: float
    iterations: int


def choose_batch_size(op: Operator, layout: Layout, stored: Stored, wanted: int | None) -> int:
    """The entries of the first batch axis to take at once. Refuses a batch that would not fit in memory."""
    readings, entries = math.prod(op.measurement_shape), math.prod(op.signal_shape)
    default = _BATCH_MEASUREMENTS["cpu" if op.device.type == "cpu" else "other"] // readings
    inner = math.prod(layout.frames[1:])
    size = max(1, min((wanted or default) // inner, layout.frames[0] if layout.frames else 1))
    double = op.dtype.to_real() == torch.float64 or (stored.dtype.kind == "f" and stored.dtype.itemsize > 4)
    needed = size * inner * (_COPIES[0] * readings + _COPIES[1] * entries) * (16 if double else 8)
    check_memory(
        needed, f"A batch of {size * inner} x {op.measurement_shape} readings, for signals of {op.signal_shape},"
    )
    return size


def reconstruct_batches(
    stored: Stored,
    label: str,
    layout: Layout,
    detector: Detector,
    op: Operator,
    method: Method,
    size: int,
    progress: bool,
) -> Iterator[Solution]:
    if stored.load_part is None:
        stored = Stored.of(stored.read(label))
    for start in range(0, layout.frames[0] if layout.frames else 1, size):
        b, valid = detector.convert(layout.read(stored, label, start, start + size))
        yield solve_with(method, b.to(op.device), op, valid, progress)


def frame_reports(solution: Solution, first: int) -> list[FrameReport]:
    shares = solution.outliers.flatten(1).count_nonzero(1) / solution.outliers[0].numel()
    columns = solution.trusted, solution.status, solution.misfit, shares, solution.background, solution.iterations
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        FrameReport(frame, trusted, Status(status).name, *figures)
        for frame, (trusted, status, *figures) in enumerate(rows, first)
    ]
