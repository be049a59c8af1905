"""Which samples get a prior, from which start, and whether it beats the fit without one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import Rows, inner, ratio, scaled, squared_length, squared_modulus, update_where
from ..core import (
    Contrast,
    Regularised,
    at_measured_level,
    flat_start,
    has_batches,
    is_like_flat,
    resembles_flat,
    spectral_start,
)
from ..data import BRIGHT, HALF_WEIGHT, HeldOut, Problem, amplitudes, noise_deviation, spare_share, unexplained
from ..verdict import looks_recovered
from .ladder import Trial
from .refit import Fit, first_fit
from .regularise import Choice, Regulariser

# With fewer readings, those held out are too few to choose by.
_FEWEST_READINGS = 400
# Under so many readings for each real unknown, only zeros or a prior can single out x.
_SCARCE = 1.3
# From so many readings for each unknown, a large problem has averaged its noise, and a prior is not worth its time.
_AVERAGED = 12
# Under this deviation of the amplitudes, there is no noise worth removing.
_CLEAN = 1e-4
# A flat x leaves less than this mean square of a bright field's amplitudes, over their mean. Of speckle it leaves 0.27.
_BRIGHT_FIELD = 0.2
# A fit that leaves less than this share of the readings held out unexplained needs no rival.
_CONVINCING = 0.5
# An x with under this share of its entries lit may be sparse, which the search in pixels finds better.
_MOSTLY_DARK = 0.1
# A support is made of patches if an entry's neighbour is in it this much more often than by chance.
_CLUSTERED = 0.3
# A frame has something to gain if one pass of it removes this share of the noise's energy.
_PROMISING = 0.15
# The curvature along the slowest phase wave under which plain steps do not find it.
_WEAK = 0.01
# A fit that has found the slow phase shows little of it in the readings, so it may predict this much worse.
_SLOW_PHASE = 1.05
# A whole frame is harder to predict than single readings are, by up to this factor.
_WHOLE_FRAME = 3.0
# With fewer frames, none can be spared.
_FEWEST_FRAMES = 3
# Where the fit in pixels found the noise to be additive, it is taken to be so up to this intensity.
_ADDITIVE = 0.5
# Two medians of the readings held out differ by up to this factor by chance.
_BY_CHANCE = 1.15
# The share of the readings that a trial keeps.
_KEPT = 0.9


@dataclass(frozen=True)
class _Task(Rows):
    problem: Problem
    x0: Tensor | None


@dataclass(frozen=True)
class _Result(Rows):
    """`pixels` is the fit without a prior, if one was made."""

    pixels: Fit
    regularised: Regularised
    settled: Tensor


@dataclass(frozen=True)
class PriorSearch:
    """`in_pixels` is the solver without a prior."""

    regulariser: Regulariser
    in_pixels: Callable[[Problem, Tensor | None], Fit]

    def __call__(self, problem: Problem, x0: Tensor | None) -> tuple[Fit, Regularised]:
        """Too few readings for a dense fit go to the prior first. All others go to it last, so exact data stay so."""
        task, no = _Task(problem, x0), problem.full(0) > 0
        eligible = ~problem.is_dark & (self._is_given or may_gain_from_a_frame(problem))
        if not bool(eligible.any()):
            return self.in_pixels(problem, x0), Regularised.none(problem)
        leads = eligible & (problem.oversampling < _SCARCE)
        if bool(leads.any()) and not self._is_given:
            leads = leads & _is_bright(problem)
        if bool(leads.any()):
            blank = first_fit(problem, problem.full_signal(0), no, no, problem.full(0))
            result = update_where(leads, self._lead, task, _Result(blank, Regularised.none(problem), no))
            result = update_where(~result.settled, self._fit_pixels, task, result)
        else:
            result = _Result(self.in_pixels(problem, x0), Regularised.none(problem), no)
        fit = result.pixels
        due = eligible & ~leads & (self._is_given | (fit.deviation > _CLEAN))
        by_frames = fit.structured & _has_frames(problem)
        for whole_frames in (False, True):
            result = update_where(due & (by_frames == whole_frames), self._follow(whole_frames), task, result)
        return merged(problem, result.pixels, result.regularised), result.regularised

    @property
    def _is_given(self) -> bool:
        request = self.regulariser.request
        return request.given is not None or bool(request.constraints)

    def _lead(self, task: _Task, result: _Result) -> _Result:
        problem, x = task.problem, _start(task)
        trial = Trial(problem, HeldOut.of(problem, x), x, problem.full(0))
        choice = self.regulariser.anneal(trial)
        fit = self.regulariser.finish(trial, choice, result.regularised)
        energy = squared_modulus(fit.x)
        lit = ratio(energy.mean(-1, keepdim=True).square(), energy.square().mean(-1, keepdim=True))
        # A faint specimen leaves mostly noise, which no sparse x would explain either.
        fits = (trial.held.unexplained(choice.rung.predicted) < _CONVINCING) | ~problem.flat.casts_shadows
        return result.but(regularised=fit, settled=(fits & (lit > _MOSTLY_DARK)) | self._is_given)

    def _fit_pixels(self, task: _Task, result: _Result) -> _Result:
        problem, fit, earlier = task.problem, self.in_pixels(task.problem, task.x0), result.regularised
        lowered = problem.less(fit.background)
        theirs = unexplained(problem.but(freedom=earlier.freedom), earlier.x)
        wins = looks_recovered(lowered, fit.x) & (unexplained(lowered, fit.x) < theirs)
        return result.but(pixels=fit, regularised=earlier.but(chain=earlier.chain.masked_fill(wins, -1)))

    def _follow(self, whole_frames: bool) -> Callable[[_Task, _Result], _Result]:
        def follow(task: _Task, result: _Result) -> _Result:
            fit, problem = result.pixels, task.problem.less(result.pixels.background)
            recovered = looks_recovered(problem, fit.x)
            is_image = ~fit.sparse | _is_clustered(problem, fit.x) | (is_like_flat(problem) & problem.flat.scrambles)
            shows_phase = is_image & _shows_slow_phase_weakly(problem)
            anneals = (shows_phase & (fit.deviation > _CLEAN)) | (
                ~recovered & (problem.flat.scrambles & (resembles_flat(problem) | ~problem.is_ample))
            )
            refines = ((recovered & is_image & ~fit.structured) | self._is_given) & ~anneals
            if not self._is_given and bool(refines.any()):
                refines = refines & self._is_promising(problem, fit.x)
            due = anneals | refines
            rival = _Rival(
                _Task(problem, task.x0),
                fit.x,
                recovered,
                anneals,
                shows_phase,
                _ADDITIVE * ~fit.amplitude * problem.full(1),
            )
            self.regulariser.monitor.renew(problem.ids[(due & resembles_flat(problem))[:, 0]])
            contest = lambda rival, fit: self._contest(rival, fit, whole_frames)  # noqa: E731
            return result.but(regularised=update_where(due, contest, rival, result.regularised))

        return follow

    def _contest(self, rival: "_Rival", fit: Regularised, whole_frames: bool) -> Regularised:
        problem = rival.task.problem
        start = _start(rival.task) if bool(rival.anneals.any()) or self._is_given else rival.x
        trial = Trial(
            problem,
            HeldOut.of(problem, torch.where(rival.recovered, rival.x, start), whole_frames),
            start,
            rival.additive,
        )
        entry = _Entry(trial, rival.x)
        choice = update_where(rival.anneals, self._anneal, entry, Choice.none(trial))

        def handicap(choice: Choice) -> Tensor:
            allowed = _WHOLE_FRAME if whole_frames else torch.where(choice.polar, _SLOW_PHASE, 1)
            ours, theirs = choice.rung.predicted, _left_out(trial, rival.x)
            # A ratio of clipped errors cannot show a gross loss.
            gross = ratio(trial.held.deviation(ours), _BY_CHANCE * trial.held.deviation(theirs))
            return trial.held.ratio(ours, theirs).maximum(gross) / allowed

        loses = ~(handicap(choice) < 1) & (rival.recovered | ~rival.anneals)
        choice = update_where(loses & (self._is_given or not whole_frames), self._refine, entry, choice)
        # A failure in pixels gives way to a recovery, and in a bright field to anything: that is at least flat.
        hopeful = (
            (trial.held.unexplained(choice.rung.predicted) < _CONVINCING) | rival.shows_phase | _is_bright(problem)
        )
        wins = torch.where(rival.recovered, handicap(choice) < 1, hopeful) | self._is_given
        return self.regulariser.finish(trial, choice.but(chain=choice.chain.masked_fill(~wins, -1)), fit)

    def _anneal(self, entry: "_Entry", choice: Choice) -> Choice:
        return self.regulariser.anneal(entry.trial)

    def _refine(self, entry: "_Entry", choice: Choice) -> Choice:
        return self.regulariser.refine(entry.trial, entry.fitted, _noise(entry.trial.problem, entry.fitted))

    def _is_promising(self, problem: Problem, x: Tensor) -> Tensor:
        """A white signal is as dense in a frame as in its entries, so there is nothing to remove."""
        sigma = problem.noise_of_a_step(_noise(problem, x) * problem.count.sqrt())
        shape = problem.op.signal_shape
        spread = sigma.view(-1, *[1] * len(shape))
        removed = x - self.regulariser.request.chains()[0](x.unflatten(1, shape), spread, spread * 0 + 1).flatten(1)
        return squared_length(removed) > _PROMISING * problem.unknowns(x) / problem.unknowns_per_entry * sigma.square()


@dataclass(frozen=True)
class _Rival(Rows):
    """A fit in pixels, and how a prior is to be tried against it."""

    task: _Task
    x: Tensor
    recovered: Tensor
    anneals: Tensor
    shows_phase: Tensor
    additive: Tensor


@dataclass(frozen=True)
class _Entry(Rows):
    trial: Trial
    fitted: Tensor


def may_gain_from_a_frame(problem: Problem) -> Tensor:
    """Whether ``"auto"`` tries one at all."""
    averaged = ((problem.oversampling > _AVERAGED) | has_batches(problem)) & (not problem.is_one_block)
    framed = 0 < sum(size > 1 for size in problem.op.signal_shape) <= 3
    return (problem.count >= _FEWEST_READINGS) & ~averaged & framed


def _shows_slow_phase_weakly(problem: Problem) -> Tensor:
    """As holograms and bright-field microscopes do. A scanned beam is deflected by it, and masks scramble it."""
    focused = ~problem.flat.scrambles & (problem.domain == "complex")
    if not bool((focused & problem.flat.casts_shadows).any()):
        return focused
    return focused & (Contrast.at(problem, problem.full_signal(1), None).alone[:, :1] < _WEAK)


def _has_frames(problem: Problem) -> bool:
    shape = problem.op.measurement_shape
    return len(shape) > 2 and shape[0] >= _FEWEST_FRAMES


def _is_bright(problem: Problem) -> Tensor:
    """Whether most of x is its mean, as in a specimen under a beam, and not in a sparse signal."""
    measured = amplitudes(problem.picked_b().clamp(max=BRIGHT))
    u, v = (ratio(t, t.mean(-1, keepdim=True)) for t in (problem.flat.picked, measured))
    return is_like_flat(problem) & (problem.flat.casts_shadows | (inner(u - v, u - v) < _BRIGHT_FIELD * u.shape[1]))


def _is_clustered(problem: Problem, x: Tensor) -> Tensor:
    support = (x != 0).to(problem.precision)
    share = support.mean(-1, keepdim=True)
    beside = ratio(inner(support[:, 1:], support[:, :-1]), support.sum(-1, keepdim=True))
    return beside - share > _CLUSTERED * (1 - share)


def _start(task: _Task) -> Tensor:
    if task.x0 is not None:
        return task.x0.detach()
    problem = task.problem
    flat, resembling = flat_start(problem), resembles_flat(problem)
    return at_measured_level(
        problem, flat if bool(resembling.all()) else flat.where(resembling, spectral_start(problem))
    )


def _noise(problem: Problem, x: Tensor) -> Tensor:
    return noise_deviation(problem, problem.predict(x).picked - amplitudes(problem.picked_b()), x).clamp(max=1)


def _left_out(trial: Trial, x: Tensor) -> Tensor:
    """What a fit to all readings would have predicted without those held out, by its leverage."""
    spare, target = spare_share(trial.problem, x), amplitudes(trial.held.b)
    fewer = (1 - (1 - spare) / _KEPT).maximum(spare / 2)
    return (target + scaled(trial.held.predicted(trial.problem, x) - target, (spare * fewer).rsqrt())).clamp(min=0)


def merged(problem: Problem, pixels: Fit, regularised: Regularised) -> Fit:
    chosen = regularised.is_chosen
    if not bool(chosen.any()):
        return pixels
    fit = first_fit(problem, regularised.x, chosen & False, pixels.structured, pixels.background)
    deviation = regularised.setting.deviation
    # At the mean intensity, its residual is twice that of the amplitude.
    deviation = torch.where(pixels.amplitude, deviation, 2 * deviation)
    fit = fit.but(amplitude=pixels.amplitude, deviation=deviation, alpha=HALF_WEIGHT * deviation)
    return pixels.unless(chosen, fit.but(converged=regularised.converged))
