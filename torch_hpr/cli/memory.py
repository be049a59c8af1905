"""The memory that a reconstruction needs, and so how many frames to take at once."""

import math
from pathlib import Path

import numpy as np
import torch

from .._common import available_bytes, check_memory, gigabytes
from ..operators import Operator, frame_blocks
from ..solver import HuberL12PR
from ..unrolled import UnrolledHPR
from .data_flags import Recording
from .methods import Method
from .ranks import on_this_machine
from .refinement import Refinement

# A default batch holds about this many readings, which keeps a CPU's caches and a GPU's cores in use.
_BATCH_READINGS = {"cpu": 2**20, "other": 2**24}
# Complex copies that a method may hold of the part of the field that it works on.
_FIELD_COPIES = 12
# The same for the signal, with room for the result and its error bars.
_SIGNAL_COPIES = 30
# The same as the first, where autograd differentiates the whole field to refine a set-up.
_DIFFERENTIATED_COPIES = 26
# Further copies of the signal, for the features of a convolutional network.
_FEATURE_COPIES = 30
# The same for the searches on one far-field pattern, which run side by side.
_SEARCH_COPIES = 120
# Real values a reading that the solver, calibration and the verdict may keep while they work in blocks.
_KEPT_A_READING = 4
# As measured with a frame: the allocator keeps up to so many times the memory that is in use,
_RETAINED_COPIES = 3
# up to so many bytes,
_MOST_RETAINED = 300_000_000
# and next to nothing once so many are in use.
_NONE_RETAINED = 1_500_000_000
# Reading and converting a block holds its stored values and a few arrays of floats and flags.
_BYTES_A_CONVERTED_READING = 32
# For each value of a result, by the format: these are converted whole. The others are written a part at a time.
_BYTES_TO_WRITE = {".mat": 32, ".png": 40}
# The figure takes this much for its library and its canvas,
_BYTES_OF_A_FIGURE = 100_000_000
# and this for each pixel of x, most of it to unwrap the phase.
_BYTES_A_DRAWN_PIXEL = 200


def choose_batch_size(
    op: Operator, recording: Recording, method: Method | Refinement, wanted: int | None, shares: int = 1
) -> int:
    """The frames to take at once: no more than fit in memory. Refuses if not even one does.

    A frame's patterns are split into so many `shares`. The ranks on this machine all need as much.
    """
    copies = on_this_machine()
    modes = max(op._modes or 1, method.modes if isinstance(method, Refinement) else 1)
    each, by_solver = (_bytes_a_frame(op, recording, modes, one, shares) for one in (method, HuberL12PR()))
    shared = _bytes_to_read(recording) + _retained(each)
    try:
        frame = f"A frame of {op.measurement_shape} readings, for a signal of {op.signal_shape},"
        check_memory(copies * (shared + each), frame + f" in each of {copies} ranks," * (copies > 1))
    except MemoryError as refusal:
        raise MemoryError(f"{refusal} {_cure(op, recording, method, by_solver, available_bytes() // copies)}") from None
    default = _BATCH_READINGS["cpu" if op.device.type == "cpu" else "other"] // math.prod(op.measurement_shape)
    return max(1, min(wanted or default, recording.frame_count, (available_bytes() // copies - shared) // each))


def check_writing(path: Path, shape: tuple[int, ...]) -> None:
    try:
        check_memory(_BYTES_TO_WRITE.get(path.suffix.lower(), 0) * math.prod(shape), f"Writing {path}")
    except MemoryError as refusal:
        raise MemoryError(f"{refusal} Write .h5 or .npy, which need next to none.") from None


def check_drawing(op: Operator) -> None:
    pixels = math.prod(op.signal_shape[-2:])
    try:
        check_memory(_BYTES_OF_A_FIGURE + _BYTES_A_DRAWN_PIXEL * pixels + math.prod(op.measurement_shape), "The figure")
    except MemoryError as refusal:
        raise MemoryError(f"{refusal} Leave out --figure.") from None


def _bytes_to_read(recording: Recording) -> int:
    """Whatever the batch: one block, and the whole array if its format cannot be read in parts."""
    stored = recording.stored
    size = math.prod(stored.shape)
    held = size * stored.dtype.itemsize if stored.load_part is None else 0
    block, region = min(size, recording.layout.block_size), recording.detector.region
    kept = block if region is None else block * math.prod(region.kept) // math.prod(region.whole)
    # A compressed pattern is decoded whole.
    return held + 2 * block * stored.dtype.itemsize + kept * _BYTES_A_CONVERTED_READING


def _bytes_a_frame(op: Operator, recording: Recording, modes: int, method: Method | Refinement, shares: int) -> int:
    """b and its mask, and the method's own needs. The networks and the baselines hold whole fields."""
    dtype = recording.detector.result_type(recording.stored.dtype)
    real = 8 if op.dtype.to_real() == torch.float64 or dtype == np.float64 else 4
    readings = math.prod(op.measurement_shape)
    # With a margin, each hologram is cut from a field as large as the signal.
    field = modes * (op.measurement_shape[0] * math.prod(op.signal_shape) if getattr(op, "margin", 0) else readings)
    needed = readings * dtype.itemsize // shares + readings
    is_differentiated = isinstance(method, Refinement) and _needs_autograd(op, method.names)
    if isinstance(method, HuberL12PR | Refinement) and len(blocks := frame_blocks(op)) > 1:
        needed += readings * _KEPT_A_READING * real // shares
        field = field if is_differentiated else field // op.measurement_shape[0] * blocks[0].stop
    fields = (_DIFFERENTIATED_COPIES if is_differentiated else _FIELD_COPIES) * field
    signals = _SIGNAL_COPIES + _FEATURE_COPIES * (isinstance(method, UnrolledHPR) and method.conv is not None)
    signals += _SEARCH_COPIES * (op._support_name is not None)
    return needed + (fields + signals * math.prod(op.signal_shape)) * 2 * real


def _needs_autograd(op: Operator, names: list[str]) -> bool:
    """Probes and pupils have steps of their own, and a support has its search."""
    return op._support_name is None and (op._detection()[0]._windows() is None or "distances" in names)


def _retained(in_use: int) -> int:
    """The allocator keeps what is freed, and less of it as the arrays grow: large ones go back to the system."""
    return min(_RETAINED_COPIES * in_use, int(_MOST_RETAINED * max(0, 1 - in_use / _NONE_RETAINED)))


def _cure(op: Operator, recording: Recording, method: Method | Refinement, by_solver: int, available: int) -> str:
    by_solver += _retained(by_solver)
    if (needed := _bytes_to_read(recording) + by_solver) <= available:
        change = "Leave out --refine" if isinstance(method, Refinement) else "Pass --method solver"
        return f"{change}: the solver works in blocks, and needs {gigabytes(needed)}."
    if by_solver <= available and recording.stored.load_part is None:
        return "This format is read whole. Save the measurements as .h5 or .npy, which are read in parts."
    less = "keep less with --crop, --bin or --planes" if len(recording.pattern_shape) == 2 else "use fewer readings"
    if recording.instrument.shows_the_specimen:
        narrower = f" or a --margin under {margin}" if (margin := getattr(op, "margin", 0)) else ""
        return f"Free some, pass a --tile under {max(recording.pattern_shape)}{narrower}, or {less}."
    if math.prod(op.signal_shape) > math.prod(op.measurement_shape):
        return f"The signal is larger than the data. Check the set-up's sizes and units, or {less}."
    return f"Free some, or {less}."
