"""Passes over batches of patterns, with momentum from pass to pass. The solver and calibration both make them."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._common import keep_heap_warm, with_precision
from ..data import DetectorFit, Model, Patterns, Problem, WindowModel
from .loop import Monitor
from .phase_gains import PhaseGains


class Stage(NamedTuple):
    """
    Attributes:
        damping: The share of the curvature of all patterns that is added to that of a batch.
        progress: The stage ends when the loss has fallen by less than this share over the last few passes.
    """

    damping: float
    progress: float


# Long steps find the basin.
BOLD = Stage(damping=0.03, progress=0.3)
# Shorter ones descend into it.
CALM = Stage(damping=0.1, progress=0.1)
# A whole pass is now one step of gradient descent, whose end does not depend on the order of the patterns.
STILL = Stage(damping=1.0, progress=0.02)

# With more, the noise of the batches would build up.
_MOST_MOMENTUM = 0.95
# The order of the patterns moves the loss by up to this share. Braking for that would leave slow errors in place.
_JITTER = 0.03
# Progress is judged over passes that hold about this many readings: a small problem is cheap, and is given longer.
_PATIENCE_IN_READINGS = 2**23
# But over no more passes than this.
_MOST_PATIENCE = 15
# A stage that is still making progress after so many passes has not come to rest.
_MOST_PASSES_A_STAGE = 300
# Under gains on the slow phase, more momentum would make it ring.
_MOMENTUM_UNDER_GAINS = 0.5
# The slow phase is at rest once a pass moves it by fewer radians than this share of the relative residual,
_PHASE_AT_REST = 0.1
# or, on exact data, by fewer than these.
_LEAST_PHASE = 1e-4


class Passes:
    """
    Args:
        on_pass: Is told the loss of each pass.
        exhausted: Says when no further pass may be made.

    Attributes:
        losses: That of each pass so far.
        patience: The passes over which progress is judged.
    """

    def __init__(
        self,
        model: Model,
        detector: DetectorFit,
        on_pass: Callable[[float], object] = lambda loss: None,
        exhausted: Callable[[], bool] = lambda: False,
    ) -> None:
        self.model, self.detector, self._on_pass, self._exhausted = model, detector, on_pass, exhausted
        self.losses: list[float] = []
        self.patience = min(max(_PATIENCE_IN_READINGS // len(detector), 1), _MOST_PATIENCE)

    def plain(self, count: int, damping: float) -> float:
        """Passes without momentum, and the loss that the last one met on its way."""
        for _ in range(count):
            for rows in self.model.batches(damping):
                self.model.step(self.detector.descent(self.model.fields(rows), rows))
            self.model.constrain()
            self.losses.append(self.detector.end_pass())
            self._on_pass(self.losses[-1])
        return self.losses[-1]

    def stage(self, stage: Stage, regularise: Callable[[], object] = lambda: None) -> bool:
        """Passes until progress stalls, and whether it came to that.

        Between two passes each unknown is regularised, and then u ← u + β(u − u_before), with β = k / (k + 3) after
        k passes. That is Nesterov's schedule. When the loss clearly rises, k is halved.
        """
        if self._exhausted():
            return False
        losses = [self.plain(1, stage.damping)]
        previous, streak, patience = self.state(), 0.0, self.patience
        while len(losses) <= patience or min(losses[-patience:]) < (1 - stage.progress) * min(losses[:-patience]):
            if len(losses) == _MOST_PASSES_A_STAGE or self._exhausted():
                return False
            regularise()
            streak = streak + 1 if len(losses) == 1 or losses[-1] < (1 + _JITTER) * losses[-2] else streak / 2
            for unknown, before in zip(self._unknowns(), previous, strict=True):
                change = unknown - before
                before.copy_(unknown)
                unknown.add_(change, alpha=min(streak / (streak + 3), _MOST_MOMENTUM))
            self.detector.constrain()
            losses.append(self.plain(1, stage.damping))
        return True

    def slow_phase(self, regularise: Callable[[], object] = lambda: None) -> bool:
        """Passes until the slow phase of a scan's object is at rest, which the loss cannot tell. As `stage`."""
        model = self.model
        if not isinstance(model, WindowModel) or model.given.spectral or model.domain != "complex":
            return True
        gains, previous = PhaseGains(model.image), model.image.clone()
        for _ in range(_MOST_PASSES_A_STAGE):
            if self._exhausted():
                break
            before = model.image.clone()
            self.plain(1, CALM.damping)
            drift = gains.observe(before, model.image, model.light)
            if not drift > max(_PHASE_AT_REST * self.detector.relative_deviation, _LEAST_PHASE):
                return True
            regularise()
            gains.lengthen_(model.image)
            change, previous = model.image - previous, model.image.clone()
            model.image.add_(change, alpha=_MOMENTUM_UNDER_GAINS)
        return False

    def state(self) -> list[Tensor]:
        return [unknown.clone() for unknown in self._unknowns()]

    def restore(self, state: list[Tensor]) -> None:
        for unknown, value in zip(self._unknowns(), state, strict=True):
            unknown.copy_(value)

    def _unknowns(self) -> list[Tensor]:
        return [*self.model.unknowns(), self.detector.gains, self.detector.background]


def has_batches(problem: Problem) -> bool:
    """Whether there are many frames, from a probe or a pupil on patches, as :func:`fit_in_batches` needs."""
    return not problem.is_one_block and problem.op._detection()[0]._windows() is not None


def fit_in_batches(problem: Problem, x: Tensor, monitor: Monitor) -> Tensor:
    """A robust fit of one sample from x (1, p), under the operator as it is. Each pass counts as one iteration."""
    optics, gains, _ = problem.op._detection()
    windows, patterns = optics._windows(), Patterns.of(problem)
    assert windows is not None
    assert len(problem) == 1
    keep_heap_warm()
    image = windows.shared(with_precision(x.reshape(optics.signal_shape) + 0j, problem.precision))
    model = WindowModel(windows, windows.window.to(image.dtype), image, (), problem.domain)
    gains = problem.unit.new_ones(patterns.count, 1) if gains is None else gains.to(problem.unit).reshape(-1, 1)
    # A known background has been taken off the readings.
    detector = DetectorFit(patterns, gains, problem.unit.new_zeros(1, patterns.size))
    passes = Passes(
        model,
        detector,
        on_pass=lambda loss: monitor.record(problem.ids, problem.full(loss / 2)),
        exhausted=lambda: bool(monitor.exhausted(problem.ids)),
    )
    passes.stage(BOLD)
    passes.stage(CALM)
    passes.slow_phase()
    passes.stage(STILL)
    return model.signal().reshape(1, -1).contiguous()
