"""Passes over batches of patterns, with momentum from pass to pass. The solver and calibration both make them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple

from torch import Tensor

from .._common import Values, keep_heap_warm, restore_, resumable, values_of, with_precision
from ..data import DetectorFit, Model, Patterns, Problem, SharedPass, WindowModel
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
        self._shared = SharedPass.of(model, detector)
        self.patience = min(max(_PATIENCE_IN_READINGS // len(detector), 1), _MOST_PATIENCE)

    def plain(self, count: int, damping: float) -> float:
        """Passes without momentum, and the loss that the last one met on its way."""
        for _ in range(count):
            if self._shared is not None:
                self._shared(damping)
            else:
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
        run, first, patience = (
            SimpleNamespace(previous=self._numbered(self.state()), streak=0.0),
            len(self.losses),
            self.patience,
        )
        with self._resumable("fitting a few patterns at a time", run) as offer:
            if len(self.losses) == first:
                self.plain(1, stage.damping)
                run.previous = self._numbered(self.state())
            while run.at_rest is None:
                offer()
                losses = self.losses[first:]
                if len(losses) > patience and not min(losses[-patience:]) < (1 - stage.progress) * min(
                    losses[:-patience]
                ):
                    run.at_rest = True
                elif len(losses) == _MOST_PASSES_A_STAGE or self._exhausted():
                    run.at_rest = False
                else:
                    regularise()
                    is_falling = len(losses) == 1 or losses[-1] < (1 + _JITTER) * losses[-2]
                    run.streak = run.streak + 1 if is_falling else run.streak / 2
                    for unknown, before in zip(self._unknowns(), run.previous.values(), strict=True):
                        change = unknown - before
                        before.copy_(unknown)
                        unknown.add_(change, alpha=min(run.streak / (run.streak + 3), _MOST_MOMENTUM))
                    self.detector.constrain()
                    self.plain(1, stage.damping)
        return bool(run.at_rest)

    def slow_phase(self, regularise: Callable[[], object] = lambda: None) -> bool:
        """Passes until the slow phase of a scan's object is at rest, which the loss cannot tell. As `stage`."""
        model = self.model
        if not isinstance(model, WindowModel) or model.given.spectral or model.domain != "complex":
            return True
        gains, run, first = PhaseGains(model.image), SimpleNamespace(previous=model.image.clone()), len(self.losses)
        with self._resumable("settling the slow phase", run, gains) as offer:
            while run.at_rest is None and len(self.losses) - first < _MOST_PASSES_A_STAGE and not self._exhausted():
                offer()
                before = model.image.clone()
                self.plain(1, CALM.damping)
                drift = gains.observe(before, model.image, model.light)
                if not drift > max(_PHASE_AT_REST * self.detector.relative_deviation, _LEAST_PHASE):
                    run.at_rest = True
                    break
                regularise()
                gains.lengthen_(model.image)
                change, run.previous = model.image - run.previous, model.image.clone()
                model.image.add_(change, alpha=_MOMENTUM_UNDER_GAINS)
        return bool(run.at_rest)

    @contextmanager
    def _resumable(self, stage: str, run: SimpleNamespace, *others: object) -> Iterator[Callable[[], None]]:
        """Puts the fit, the loop's variables in `run` and the `others` where an interrupted run left them.

        It gives what to call between two passes. `run.at_rest` is None until the loop has ended.
        """
        run.at_rest, first, image = None, len(self.losses), self.model.unknowns()[0]
        owners = [self.model, self.detector, self._numbered(self._unknowns()), run, *others]

        def values(owners: list[object]) -> Values:
            found = {name: v for n, owner in enumerate(owners) for name, v in values_of(owner, f"{n}/").items()}
            # The unknowns are mostly attributes too, and are saved once.
            return dict(
                {id(v) if isinstance(v, Tensor) else name: (name, v) for name, v in reversed(found.items())}.values()
            )

        with resumable(stage, image) as loop:
            if (saved := loop.saved) is not None:
                for number, owner in enumerate(owners):
                    restore_(owner, saved, f"{number}/", image.device)
                for loss in saved["losses"]:
                    self.losses.append(loss)
                    self._on_pass(loss)
            yield lambda: loop.offer(
                lambda: values(owners) | {"losses": self.losses[first:]}, lambda: self.detector.relative_deviation
            )
            if not loop.is_finished:
                ended = [*owners[:3], {"at_rest": bool(run.at_rest)}]
                loop.finish(lambda: values(ended) | {"losses": self.losses[first:]})

    @staticmethod
    def _numbered(tensors: list[Tensor]) -> dict[str, Tensor]:
        return {str(number): tensor for number, tensor in enumerate(tensors)}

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
