"""The fast way to an exact fit, for data whose readings are either right or far off.

Near the solution, the Hessian of the amplitude loss has the spectrum of a random matrix, whose edges are known. They
give the best step and momentum, and so the pace of conjugate gradients without their inner products.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import Rows, add_scaled_, inner, is_below, ratio, scaled, squared_length
from ..core import Monitor, Problem, amplitude_residual, amplitudes, iterate
from ..ops import mu_for_cutoff, rough_deviation, shrink
from ..verdict import OUTLIER_DEVIATIONS, exact_level

# The deviations at which a reading above or below the model is dropped. Most outliers add light.
_TOO_HIGH, _TOO_LOW = 2.7, 4.5
# The threshold of a sparse signal, in deviations of the gradient's noise.
_CUTOFF = 2.8
# A run whose deviation falls by less than this factor a step has met noise, or outliers that it cannot shed.
_PACE = 0.92


@dataclass(frozen=True)
class Finish(Rows):
    """Where a sprint ended.

    Attributes:
        deviation: That of the amplitude residual.
        kept: The share of the readings that are not outliers.
        exact: Whether x has converged, and fits all but the outliers to rounding level.
    """

    x: Tensor
    previous: Tensor
    deviation: Tensor
    kept: Tensor
    exact: Tensor


def at_the_start(problem: Problem, x: Tensor) -> Finish:
    return Finish(x, x, problem.full(torch.inf), problem.full(0.95), problem.full(0) > 0)


def sprint(problem: Problem, x: Tensor, squared_norm: Tensor, sparse: bool, tol: float, monitor: Monitor) -> Finish:
    """Heavy-ball steps on the amplitudes without the far readings, for as long as they converge quickly."""
    method = _Sprint(problem, amplitudes(problem.b), squared_norm, sparse, tol)
    return iterate(method, at_the_start(problem, x), monitor)


@dataclass(frozen=True)
class _Sprint(Rows):
    problem: Problem
    target: Tensor
    squared_norm: Tensor
    sparse: bool
    tol: float

    def advance(self, state: Finish, elapsed: int, monitor: Monitor) -> tuple[Finish, Tensor]:
        problem, x, previous = self.problem, state.x, state.previous
        load = (problem.unknowns(x) / problem.count).clamp(max=0.95)
        gain, momentum = self._best_constants(load, state.kept)
        step = gain / (problem.power * problem.count)
        reach = _CUTOFF * step * problem.power.sqrt() / (1 - load)
        inverse_norm = ratio(problem.full(0.5 if problem.complex_field else 0), squared_length(x))
        # Where there are no outliers, a tight cut would only drop the readings that have most to say.
        leniency = torch.where(state.kept > 0.97, 1.4, 1.0)
        for _ in range(monitor.stride):
            z = problem.forward(x)
            inverse, residual = amplitude_residual(z, self.target)
            sizes = problem.subsample.pick(residual).abs()
            deviation = rough_deviation(sizes).clamp(problem.eps, 1)
            # In this unit the cuts are plain numbers, for which torch has fast kernels.
            unit = deviation * leniency
            pull = torch.threshold_(residual.div_(unit), -_TOO_HIGH, 0).neg_()
            pull = problem.masked(torch.threshold_(pull, -_TOO_LOW, 0))
            size = squared_length(pull).sqrt() * unit
            z = z * pull.mul_(inverse)
            del inverse, residual, pull
            move = scaled(problem.adjoint(z), step * unit)
            del z
            # Along x itself a complex field is twice as stiff as the law says, so that part of the move is halved.
            overshoot = inner(x, move) * inverse_norm
            moved = problem.project(add_scaled_(add_scaled_(move, x, 1 + momentum - overshoot), previous, -momentum))
            x, previous = shrink(moved, mu_for_cutoff(reach * size)) if self.sparse else moved, x
            monitor.record(problem.ids, size.square() / (2 * problem.count))

        kept = is_below(sizes, OUTLIER_DEVIATIONS * deviation).mean(-1, keepdim=True)
        at_rest = squared_length(scaled(x - previous, problem.power.sqrt())) < (2 * self.tol * gain).square()
        # A fit can always pass through as many readings as it has unknowns.
        exact = at_rest & (deviation <= 0.3 * exact_level(problem, self.tol)) & (kept > load + 0.1)
        slow = ~(deviation < _PACE**monitor.stride * state.deviation)
        return Finish(x, previous, deviation, kept, exact), exact | slow

    def _best_constants(self, load: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """The step, in units of a column, and the momentum. `load` is the number of unknowns for each reading."""
        problem = self.problem
        # A reading of a complex field acts along one of its two directions.
        directions = 2 if problem.complex_field else 1
        stiff, free = kept.clamp(min=0.5) / directions, load / directions
        # Orthogonal columns follow Wachter's law, and others that of Marchenko and Pastur.
        orthogonal = self.squared_norm < 1.05
        gain = 1 / (stiff * torch.where(orthogonal, 1 - free, 1))
        momentum = gain * free * torch.where(orthogonal, 1 - stiff, 1)
        random_norm = (1 + (problem.size / problem.count).sqrt()).square()
        # With a margin, since the edges are sharp only for infinite matrices.
        return 0.97 * gain * (random_norm / self.squared_norm).clamp(max=1), (1.1 * momentum).clamp(max=0.8)
