"""The search for the right basin: starts are tried in turn until one explains the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._common import Rows, update_where
from ..core import Monitor, Problem, anchors, flat_start, resembles_flat, sparse_start, spectral_start
from ..metrics import relative_error
from ..ops import quantile, speckle_quantile
from ..verdict import unexplained
from .flow import CLOSE, DENSE, DENSE_PERSISTENT, DENSE_TO_THE_END, SPARSE, SPARSE_PERSISTENT, Recipe, flow
from .sprint import Finish, at_the_start, sprint

# No wrong basin has been seen to leave less than this unexplained.
_CONVINCING = 0.22
_RESTARTS = 32


@dataclass(frozen=True)
class Candidate(Rows):
    """The best signal so far.

    Attributes:
        score: The share of the data that it leaves unexplained.
        exact: Whether it needs no further fit.
        settled: Whether further starts are pointless.
    """

    x: Tensor
    sparse: Tensor
    background: Tensor
    score: Tensor
    exact: Tensor
    settled: Tensor


@dataclass(frozen=True)
class Context(Rows):
    """What the starts of a problem share.

    Attributes:
        good_enough: The deviation at which a sprint needs no flow after it.
    """

    problem: Problem
    squared_norm: Tensor
    x0: Tensor | None
    tol: float
    good_enough: float = CLOSE
    anchors: Tensor | None = None


Start = Callable[[Context], Tensor]


def search(context: Context, sparsity: int | None, monitor: Monitor) -> Candidate:
    """The most convincing fit, with a dark level removed where the data show one."""
    problem = context.problem
    level = _dark_level(problem)

    def with_level(data: _Offset, best: Candidate) -> Candidate:
        part = data.context.problem
        shifted = part.masked(part.b - data.level)
        unit = (part.subsample.median(shifted) / speckle_quantile(0.5, part.complex_field)).clamp(min=part.eps)
        x0 = None if data.context.x0 is None else data.context.x0 / unit.sqrt()
        found = _try_starts(data.context.but(problem=part.but(b=shifted / unit), x0=x0), sparsity, monitor)
        return found.but(x=found.x * unit.sqrt(), background=data.level)

    def without_level(data: Context, best: Candidate) -> Candidate:
        found = _try_starts(data, sparsity, monitor)
        return best.unless(found.score <= best.score.clamp(min=_CONVINCING / 4), found)

    best = update_where(level != 0, with_level, _Offset(context, level), _nothing(problem))
    # A signal with one dominant entry lights the detector evenly too, so the level is only a guess.
    few_entries = (best.x != 0).sum(-1, keepdim=True) < 0.05 * problem.size
    return update_where((best.score > _CONVINCING / 2) | few_entries, without_level, context, best)


@dataclass(frozen=True)
class _Offset(Rows):
    context: Context
    level: Tensor


def _dark_level(problem: Problem) -> Tensor:
    """The offset that makes two quantiles of b those of speckle, or zero where it is too small to mislead."""
    picked = problem.subsample.pick(problem.b)
    low, middle = (speckle_quantile(share, problem.complex_field) for share in (0.15, 0.5))
    mean = (quantile(picked, 0.5) - quantile(picked, 0.15)) / (middle - low)
    level = quantile(picked, 0.15) - low * mean
    # The quantiles of a few readings say nothing.
    return torch.where((level.abs() > 0.25 * mean) & (mean > 100 * problem.eps) & (problem.count >= 48), level, 0)


def _nothing(problem: Problem) -> Candidate:
    zero = problem.full(0)
    x = zero.new_zeros(len(zero), problem.size, dtype=problem.dtype)
    return Candidate(x, zero > 0, zero, problem.full(torch.inf), zero > 0, zero > 0)


def _try_starts(context: Context, sparsity: int | None, monitor: Monitor) -> Candidate:
    problem = context.problem
    context = context.but(anchors=anchors(problem, _RESTARTS))
    best = _nothing(problem)
    for attempt in _plan(context, sparsity, monitor):
        waiting = ~best.settled & (~monitor.exhausted(problem.ids) | best.score.isinf())
        if not bool(waiting.any()):
            break
        best = update_where(waiting & attempt.suits(problem), attempt, context, best)
    return best


@dataclass(frozen=True)
class _Attempt:
    """A start and its flow, for the samples whose oversampling lies in a range."""

    start: Start
    recipe: Recipe
    monitor: Monitor
    oversampling: tuple[float, float] = (0, torch.inf)

    def suits(self, problem: Problem) -> Tensor:
        return (problem.oversampling >= self.oversampling[0]) & (problem.oversampling < self.oversampling[1])

    def __call__(self, context: Context, best: Candidate) -> Candidate:
        problem = context.problem
        end = at_the_start(problem, self.start(context))
        # The persistent flows come after easier attempts have failed, so a sprint would not get far.
        if self.recipe in (DENSE, SPARSE):
            hasty = self._sprint(context, end)
            end = end.unless(hasty.deviation < 0.25, hasty)
        end = update_where(end.deviation >= context.good_enough, self._flow, context, end)
        x, sparse = end.x.nan_to_num(0, 0, 0), torch.full_like(best.sparse, self.recipe.sparse)
        if bool(end.exact.all()):
            return best.but(x=x, sparse=sparse, score=problem.full(0), exact=end.exact, settled=end.exact)
        score = torch.where(end.exact, 0, unexplained(problem, x))
        if not problem.complex_field:
            # With a free sign for each of few readings, a wrong dense signal fits far better than its unknowns suggest.
            score = score * torch.where(sparse | problem.is_ample, 1, 3)
        # Noise keeps the score high. With ample data, two starts that agree have found all there is.
        agree = (relative_error(x, best.x)[:, None] < 0.25) & problem.is_ample & (problem.unknowns(best.x) > 0)
        # A handful of measurements can fit a wrong signal by chance.
        sure = (problem.count / 64).clamp(max=1) ** 2
        best = best.unless(score < best.score, best.but(x=x, sparse=sparse, score=score, exact=end.exact))
        return best.but(settled=(best.score < _CONVINCING * sure) | (agree & (sure == 1)))

    def _flow(self, context: Context, end: Finish) -> Finish:
        x, deviation = flow(context.problem, end.x, context.squared_norm, self.recipe, self.monitor)
        end = update_where(deviation < CLOSE, self._sprint, context, end.but(x=x, deviation=deviation))
        stuck = (deviation < CLOSE) & ~end.exact & (end.kept < 0.9) & (not self.recipe.sparse)
        return update_where(stuck, self._flow_to_the_end, context, end)

    def _flow_to_the_end(self, context: Context, end: Finish) -> Finish:
        """It is taken only if it gets there, and through clearly more readings than any fit could."""
        problem = context.problem
        x, deviation = flow(problem, end.x, context.squared_norm, DENSE_TO_THE_END, self.monitor)
        kept = sprint(problem, x, context.squared_norm, False, context.tol, self.monitor).kept
        arrived = (deviation < 1e-5) & (kept > problem.unknowns(x) / problem.count + 0.1)
        return end.unless(arrived, end.but(x=x, deviation=deviation))

    def _sprint(self, context: Context, end: Finish) -> Finish:
        new = sprint(context.problem, end.x, context.squared_norm, self.recipe.sparse, context.tol, self.monitor)
        return end.unless(new.deviation < end.deviation, new).but(kept=new.kept)


def _flat_or_spectral(context: Context, likelier: bool) -> Tensor:
    """The likelier of the two starts for an image, or the other."""
    problem = context.problem
    flat = at_the_start(problem, flat_start(problem))
    spectral = resembles_flat(problem) != likelier
    return update_where(spectral, lambda part, _: at_the_start(part, spectral_start(part)), problem, flat).x


def _least_dense_oversampling(problem: Problem) -> float:
    """Below this, a signal that is not sparse can fit any data."""
    return 0.9 if problem.domain == "nonnegative" else 1.3


def _plan(context: Context, sparsity: int | None, monitor: Monitor) -> list[_Attempt]:
    """The attempts, the cheap and likely ones first."""
    limit = _least_dense_oversampling(context.problem)
    ample, scarce = (limit, torch.inf), (0, limit)

    def given(data: Context) -> Tensor:
        assert data.x0 is not None
        return data.x0

    def spectral(seed: int) -> Start:
        return lambda data: spectral_start(data.problem, seed)

    def anchored(rank: int) -> Start:
        def begin(data: Context) -> Tensor:
            assert data.anchors is not None
            return sparse_start(data.problem, data.anchors[:, rank, None], sparsity)

        return begin

    plan: list[tuple[Start, Recipe, tuple[float, float]]] = []
    anywhere = (0, torch.inf)
    if context.x0 is not None:
        plan += [(given, DENSE, ample), (given, SPARSE, scarce)]
    if context.anchors is None:
        first, second = partial(_flat_or_spectral, likelier=True), partial(_flat_or_spectral, likelier=False)
        plan += [(first, DENSE, ample), (second, DENSE, ample), (first, SPARSE_PERSISTENT, anywhere)]
        plan += [(first, DENSE_PERSISTENT, ample), (second, SPARSE_PERSISTENT, anywhere)]
        plan += [(spectral(seed), SPARSE_PERSISTENT, (0, 1.9)) for seed in (1, 2)]
    else:
        ranks = range(context.anchors.shape[1])
        plan += [(anchored(0), SPARSE, anywhere), (spectral(0), DENSE, ample)]
        plan += [(anchored(rank), SPARSE_PERSISTENT, anywhere) for rank in ranks[:4]]
        plan += [(spectral(0), DENSE_PERSISTENT, ample)]
        plan += [(anchored(rank), SPARSE_PERSISTENT, (0, 3)) for rank in ranks[4:]]
    plan += [(spectral(seed), DENSE_PERSISTENT, ample) for seed in (1, 2)]
    return [_Attempt(begin, recipe, monitor, oversampling) for begin, recipe, oversampling in plan]
