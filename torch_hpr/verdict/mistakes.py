"""Common mistakes in a set-up, each found by fitting the data under its cure."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._common import inner, ratio
from ..core import at_measured_level, flat_start, noise, top_eigenpair
from ..data import Block, Problem, excess_gram, read_inputs, unexplained
from ..operators import Operator
from ..ops import median
from .solution import Status
from .trial import STEPS, trial_fit

# A cure must leave no more than this share of what the given set-up leaves unexplained.
_CLEARLY = 0.7
# A real signal is a saddle of a complex fit, which a disturbance of this share leaves,
_OFF_THE_AXIS = 0.5
# within so many steps.
_SADDLE_STEPS = 80
# A rough direction is enough to leave it by.
_POWER_STEPS = 8
# So many neighbouring frames of a scan show its geometry as well as all do.
_FRAMES = 25
# The right geometry leads the given one by a third or more after so many steps, so only those that lead go on.
_FIRST_STEPS = 10
# The mistakes that a change of the (row, column) coordinates cures. A quarter turn is a swap, and then a mirror.
_REARRANGEMENTS: dict[Status, list[tuple[tuple[float, float], ...]]] = {
    Status.AXES_SWAPPED: [((0, rows), (columns, 0)) for rows in (1, -1) for columns in (1, -1)],
    Status.ROWS_MIRRORED: [((-1, 0), (0, 1)), ((-1, 0), (0, -1))],
    Status.COLUMNS_MIRRORED: [((1, 0), (0, -1))],
    Status.WRONG_SCALE: [((scale, 0), (0, scale)) for scale in (0.8, 1.25)],
}


def fits_as_amplitudes(problem: Problem, x: Tensor, left: Tensor) -> Tensor:
    """Whether b² leaves clearly less unexplained than `left`."""

    def squared(block: Block, level: Tensor) -> Block:
        return block.with_b(ratio(block.b.clamp(min=0).square(), level))

    if trial_size(problem) < problem.length and not problem.is_one_block:
        # On all of a large scan the trial takes longer than the fit did, so a few frames are asked first.
        b, op, valid = _few_frames(problem)
        hopeful = _left_by(b.clamp(min=0).square(), op, valid, problem.domain) < _left_by(b, op, valid, problem.domain)
        if not bool(hopeful.any()):
            return hopeful
    typical = median(problem.picked_b())
    cured = problem.changed(squared, typical.clamp(min=0).square() / typical.clamp(min=problem.eps))
    return _is_cure(unexplained(cured, trial_fit(cured, x, x != 0)), problem, x, x != 0, left)


def fits_as_complex(problem: Problem, x: Tensor, left: Tensor) -> Tensor:
    cured = problem.in_the_complex_domain()
    real, x = x, x.to(cured.dtype)
    # The missing part adds light, so it is brightest where the readings exceed the fit most.
    part = top_eigenpair(excess_gram(cured, x), noise(cured).real.to(x.dtype), _POWER_STEPS)[1]
    start = x + 1j * _OFF_THE_AXIS * part * inner(x, x).sqrt()
    found = unexplained(cured, trial_fit(cured, start, steps=_SADDLE_STEPS))
    return cured.admits_dense & _is_cure(found, problem, real, None, left)


def wrong_geometry(problem: Problem, left: Tensor) -> Tensor:
    """For each sample, the `Status` of the best cure, or `SUCCESS` where none is clearly better than what was given."""
    if len(problem.op.measurement_shape) < 3 and problem.op._neighbouring_frames(1) is None:
        return torch.zeros_like(left, dtype=torch.int64)
    b, op, valid = _few_frames(problem)
    early, least = _left_by(b, op, valid, problem.domain, _FIRST_STEPS), None
    status = torch.full_like(left, Status.SUCCESS, dtype=torch.int64)
    for mistake, cured in _cures(b, op, valid):
        leads = _left_by(*cured, problem.domain, _FIRST_STEPS) < early
        if not bool(leads.any()):
            continue
        if least is None:
            # A cure must beat the result, and clearly beat a fit as short as its own.
            least = left.minimum(_CLEARLY * _left_by(b, op, valid, problem.domain))
        found = _left_by(*cured, problem.domain).masked_fill(~leads, torch.inf)
        status, least = status.masked_fill(found < least, mistake), least.minimum(found)
    return status


def mistake_despite(fit: Callable[[Tensor, Operator, Tensor], float], problem: Problem, geometry: bool) -> Status:
    """For one sample whose set-up is refined, and so bends to a mistake. Each cure needs a `fit` of its own.

    That says what it leaves unexplained. Without `geometry`, only the squares of the readings are tried.
    """
    b, op, valid = _few_frames(problem)
    cures = [(Status.AMPLITUDES_GIVEN, (b.clamp(min=0).square(), op, valid))]
    status, least = Status.SUCCESS, fit(b, op, valid)
    for mistake, cured in [*cures, *(_cures(b, op, valid) if geometry else ())]:
        # A refined probe makes a twin of the other mirror, so of two that fit alike the first is named.
        if (found := fit(*cured)) < _CLEARLY * least:
            status, least = mistake, found
    return status


def trial_size(problem: Problem) -> int:
    """The readings of one sample that `wrong_geometry` fits."""
    shape, frames = problem.op.measurement_shape, problem.op._neighbouring_frames(_FRAMES)
    return math.prod(shape) if frames is None else len(frames) * math.prod(shape[1:])


def _is_cure(found: Tensor, problem: Problem, x: Tensor, support: Tensor | None, left: Tensor) -> Tensor:
    """The gain must not come from the trial's steps alone, as it does where a penalty or a network biased x."""
    better = found < _CLEARLY * left
    if not bool(better.any()):
        return better
    return better & (found < _CLEARLY * unexplained(problem, trial_fit(problem, x, support)))


def _few_frames(problem: Problem) -> tuple[Tensor, Operator, Tensor]:
    """b, the operator and `valid`: of some neighbouring frames, if the frames have places."""
    op, frames = problem.op, problem.op._neighbouring_frames(_FRAMES)
    block = problem.readings.whole() if frames is None else problem.readings.frames(frames)
    op = op if frames is None else op._rearranged(torch.eye(2, device=problem.device), frames) or op
    valid = block.masked(torch.ones_like(block.b)) > 0
    return block.b.unflatten(1, op.measurement_shape), op, valid.unflatten(1, op.measurement_shape)


def _cures(b: Tensor, op: Operator, valid: Tensor) -> Iterator[tuple[Status, tuple[Tensor, Operator, Tensor]]]:
    is_one_volume = op.measurement_shape == op.signal_shape
    if b.ndim > 3 and not is_one_volume and op._neighbouring_frames(1) is None:
        yield Status.WRONG_ORDER, (b.flip(1), op, valid.flip(1))
    for mistake, matrices in _REARRANGEMENTS.items():
        for matrix in matrices:
            if (cured := op._rearranged(b.new_tensor(matrix))) is not None:
                yield mistake, (b, cured, valid)


def _left_by(b: Tensor, op: Operator, valid: Tensor, domain: str, steps: int = STEPS) -> Tensor:
    problem = read_inputs(b, op, valid, None, domain, where_lit=True).problem
    start = at_measured_level(problem, flat_start(problem) * problem.seen)
    return unexplained(problem, trial_fit(problem, start, steps=steps))
