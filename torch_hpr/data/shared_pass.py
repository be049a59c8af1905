"""A pass over patterns that several ranks share. Each steps on its own, and now and then their steps are merged."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .detector_fit import DetectorFit
from .patterns import MOST_KEPT, Patterns
from .shared import Shared
from .window_model import WindowModel

# Between two merges a rank steps on at least so many readings for each pixel of the image, which a merge exchanges.
_READINGS_A_PIXEL = 8
# Rings of a large scan that are thinner than this would only add exchanges.
_MOST_FIRST_MERGES = 64


@dataclass(frozen=True)
class _OwnPatterns(Patterns):
    """A rank's own, under the numbers that they have among all. `source` holds them from the `first` on."""

    first: int = 0

    def read(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(self.source, Shared):
            return super().read(rows - self.first)
        block, shape = self.source.own_frames(rows), (len(rows), self.size)
        return block.but(roots=None).amplitudes.view(shape), None if block.valid is None else block.valid.reshape(shape)


class SharedPass:
    """Each rank r moves the image by Δ_r = g_r / (L_r + δ), for its gradient g_r, its light L_r and the damping δ.

    One step on the patterns of all would be Σ g_r / (Σ L_r + δ) = Σ (L_r + δ)·Δ_r / (Σ L_r + δ), and that is the
    merge. It adds the moves where the steps were short, and averages them where each has already gone all the way.
    The window is merged likewise. What belongs to one pattern is moved by one rank only.
    """

    def __init__(self, model: WindowModel, detector: DetectorFit, readings: Shared) -> None:
        self._model, self._detector, self._readings = model, detector, readings
        self._patterns: Patterns | None = None

    @classmethod
    def of(cls, model: object, detector: DetectorFit) -> "SharedPass | None":
        readings = detector.patterns.source
        return (
            cls(model, detector, readings) if isinstance(model, WindowModel) and isinstance(readings, Shared) else None
        )

    def __call__(self, damping: float) -> None:
        model, detector, own = self._model, self._detector, self._readings.own
        is_first = not model._visited
        batches = model.batches(damping)
        order, size = torch.cat(batches), len(batches[0])

        # A copy, since each step adds to the model's and takes away again, which rounds differently on each rank.
        floors = model._curvature.clone(), model._least_window_curvature

        def ours(rows: Tensor) -> Tensor:
            return rows[(rows >= own.start) & (rows < own.stop)]

        each = len(order) / self._readings.ranks.size
        merges = each * detector.patterns.size / (_READINGS_A_PIXEL * model.image.numel())
        merges = max(1, math.floor(min(merges, each / size)))
        # The first pass grows from the middle, and all ranks must keep to that order.
        turns = (
            map(ours, order.tensor_split(_first_merges(each, size))) if is_first else ours(order).tensor_split(merges)
        )
        everyone_s, detector.patterns = detector.patterns, self._own_patterns()
        try:
            for rows in turns:
                self._steps(rows, size, floors)
        finally:
            detector.patterns = everyone_s
        self._merge_detectors()

    def _steps(self, rows: Tensor, size: int, floors: tuple[Tensor, Tensor]) -> None:
        model = self._model
        before, seen = [unknown.clone() for unknown in model.unknowns()], model.window_curvature.clone()
        light = torch.zeros_like(model.light)
        for batch in rows.split(size) if len(rows) else ():
            model.step(self._detector.descent(model.fields(batch), batch))
            model._add_power_(light, model._power(), batch)
        moves = [unknown - old for unknown, old in zip(model.unknowns(), before, strict=True)]
        curvatures = light, model.window_curvature - seen
        for place, (curvature, floor) in enumerate(zip(curvatures, floors, strict=True)):
            moves[place] *= curvature + floor
        *moves, light, window_curvature = self._readings.summed([*moves, *curvatures])
        for place, (curvature, floor) in enumerate(zip((light, window_curvature), floors, strict=True)):
            moves[place] *= torch.where(curvature + floor > 0, (curvature + floor).reciprocal(), 0)
        for unknown, old, move in zip(model.unknowns(), before, moves, strict=True):
            torch.add(old, move, out=unknown)
        torch.add(seen, window_curvature, out=model.window_curvature)

    def _merge_detectors(self) -> None:
        detector, own = self._detector, self._readings.own
        of_patterns = [detector.gains, detector._variance, detector._brightness, detector._light, detector._losses]
        for values in of_patterns:
            values[: own.start], values[own.stop :] = 0, 0
        parts = [*of_patterns, detector._gradient, detector._curvature]
        for part, total in zip(parts, self._readings.summed(parts), strict=True):
            part.copy_(total)

    def _own_patterns(self) -> Patterns:
        if self._patterns is None:
            readings, everyone_s = self._readings, self._detector.patterns
            self._patterns = _OwnPatterns(everyone_s.count, everyone_s.size, readings)
            if len(readings.own) * everyone_s.size <= MOST_KEPT:
                kept = [self._patterns.read(self._rows(span)) for span in readings.spans]
                amplitudes, masks = zip(*kept, strict=True)
                valid = None if all(mask is None or mask.all() for mask in masks) else torch.cat(masks).to(torch.uint8)
                source = torch.cat(amplitudes), valid
                self._patterns = _OwnPatterns(everyone_s.count, everyone_s.size, source, readings.own.start)
        return self._patterns

    def _rows(self, span: slice) -> Tensor:
        return torch.arange(span.start, span.stop, device=self._model.image.device)


def _first_merges(each: float, size: int) -> int:
    """After every batch or so, since ranks that grew apart would meet with different phases."""
    return min(math.ceil(each / size), _MOST_FIRST_MERGES)
