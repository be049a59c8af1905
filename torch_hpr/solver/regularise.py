"""A fit under a prior: choose it on most of the readings, and then come to rest on all."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._common import Rows, inner, ratio, scaled, squared_length, squared_modulus, update_where
from ..core import Contrast, Monitor, Regularised, RegularisedStep, Setting, iterate, noise, tie_of
from ..data import Neighbours, Planes, Problem, amplitudes
from ..metrics import relative_error
from ..operators import Propagation
from ..ops import robust_deviation
from ..priors import Chain, Request, Sparse, to_polar
from .ladder import Ladder, Pace, Rung, Trial
from .points import find_points

# From afar: strong thresholds first, which leave one basin, and long rungs.
_ANNEALING = Pace(fall=0.7, steps=20, momentum=0.95, most_rungs=30, plain_rungs=3)
# Behind random masks no mode is slow, and half as many steps do.
_SCRAMBLED = Pace(fall=0.65, steps=10, momentum=0.85, most_rungs=30)
# The first sigma, in units of the beam. Only the strongest edges survive it.
_FIRST_SIGMA = 0.18
# From a fit without a prior, or under another one: the basin is known, and only the strength is not.
_REFINING = Pace(fall=0.8, steps=10, momentum=0.5, most_rungs=10)
# Its first sigma, in units of the noise of a step.
_FIRST_NOISES = 1.25
# A given prior contradicts the data if wavelets alone leave under this share of its error of prediction,
_FAR_BETTER = 0.8
# or under this share,
_BETTER = 0.98
# with an x that is this far away.
_APART = 0.1
# The steps on all readings before points are looked for.
_JOINING = 10
# By default a fit is at rest once a step moves it by this share of sigma,
_AT_REST = 0.05
# or after so many steps, when only coefficients at the threshold still come and go.
_MOST_FINAL_STEPS = 40
# Double precision asks for digits. It gets steps over this many readings in all, which are many for a small problem.
_READINGS_FOR_DIGITS = 2**21
# But no more than these.
_MOST_STEPS_FOR_DIGITS = 1000
# Where no phase wave that is probed has this much curvature, all phase is slow.
_ALL_SLOW = 0.1
# The probe of the prior's Jacobian, as a share of sigma.
_PROBE = 0.1
# A fit that predicts readings it has not seen has used up no more than this share of them.
_MOST_FREEDOM = 0.8
# Two deviations of a residual cannot show a smaller share than this.
_LEAST_FREEDOM = 0.1


@dataclass(frozen=True)
class Choice(Rows):
    """The best rung so far, the place of its chain among the request's or −1 for none, and the form of its state."""

    rung: Rung
    chain: Tensor
    polar: Tensor

    @classmethod
    def none(cls, trial: Trial) -> "Choice":
        problem = trial.problem
        rung = Rung(problem.full_signal(0), Setting.idle(problem), torch.zeros_like(trial.held.b))
        return cls(rung, problem.full(-1).long(), problem.full(0) > 0)


@dataclass(frozen=True)
class Regulariser:
    """`tol` is the caller's, or None to stop far under the noise."""

    request: Request
    tol: float | None
    monitor: Monitor

    def anneal(self, trial: Trial) -> Choice:
        """From a start that is far off. Behind lenses it works on the unwrapped phase."""
        problem, x, chain = trial.problem, trial.start, self.request.chains()[0]
        polar = problem.domain == "complex" and not bool(problem.flat.scrambles.any())
        start = _first_rung(trial, x, polar)
        setting = start.setting.but(sigma=problem.full(_FIRST_SIGMA))
        if polar:
            # What the readings leave open would only drift under a boost.
            contrast = Contrast.at(problem, x, tie_of(chain))
            setting = setting.but(contrast=contrast, damping=problem.full(1).masked_fill(contrast.is_open, torch.inf))
        return self._choose(trial, start.but(setting=setting), polar, _far_pace(problem))

    def refine(self, trial: Trial, x: Tensor, deviation: Tensor) -> Choice:
        """From a fit to all readings, whose noise has this deviation."""
        problem, start = trial.problem, _first_rung(trial, x, False)
        sigma = _FIRST_NOISES * problem.noise_of_a_step(deviation * problem.count.sqrt()) / start.setting.beam
        # It has seen the readings that are held out, so its own prediction does not count.
        start = start.but(setting=start.setting.but(sigma=sigma, deviation=deviation), predicted=start.predicted * 0)
        return self._choose(trial, start, False, _REFINING)

    def finish(self, trial: Trial, choice: Choice, fit: Regularised) -> Regularised:
        """`fit`, with the result on all readings for the samples that have a choice."""
        for number, chain in enumerate(self.request.chains()):
            for polar in (False, True):
                chosen = (choice.chain == number) & (choice.polar == polar)
                fit = update_where(chosen, partial(self._finish, chain, polar), _Chosen(trial, choice), fit)
        return fit

    def _choose(self, trial: Trial, start: Rung, polar: bool, pace: Pace) -> Choice:
        first, *others = self.request.chains()
        best, place = Ladder(first, polar, pace, self.monitor)(trial, start), trial.problem.full(0).long()
        for number, chain in enumerate(others, 1):
            rung = Ladder(chain, polar, _REFINING, self.monitor)(trial, best)
            best, place = rung, place.masked_fill((rung.predicted != best.predicted).any(-1, keepdim=True), number)
        return Choice(best, place, trial.problem.full(polar) > 0)

    def _finish(self, chain: Chain, polar: bool, chosen: "_Chosen", fit: Regularised) -> Regularised:
        trial, rung = chosen.trial, chosen.choice.rung
        problem, setting = trial.problem, rung.setting
        setting = (setting.but(sigma=trial.noise(rung)) if chain.sets_strength else setting).rounded()
        brighter = rung.setting.beam / setting.beam
        u = torch.complex(rung.u.real * brighter, rung.u.imag) if polar else scaled(rung.u, brighter)
        momentum = (_far_pace(problem) if polar or not bool(problem.is_ample.all()) else _REFINING).momentum
        rest = _Rest(problem, setting, chain, polar, momentum, None, _JOINING)
        state = iterate(rest, _Moving(u, u, problem.full(1), problem.full(0) > 0), self.monitor)
        if chain.has_frame:
            setting = setting.but(spared=find_points(rest.step(), state.u))
        state = iterate(rest.but(setting=setting, **self._ending(problem)), state, self.monitor)
        advance = RegularisedStep(problem, chain, polar, setting)
        if polar and not self.request.constraints:
            state = _with_transported_phase(advance, state)
        x = advance.signal(state.u)
        return Regularised(
            x=x,
            u=state.u,
            setting=setting,
            chain=chosen.choice.chain,
            polar=chosen.choice.polar,
            converged=state.at_rest,
            stationarity=state.change / squared_modulus(x / setting.beam).mean(-1, True).sqrt(),
            freedom=_freedom(advance, state.u).minimum(_most_freedom(trial, x, rung.predicted)),
            contradicted=self._is_contradicted(trial, x, rung.predicted)
            if self.request.can_contradict
            else fit.contradicted,
        )

    def _ending(self, problem: Problem) -> dict[str, float | None]:
        if self.tol is not None:
            return {"tol": self.tol, "steps": math.inf}
        if problem.precision == torch.float32:
            return {"tol": None, "steps": _MOST_FINAL_STEPS}
        steps = min(max(_MOST_FINAL_STEPS, _READINGS_FOR_DIGITS // problem.length), _MOST_STEPS_FOR_DIGITS)
        return {"tol": problem.resolution, "steps": steps}

    def _is_contradicted(self, trial: Trial, x: Tensor, predicted: Tensor) -> Tensor:
        """Whether wavelets alone, from the same start, predict far better, or better and with another picture."""
        problem, rival = trial.problem, Regulariser(Request((Sparse("wavelets"),), ()), None, self.monitor)
        choice = rival.anneal(trial)
        left = trial.held.ratio(choice.rung.predicted, predicted)
        other = choice.rung.setting.signal(choice.rung.u, bool(choice.polar.any()))
        apart = relative_error(other * problem.is_well_lit, x * problem.is_well_lit)[:, None] > _APART
        return left < torch.where(apart, _BETTER, _FAR_BETTER)


@dataclass(frozen=True)
class _Chosen(Rows):
    trial: Trial
    choice: Choice


@dataclass(frozen=True)
class _Moving(Rows):
    """`change` is the rms move of the last step."""

    u: Tensor
    previous: Tensor
    change: Tensor
    at_rest: Tensor


@dataclass(frozen=True)
class _Rest(Rows):
    """Nesterov's method towards the fixed point, restarted whenever a step turns against the momentum."""

    problem: Problem
    setting: Setting
    chain: Chain
    polar: bool
    momentum: float
    tol: float | None
    steps: float

    def step(self) -> RegularisedStep:
        return RegularisedStep(self.problem, self.chain, self.polar, self.setting)

    def advance(self, state: _Moving, elapsed: int, monitor: Monitor) -> tuple[_Moving, Tensor]:
        u, previous, advance = state.u, state.previous, self.step()
        for _ in range(monitor.stride):
            ahead = u.lerp(previous, -self.momentum)
            moved = advance(ahead)[0]
            move = moved - ahead
            u, previous = moved, torch.where(inner(move, moved - u) < 0, moved, u)
            monitor.record(self.problem.ids, self.setting.deviation.square() / 2)
        change = (squared_length(move) / self.problem.size).sqrt()
        limit = (_AT_REST * self.setting.sigma).clamp(min=self.problem.resolution)
        finished = ~(change > (limit if self.tol is None else self.tol)) | (elapsed + monitor.stride >= self.steps)
        return _Moving(u, previous, change, change <= (self.tol if math.isinf(self.steps) else limit)), finished


def _with_transported_phase(advance: RegularisedStep, state: _Moving) -> _Moving:
    """For planes so near that all phase is slow, where the boost did not help and the residual has structure.

    Such readings are not those of a coherent field. The linear transport of intensity still gives the shape of a phase.
    """
    problem, setting = advance.problem, advance.setting
    failed = (
        setting.damping.isfinite() & (setting.reach == 0) & (setting.contrast.alone.amax(1, keepdim=True) < _ALL_SLOW)
    )
    if not bool(failed.any()) or not isinstance(problem.op._detection()[0], Propagation):
        return state
    failed = failed & Neighbours.of(problem, problem.predict(advance.signal(state.u))).are_correlated()
    phase = Planes.of(problem).transport_of_intensity()[1].flatten(1)
    u = torch.complex(state.u.real, phase)
    return state.unless(failed, state.but(u=u, at_rest=~failed))


def _far_pace(problem: Problem) -> Pace:
    return _SCRAMBLED if bool(problem.flat.scrambles.all()) else _ANNEALING


def _first_rung(trial: Trial, x: Tensor, polar: bool) -> Rung:
    problem, lit = trial.problem, trial.problem.is_well_lit.expand_as(x)
    beam = ratio(inner(x * lit, x), lit.sum(-1, keepdim=True)).sqrt()
    beam, prediction = torch.where(beam > 0, beam, 1), problem.predict(x)
    deviation = robust_deviation(prediction.picked - amplitudes(problem.picked_b()))
    setting = Setting.idle(problem).but(
        beam=beam, additive=trial.additive, deviation=deviation + 1 if polar else 2 * deviation
    )
    u = scaled(x, beam.reciprocal())
    u = to_polar(u.unflatten(1, problem.op.signal_shape)).flatten(1) if polar else u
    return Rung(u, setting, prediction.at(trial.held.places))


def _freedom(advance: RegularisedStep, u: Tensor) -> Tensor:
    """The real values that the prior leaves to the readings: the trace of its Jacobian, from one random probe."""
    problem, noisy = advance.problem, u + advance.move(u)[0]
    size = (_PROBE * advance.setting.sigma).clamp(min=problem.eps**0.5)
    probe = scaled(noise(problem) * problem.is_well_lit, size)
    share = ratio(inner(probe, advance.denoised(noisy + probe) - advance.denoised(noisy)), squared_length(probe))
    return (share.clamp(max=1) * problem.entries * problem.unknowns_per_entry).clamp(min=1)


def _most_freedom(trial: Trial, x: Tensor, predicted: Tensor) -> Tensor:
    """Few readings cannot fix all of those. A fit that uses up a share s of them shrinks their residual by 1 − s."""
    problem = trial.problem
    fitted = robust_deviation(problem.predict(x).picked - amplitudes(problem.picked_b()))
    return problem.count * (1 - ratio(fitted, trial.held.deviation(predicted))).clamp(_LEAST_FREEDOM, _MOST_FREEDOM)
