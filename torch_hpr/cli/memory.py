"""The memory that a reconstruction needs, and so how many frames to take at once."""

import math

import numpy as np
import torch

from .._common import available_bytes, check_memory
from ..operators import Operator, frame_blocks
from ..solver import HuberL12PR
from .data_flags import Recording
from .methods import Method
from .refinement import Refinement

# A default batch holds about this many readings, which keeps a CPU's caches and a GPU's cores in use.
_BATCH_READINGS = {"cpu": 2**20, "other": 2**24}
# Complex copies that a method may hold of the part of the field that it works on.
_FIELD_COPIES = 12
# The same for the signal, with room for the result and its error bars.
_SIGNAL_COPIES = 30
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


def choose_batch_size(op: Operator, recording: Recording, method: Method | Refinement, wanted: int | None) -> int:
    """The frames to take at once: no more than fit in memory. Refuses if not even one does."""
    modes = max(op._modes or 1, method.modes if isinstance(method, Refinement) else 1)
    by_solver = _bytes_a_frame(op, recording, modes, in_blocks=True)
    each = by_solver if isinstance(method, HuberL12PR | Refinement) else _bytes_a_frame(op, recording, modes, False)
    shared = _bytes_to_read(recording) + _retained(each)
    try:
        check_memory(shared + each, f"A frame of {op.measurement_shape} readings, for a signal of {op.signal_shape},")
    except MemoryError as refusal:
        raise MemoryError(f"{refusal} {_cure(op, recording, shared, by_solver)}") from None
    default = _BATCH_READINGS["cpu" if op.device.type == "cpu" else "other"] // math.prod(op.measurement_shape)
    return max(1, min(wanted or default, recording.frame_count, (available_bytes() - shared) // each))


def _bytes_to_read(recording: Recording) -> int:
    """Whatever the batch: one block, and the whole array if its format cannot be read in parts."""
    stored = recording.stored
    size = math.prod(stored.shape)
    held = size * stored.dtype.itemsize if stored.load_part is None else 0
    return held + min(size, recording.layout.block_size) * _BYTES_A_CONVERTED_READING


def _bytes_a_frame(op: Operator, recording: Recording, modes: int, in_blocks: bool) -> int:
    """b and its mask, and the method's own needs. The networks and the baselines hold whole fields."""
    dtype = recording.detector.result_type(recording.stored.dtype)
    real = 8 if op.dtype.to_real() == torch.float64 or dtype == np.float64 else 4
    readings = math.prod(op.measurement_shape)
    # With a margin, each hologram is cut from a field as large as the signal.
    field = modes * (op.measurement_shape[0] * math.prod(op.signal_shape) if getattr(op, "margin", 0) else readings)
    needed = readings * (dtype.itemsize + 1)
    if in_blocks and len(blocks := frame_blocks(op)) > 1:
        needed += readings * _KEPT_A_READING * real
        field = field // op.measurement_shape[0] * blocks[0].stop
    return needed + (_FIELD_COPIES * field + _SIGNAL_COPIES * math.prod(op.signal_shape)) * 2 * real


def _retained(in_use: int) -> int:
    """The allocator keeps what is freed, and less of it as the arrays grow: large ones go back to the system."""
    return min(_RETAINED_COPIES * in_use, int(_MOST_RETAINED * max(0, 1 - in_use / _NONE_RETAINED)))


def _cure(op: Operator, recording: Recording, to_read: int, by_solver: int) -> str:
    if to_read + by_solver <= (available := available_bytes()):
        return f"Pass --method solver, which works in blocks and needs {(to_read + by_solver) / 1e9:,.1f} GB."
    if by_solver <= available and recording.stored.load_part is None:
        return "This format is read whole. Save the measurements as .h5 or .npy, which are read in parts."
    less = "keep less with --crop, --bin or --planes" if len(recording.pattern_shape) == 2 else "use fewer readings"
    if margin := getattr(op, "margin", 0):
        return f"Free some, pass a --margin under {margin}, or {less}."
    if math.prod(op.signal_shape) > math.prod(op.measurement_shape):
        return f"The signal is larger than the data. Check the set-up's sizes and units, or {less}."
    return f"Free some, or {less}."
