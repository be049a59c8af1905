"""Common mistakes in a set-up. Each is named only if a short fit under its cure predicts the readings better."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._common import Rows, inner, ratio
from ..core import at_measured_level, flat_start, noise, top_eigenpair
from ..data import (
    MOST_UNKNOWNS_PER_MEASUREMENT,
    Block,
    Neighbours,
    Problem,
    amplitudes,
    excess_gram,
    read_inputs,
    spare_share,
    unexplained,
    without_blur,
)
from ..operators import Operator
from ..ops import median, robust_deviation
from .solution import Status
from .trial import STEPS, trial_fit

# A cure must leave under this share of the error of prediction,
_CLEARLY = 0.7
# or, where noise makes up most of that error, under this share,
_SLIGHTLY = 0.97
# along with under this share of the variance that has structure.
_CALMED = 0.6
# A smaller correlation of neighbours is chance.
_LEAST_CORRELATION = 0.03
# A cure that leaves more than this unexplained, with structure, has only traded one failure for another.
_FAILED = 0.55
# Likewise without structure.
_FAILED_IN_NOISE = 0.75
# In an error of prediction, a residual counts up to so many deviations.
_CLIP = 2
# A real signal is a saddle of a complex fit, which a disturbance of this share leaves,
_OFF_THE_AXIS = 0.5
# within so many steps.
_SADDLE_STEPS = 80
# A rough direction is enough to leave it by.
_POWER_STEPS = 8
# The errors of a real and a complex fit differ by chance by less than this over the root of the number of readings.
_BY_CHANCE = 4
# So many neighbouring frames of a scan show its geometry as well as all do.
_FRAMES = 25
# The trial of a blur holds a dozen values a reading, so it takes no more than these.
_MOST_DEBLURRED = 2**22
# The right geometry leads the given one after so many steps, so only those that lead go on.
_FIRST_STEPS = 10
# A scale is tried in steps of this factor, and a rotation in steps of so many radians,
_STRETCH, _TURN = 1.12, math.radians(4)
# for as long as each gains, up to so many.
_MOST_RUNGS = 11
# The mistakes that a change of the (row, column) coordinates cures. A quarter turn is a swap, and then a mirror.
_Matrix = tuple[tuple[float, float], ...]
_REARRANGEMENTS: dict[Status, list[_Matrix]] = {
    Status.AXES_SWAPPED: [((0, rows), (columns, 0)) for rows in (1, -1) for columns in (1, -1)],
    Status.ROWS_MIRRORED: [((-1, 0), (0, 1)), ((-1, 0), (0, -1))],
    Status.COLUMNS_MIRRORED: [((1, 0), (0, -1))],
}
# The power of the readings that cures each mistake.
_POWERS = {Status.AMPLITUDES_GIVEN: 2.0, Status.SQUARED_TWICE: 0.5}


class _SetUp(NamedTuple):
    b: Tensor
    op: Operator
    valid: Tensor

    def problem(self, domain: str) -> Problem:
        return read_inputs(*self, None, domain, where_lit=True).problem

    def rearranged(self, matrix: _Matrix) -> Self | None:
        op = self.op._rearranged(self.b.new_tensor(matrix))
        return None if op is None else self._replace(op=op)


@dataclass(frozen=True)
class _Score(Rows):
    """How well a fit predicts a reading that is left out, by generalised cross-validation.

    Attributes:
        error: Relative to that of a constant. It is infinite for a fit that could match any readings.
        correlation: That of neighbouring residuals.
        is_white: Whether that is no more than noise has.
    """

    error: Tensor
    correlation: Tensor
    is_white: Tensor

    @classmethod
    def of(cls, problem: Problem, x: Tensor, power: float = 1) -> Self:
        """The problem's readings are this power of the given ones, in whose terms all scores are."""

        def residual(model: Tensor, b: Tensor) -> Tensor:
            return model ** (1 / power) - amplitudes(b) ** (1 / power)

        near, b = Neighbours.of(problem, problem.predict(x), residual), problem.picked_b()
        error = ratio(_size(near.here), _size(residual(median(amplitudes(b)), b)) * spare_share(problem, x))
        is_free = problem.unknowns(x) > MOST_UNKNOWNS_PER_MEASUREMENT * problem.count
        error = error.nan_to_num(math.inf).masked_fill(is_free, math.inf)
        return cls(error, near.correlation().clamp(min=_LEAST_CORRELATION), ~near.are_correlated())

    def beats(self, given: Self) -> Tensor:
        gain = self.error / given.error
        is_calmed = (gain < _SLIGHTLY) & (gain.square() * self.correlation < _CALMED * given.correlation)
        return ((gain < _CLEARLY) | is_calmed) & (self.error < torch.where(self.is_white, _FAILED_IN_NOISE, _FAILED))


_Cure = tuple[Status, _Score]


def best_cure(problem: Problem, x: Tensor, background: Tensor, thorough: Tensor) -> Tensor:
    """For each sample, the `Status` of the cure that predicts best, or `SUCCESS` if none beats the given set-up.

    The problem's readings are without the `background`. Unless a sample is `thorough`, only their squares are tried.
    """
    status, least = torch.zeros_like(thorough, dtype=torch.int64), problem.full(math.inf)
    for given, cures in _trials(problem, x, background, bool(thorough.any())):
        for mistake, score in cures:
            wins = score.beats(given) & (score.error < least) & (thorough | (mistake == Status.AMPLITUDES_GIVEN))
            # Roots also tame few counts and outliers, so only structure that they remove speaks for them.
            wins = wins & ~(given.is_white & (mistake == Status.SQUARED_TWICE))
            status, least = status.masked_fill(wins, mistake), torch.where(wins, score.error, least)
    return status


def fits_as_complex(problem: Problem, x: Tensor, left: Tensor) -> Tensor:
    """Whether a complex signal leaves less unexplained than x does, which is `left`."""
    cured = problem.in_the_complex_domain()
    real, x = x, x.to(cured.dtype)
    # The missing part adds light, so it is brightest where the readings exceed the fit most.
    part = top_eigenpair(excess_gram(cured, x), noise(cured).real.to(x.dtype), _POWER_STEPS)[1]
    start = x + 1j * _OFF_THE_AXIS * part * inner(x, x).sqrt()
    found = unexplained(cured, trial_fit(cured, start, steps=_SADDLE_STEPS))
    found = found / (1 - _BY_CHANCE * problem.count.rsqrt()).clamp(_CLEARLY, _CLEARLY**0.5)
    better = cured.admits_dense & (found < left)
    # The gain must not come from the trial's steps alone, as it does where a penalty or a network biased x.
    return better & (found < unexplained(problem, trial_fit(problem, real))) if bool(better.any()) else better


def mistake_despite(fit: Callable[[Tensor, Operator, Tensor], float], problem: Problem, geometry: bool) -> Status:
    """For one sample whose set-up is refined, and so bends to a mistake. Each cure needs a `fit` of its own.

    That says what it leaves unexplained. Without `geometry`, only the squares of the readings are tried.
    """
    given = _few_frames(problem)
    cures: list[tuple[Status, _SetUp | None]] = [(Status.AMPLITUDES_GIVEN, given._replace(b=given.b.relu().square()))]
    if geometry:
        cures += [*_rearrangements(given), *((Status.WRONG_SCALE, given.rearranged(_stretch(k))) for k in (-2, 2))]
    status, least = Status.SUCCESS, fit(*given)
    for mistake, cured in cures:
        # A refined probe makes a twin of the other mirror, so of two that fit alike the first is named.
        if cured is not None and (found := fit(*cured)) < _CLEARLY * least:
            status, least = mistake, found
    return status


def trial_size(problem: Problem) -> int:
    """The readings of one sample that the trials of cures fit."""
    shape, frames = problem.op.measurement_shape, problem.op._neighbouring_frames(_FRAMES)
    return math.prod(shape) if frames is None else len(frames) * math.prod(shape[1:])


def _trials(
    problem: Problem, x: Tensor, background: Tensor, thorough: bool
) -> Iterator[tuple[_Score, Iterator[_Cure]]]:
    """Cures, each kind with the score of an equally short fit under the given set-up."""
    has_places, result = problem.op._neighbouring_frames(1) is not None, _Score.of(problem, x)
    if not has_places:
        support = x != 0
        given = _Score.of(problem, trial_fit(problem, x, support, STEPS // 2))
        yield (
            given.but(error=given.error.minimum(result.error)),
            _powers(problem.less(-background), x, support, thorough),
        )
    if has_places or (thorough and len(problem.op.measurement_shape) > 2):
        set_up = _few_frames(problem)
        few = set_up.problem(problem.domain)
        early = trial_fit(few, _flat(few), steps=_FIRST_STEPS)
        given = _Score.of(few, trial_fit(few, early))
        # A cure must also beat the result, which may have found a basin that a short fit does not.
        given = given.but(error=given.error.minimum(result.error / _CLEARLY))
        if has_places:
            yield given, _powers(few.less(-background / few.unit), None, None, thorough)
        if thorough:
            yield given, _geometries(set_up, problem.domain, _Score.of(few, early).error)
        if thorough and few.length <= _MOST_DEBLURRED:
            yield given, iter([(Status.LOW_CONTRAST, _deblurred(few, early))])


def _powers(problem: Problem, x: Tensor | None, support: Tensor | None, thorough: bool) -> Iterator[_Cure]:
    """From x, or from a flat signal."""
    typical = median(problem.picked_b()).clamp(min=problem.eps)
    for mistake, power in list(_POWERS.items())[: None if thorough else 1]:

        def raised(block: Block, level: Tensor, power: float = power) -> Block:
            return block.with_b(level * (block.b.relu() / level) ** power)

        cured = problem.changed(raised, typical)
        if x is None:
            found = trial_fit(cured, _flat(cured), steps=_FIRST_STEPS + STEPS)
        else:
            found = trial_fit(cured, _with_contrast(problem, x, power), support, STEPS // 2)
        yield mistake, _Score.of(cured, found, power)


def _with_contrast(problem: Problem, x: Tensor, power: float) -> Tensor:
    """In a bright field, a power of the readings is to first order that power of x, slow phase included."""
    if not x.is_complex():
        return x
    beam = median(x.abs()) * x.sum(-1, keepdim=True).sgn()
    return torch.where(problem.flat.casts_shadows | (beam == 0) | (x == 0), x, beam * (x / beam) ** power)


def _deblurred(problem: Problem, x: Tensor) -> _Score:
    """The blur and x are fitted in turns."""
    for _ in range(STEPS // _FIRST_STEPS):
        x = trial_fit(without_blur(problem, x), x, steps=_FIRST_STEPS)
    return _Score.of(without_blur(problem, x), x)


def _geometries(given: _SetUp, domain: str, to_beat: Tensor) -> Iterator[_Cure]:
    """`to_beat` is the error under the given geometry after the first steps."""

    def begin(set_up: _SetUp) -> tuple[Problem, Tensor, Tensor]:
        problem = set_up.problem(domain)
        x = trial_fit(problem, _flat(problem), steps=_FIRST_STEPS)
        return problem, x, _Score.of(problem, x).error

    def finish(problem: Problem, x: Tensor, due: Tensor) -> _Score:
        score = _Score.of(problem, trial_fit(problem, x))
        return score.but(error=score.error.masked_fill(~due, math.inf))

    for mistake, cured in _rearrangements(given):
        problem, x, error = begin(cured)
        if bool((error < to_beat).any()):
            yield mistake, finish(problem, x, error < to_beat)
    for mistake, matrix_at in ((Status.WRONG_SCALE, _stretch), (Status.WRONG_ROTATION, _turn)):
        for sign in (-1, 1):
            # Each sample climbs until a rung gains nothing, and finishes the fit of the one before.
            climbs, least, last = torch.ones_like(to_beat, dtype=torch.bool), to_beat, None
            for rung in range(1, _MOST_RUNGS + 2):
                moved = given.rearranged(matrix_at(sign * rung)) if rung <= _MOST_RUNGS else None
                begun = None if moved is None else begin(moved)
                goes_on = climbs & (False if begun is None else begun[2] < least)
                if last is not None and bool((climbs & ~goes_on).any()):
                    yield mistake, finish(*last, climbs & ~goes_on)
                if begun is None or not bool(goes_on.any()):
                    break
                climbs, least, last = goes_on, begun[2], begun[:2]


def _rearrangements(given: _SetUp) -> Iterator[tuple[Status, _SetUp]]:
    b, op, valid = given
    is_one_volume = op.measurement_shape == op.signal_shape
    if b.ndim > 3 and not is_one_volume and op._neighbouring_frames(1) is None:
        yield Status.WRONG_ORDER, _SetUp(b.flip(1), op, valid.flip(1))
    for mistake, matrices in _REARRANGEMENTS.items():
        for matrix in matrices:
            if (cured := given.rearranged(matrix)) is not None:
                yield mistake, cured


def _stretch(rung: int) -> _Matrix:
    return (_STRETCH**rung, 0), (0, _STRETCH**rung)


def _turn(rung: int) -> _Matrix:
    cosine, sine = math.cos(rung * _TURN), math.sin(rung * _TURN)
    return (cosine, -sine), (sine, cosine)


def _few_frames(problem: Problem) -> _SetUp:
    """Some neighbouring frames if the frames have places, and else all."""
    op, frames = problem.op, problem.op._neighbouring_frames(_FRAMES)
    block = problem.readings.whole() if frames is None else problem.readings.frames(frames)
    op = op if frames is None else op._rearranged(torch.eye(2, device=problem.device), frames) or op
    valid = block.masked(torch.ones_like(block.b)) > 0
    return _SetUp(block.b.unflatten(1, op.measurement_shape), op, valid.unflatten(1, op.measurement_shape))


def _flat(problem: Problem) -> Tensor:
    return at_measured_level(problem, flat_start(problem) * problem.seen)


def _size(values: Tensor) -> Tensor:
    """As robust as a median, with less scatter."""
    return values.abs().minimum(_CLIP * robust_deviation(values)).mean(-1, keepdim=True)
