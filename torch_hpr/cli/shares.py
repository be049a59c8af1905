"""One frame among several ranks, each of which reads only its share of the patterns."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from .._common import Ranks
from ..io import Array, Intensities
from .data_flags import Recording


class _Share:
    """Has the shape (frames, patterns, h, w) of all, and gives this rank's patterns under their places among all."""

    def __init__(self, values: Array, own: range, count: int) -> None:
        self._values, self._own = values, own
        self.shape, self.dtype = (len(values), count, *values.shape[2:]), values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        frames, patterns = index
        start, stop, _ = patterns.indices(self.shape[1])
        if not self._own.start <= start <= stop <= self._own.stop:
            raise IndexError(f"Patterns {start} to {stop} are not all in this rank's {self._own}.")
        return self._values[frames, start - self._own.start : stop - self._own.start]


def shared_intensities(recording: Recording, frames: range, ranks: Ranks) -> Intensities:
    count = recording.instrument.stack[0]
    b, valid, ignored = recording.with_patterns(own := ranks.share(count)).intensities(frames)
    everyone_s = ranks.gathered((valid is not None, ignored))
    # All ranks must take one path, so all have a mask if one has.
    masks = [np.broadcast_to(True if valid is None else valid, b.shape)] * any(has for has, _ in everyone_s)
    shares: list[Any] = [_Share(values, own, count) for values in (b, *masks)]
    return Intensities(shares[0], shares[1] if masks else None, sum((ignored for _, ignored in everyone_s), Counter()))


def share_to_hash(recording: Recording, ranks: Ranks) -> tuple[Recording, range]:
    """This rank's frames, or if there are too few of those, its patterns of all frames."""
    layout, detector, frames = recording.layout, recording.detector, recording.frame_count
    planes = np.arange(layout.pattern_count) if detector.planes is None else detector.planes
    if frames >= ranks.size or len(planes) < ranks.size:
        return recording, ranks.share(frames)
    return replace(recording, detector=replace(detector, planes=planes[ranks.share(len(planes))])), range(frames)
