"""The robust amplitude flow, which carries a rough start into the basin of the solution."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._common import Rows, add_scaled_, squared_length
from ..core import Monitor, Problem, amplitude_residual, amplitudes, iterate
from ..ops import mu_for_cutoff, shrink

# At this deviation of the amplitudes the outliers stand out, and a sprint is faster.
CLOSE = 2e-3


@dataclass(frozen=True)
class Recipe:
    """The constants of one kind of flow.

    Attributes:
        step: For a dense flow in units of 1/‖A‖², and for a sparse one in those of a column.
        too_high, too_low: The deviations at which a reading above or below the model has half its weight.
            Most outliers add light, and the asymmetry is what frees dense images from them.
        cutoffs: The first and last threshold, in deviations of the gradient's noise. None for a dense flow.
        least: The iterations before the flow may count as stalled. The threshold falls over these.
        close: The deviation at which it ends.
    """

    step: float
    momentum: float
    too_high: float
    too_low: float
    cutoffs: tuple[float, float] | None
    least: int
    most: int
    close: float = CLOSE

    @property
    def sparse(self) -> bool:
        return self.cutoffs is not None


DENSE = Recipe(step=2.5, momentum=0.8, too_high=1.5, too_low=3, cutoffs=None, least=20, most=400)
# More momentum rolls out of the shallow minima that few measurements leave.
DENSE_PERSISTENT = Recipe(step=2.5, momentum=0.93, too_high=2.5, too_low=3, cutoffs=None, least=150, most=600)
# Where barely enough readings are good, the fit is too ill-conditioned for a sprint.
DENSE_TO_THE_END = Recipe(step=2.5, momentum=0.9, too_high=3, too_low=4, cutoffs=None, least=40, most=800, close=2e-7)
SPARSE = Recipe(step=1.0, momentum=0.5, too_high=2.5, too_low=5, cutoffs=(2.6, 2.2), least=20, most=100)
SPARSE_PERSISTENT = Recipe(step=1.1, momentum=0.85, too_high=2.5, too_low=5, cutoffs=(2.8, 1.8), least=60, most=150)


@dataclass(frozen=True)
class _State(Rows):
    x: Tensor
    previous: Tensor
    deviation: Tensor
    best: Tensor
    idle: Tensor


def flow(problem: Problem, x: Tensor, squared_norm: Tensor, recipe: Recipe, monitor: Monitor) -> tuple[Tensor, Tensor]:
    """Heavy-ball steps on the amplitudes, under Cauchy weights that narrow with the residual.

    Gives x, and the deviation of its residual.
    """
    # On a small support the operator's norm is about that of one column, unless the columns are much alike.
    step = recipe.step / ((squared_norm / 5).clamp(min=1) if recipe.sparse else squared_norm)
    method = _Flow(problem, recipe, amplitudes(problem.b), step / (problem.power * problem.b.shape[1]))
    state = _State(x, x, problem.full(1), problem.full(torch.inf), problem.full(0))
    state = iterate(method, state, monitor)
    return state.x, state.deviation


@dataclass(frozen=True)
class _Flow(Rows):
    problem: Problem
    recipe: Recipe
    target: Tensor
    step: Tensor

    def advance(self, state: _State, elapsed: int, monitor: Monitor) -> tuple[_State, Tensor]:
        problem, recipe = self.problem, self.recipe
        x, previous, deviation = state.x, state.previous, state.deviation
        for iteration in range(elapsed, elapsed + monitor.stride):
            z = problem.forward(x)
            inverse, residual = amplitude_residual(z, self.target)
            if iteration % 2 == 0:
                # The cap bounds every pull, so the flow cannot run away.
                deviation = problem.subsample.deviation(residual).clamp(problem.eps, 2)
            pull = problem.masked(self._influence(residual, deviation))
            energy = squared_length(pull) / problem.count
            z = z * pull.mul_(inverse)
            del inverse, residual, pull
            gradient = problem.adjoint(z)
            del z
            moved = add_scaled_(x.lerp(previous, -recipe.momentum), gradient, -self.step)
            x, previous = self._threshold(problem.project(moved), x, energy, iteration), x
            monitor.record(problem.ids, energy / 2)

        elapsed += monitor.stride
        improved = (energy < 0.95 * state.best) | (elapsed <= recipe.least)
        idle = torch.where(improved, 0, state.idle + monitor.stride)
        finished = (deviation < recipe.close) | (idle >= recipe.least // 4 + 5) | (elapsed >= recipe.most)
        return _State(x, previous, deviation, torch.where(improved, energy, state.best), idle), finished

    def _influence(self, residual: Tensor, deviation: Tensor) -> Tensor:
        """r / (1 + (r / width)²), with one width for each side."""
        stretched = leaky_relu(residual, self.recipe.too_low / self.recipe.too_high)
        damping = stretched.div_(self.recipe.too_low * deviation).square_().add_(1)
        return torch.div(residual, damping, out=damping)

    def _threshold(self, moved: Tensor, x: Tensor, energy: Tensor, iteration: int) -> Tensor:
        if self.recipe.cutoffs is None:
            return moved
        problem = self.problem
        first, last = self.recipe.cutoffs
        deviations = first + (last - first) * min(1, iteration / self.recipe.least)
        # A large support hides noise from the residual. Without this correction it would grow until it fits anything.
        freedom = 1 - (problem.unknowns(x) / problem.count).clamp(max=0.8)
        noise = (energy * problem.count * problem.power).sqrt() / freedom
        return shrink(moved, mu_for_cutoff(deviations * noise * self.step))
