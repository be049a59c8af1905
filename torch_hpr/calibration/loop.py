"""The passes over the patterns: one schedule for every instrument."""

from collections.abc import Callable

import torch
from torch import Tensor

from .model import Freedom, Model
from .readings import Readings

_MOST_MOMENTUM = 0.9
# A stage ends when the loss has fallen by less than a share over the last few passes. The later, the smaller.
_SLOWED, _SETTLED, _STALLED = 0.3, 0.1, 0.02
# Those passes hold about this many readings: a small problem is cheap, and is given longer.
_PATIENCE_IN_READINGS, _LEAST_PATIENCE, _MOST_PATIENCE = 2**23, 1, 15
_MOST_PASSES_A_STAGE = 300
# Smooth errors of positions and gains look almost like a smooth change of x, and once made they stay. So while the
# residual is large, each pass takes back this share of them.
_LEASH = 0.05
# The share of the loss that a background must explain: more than going on without one would.
_EARNED = 0.05


class Loop:
    """Steps on a few patterns at a time, with momentum from pass to pass.

    Attributes:
        losses: That of each pass so far.
    """

    def __init__(self, model: Model, readings: Readings, on_pass: Callable[[], object] = lambda: None) -> None:
        self.model, self.readings, self._on_pass = model, readings, on_pass
        self.losses: list[float] = []
        self._patience = min(max(_PATIENCE_IN_READINGS // readings.amplitude.numel(), _LEAST_PATIENCE), _MOST_PATIENCE)

    def lead(self) -> float:
        """Fit x, then what all patterns share, and return the loss.

        Each kind of unknown is freed only when those before it have done what they can. A set-up that is right is
        then never bent to explain a poor x.
        """
        for freedom in (Freedom.X, Freedom.SHARED):
            self.model.freedom = freedom
            self._stage(self.model.dampings[0], _SLOWED, _LEASH)
        return self.losses[-1]

    def finish(self, gains: bool) -> bool:
        """Free the rest, let the steps calm down, and return whether the fit came to rest."""
        model, readings = self.model, self.readings
        bold, calm, still = model.dampings
        model.freedom, readings.fits_gains = Freedom.ALL, gains
        self._stage(bold, _SETTLED, _LEASH)
        model.fix_ambiguities(readings.gains if gains else None)
        self._stage(calm, _SETTLED)
        self._try_background(calm)
        model.fix_ambiguities(readings.gains if gains else None)
        return self._stage(still, _STALLED)

    def passes(self, count: int, damping: float) -> float:
        """Passes without momentum, and the loss that the last one met on its way."""
        for _ in range(count):
            for rows in self.model.batches(damping):
                self.model.step(self.readings.force(self.model.fields(rows), rows))
            self.model.constrain()
            self.losses.append(self.readings.end_pass())
            self._on_pass()
        return self.losses[-1]

    def without_background(self) -> Tensor:
        """The readings as they would be without it, one pattern a row."""
        b = torch.empty_like(self.readings.amplitude)
        for rows in self.model.batches(self.model.dampings[-1]):
            b[rows] = self.readings.without_background(self.model.fields(rows), rows)
        return b

    def _try_background(self, damping: float) -> None:
        """It is kept only if the loss falls. Where no reading is dark, x and a background trade at almost no cost."""
        before, state = min(self.losses[-self._patience :]), self._state()
        self.readings.raises_background = True
        self._stage(damping, _STALLED)
        if min(self.losses[-self._patience :]) > (1 - _EARNED) * before:
            self.readings.raises_background = False
            for unknown, value in zip(self._unknowns(), state, strict=True):
                unknown.copy_(value)
        self.readings.drop_idle_background(self.losses[-1])

    def _stage(self, damping: float, progress: float, leash: float = 0.0) -> bool:
        """Passes until the loss falls by less than the share `progress`, and whether it came to that."""
        losses = [self.passes(1, damping)]
        previous, streak, patience = self._state(), 0.0, self._patience
        while len(losses) <= patience or min(losses[-patience:]) < (1 - progress) * min(losses[:-patience]):
            if len(losses) == _MOST_PASSES_A_STAGE:
                return False
            if leash:
                self.readings.pull_back(leash)
            self.model.pull_back(leash, 0.0 if leash else self.readings.variance)
            # Nesterov's schedule, which falls back when the loss rises.
            streak = streak + 1 if len(losses) == 1 or losses[-1] < losses[-2] else streak / 2
            state = self._state()
            for unknown, before in zip(self._unknowns(), previous, strict=True):
                unknown.add_(unknown - before, alpha=min(streak / (streak + 3), _MOST_MOMENTUM))
            self.readings.constrain()
            previous = state
            losses.append(self.passes(1, damping))
        return True

    def _unknowns(self) -> list[Tensor]:
        return [*self.model.unknowns(), self.readings.gains, self.readings.background]

    def _state(self) -> list[Tensor]:
        return [unknown.clone() for unknown in self._unknowns()]
