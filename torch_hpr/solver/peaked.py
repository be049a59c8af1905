"""Self-tuning for operators that focus the light, as in ptychography or a microscope.

Their readings span decades, and most are dark, so one scale for all residuals would call every bright pixel an
outlier. Each reading gets a scale of its own: a floor, plus a share of the model's amplitude there.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from .._rows import update_where
from .._tensors import is_below, ratio, squared_modulus
from ..ops.scale import Subsample, median, quantile
from .descent import descend
from .loop import Monitor
from .objective import amplitudes, modulus
from .problem import Problem
from .refit import Fit, first_fit
from .start import flat_light, flat_start

_ROUNDS = 16
# The deviations at which a reading has half its weight.
_HALF_WEIGHT = 4.0


def is_peaked(problem: Problem) -> bool:
    """Whether the operator sends the light of a flat object to a few readings. Random ones spread it evenly."""
    if problem.op._batch_size or not len(problem.b):
        return False
    light = flat_light(problem)
    lit = problem.op._lit_rows()
    light = light if lit is None else light[:, lit[0]]
    return bool(light.mean() > 8 * Subsample.of(light, None).median(light))


@dataclass(frozen=True)
class Spread:
    """The amplitude residual, and how large it is expected to be.

    Attributes:
        relative: The deviation of the bright readings, as a share of their amplitude.
        excess: Each residual in units of its own deviation.
    """

    relative: Tensor
    excess: Tensor

    @classmethod
    def of(cls, problem: Problem, x: Tensor, background: Tensor, least: float = 0) -> Self:
        """Deviations count as no less than the share `least`, or than rounding."""
        least = max(least, problem.resolution)
        reading = modulus(problem.forward(x))
        error = (reading - amplitudes(problem.b - background)).abs_()
        relative = Subsample.by_weight(problem.masked(reading.square())).deviation(error / reading)
        relative = relative.clamp(least, 1e3)
        floor = problem.subsample.deviation(error).maximum(least * problem.mean(reading))
        return cls(relative, error.div_(reading.mul_(relative).square_().add_(floor.square()).sqrt_()))

    def inliers(self) -> Tensor:
        return is_below(self.excess, _HALF_WEIGHT)

    def is_credible(self) -> Tensor:
        return self.relative < 0.3


def fit_peaked(problem: Problem, x0: Tensor | None, tol: float, noise_sets_tol: bool, monitor: Monitor) -> Fit:
    """Reweighted least squares on the amplitudes, from a flat object or from x0."""
    x = flat_start(problem) * problem.seen if x0 is None else x0
    light = squared_modulus(problem.forward(x))
    background = _dark_level(problem, light)
    if x0 is None:
        gain = Subsample.by_weight(problem.masked(light)).median(ratio(problem.b - background, light))
        x = x * torch.where(gain > 0, gain, 1).sqrt()
    del light
    fit = first_fit(problem, x, problem.full(0) > 0, background).but(alpha=problem.full(torch.inf))
    for number in range(_ROUNDS):
        before = fit
        advance = partial(_round, number=number, tol=tol, monitor=monitor)
        fit = update_where(~fit.settled, advance, problem, fit)
        if fit is before:
            break
    # Slow modes, such as the phase across a scan, would take hours to settle far below the noise.
    final = (5e-3 * fit.deviation).clamp(min=tol) if noise_sets_tol else problem.full(tol)
    minimum = descend(fit.objective(problem), fit.x, final, monitor)
    return fit.but(x=minimum.x, converged=minimum.converged)


def _round(problem: Problem, fit: Fit, number: int, tol: float, monitor: Monitor) -> Fit:
    spread = Spread.of(problem, fit.x, fit.background)
    # On good data the width must not shrink at the pace of the typical residual, or the slowest part of the object
    # would be taken for outliers and never catch up.
    slack = (0.1 * 0.65**number / spread.relative).clamp(min=1)
    excess = spread.excess.div_(_HALF_WEIGHT * slack).clamp_(max=1e4)
    weights = problem.masked(excess.square_().square_().add_(1).reciprocal_())
    stalled = (spread.relative > 0.93 * fit.deviation) & (slack < 1.5)
    settled = stalled | (spread.relative <= 1.25 * problem.resolution)
    fit = fit.but(weights=weights, deviation=spread.relative, settled=settled)
    fine = (5e-3 * fit.deviation).clamp(min=tol)
    return fit.but(x=descend(fit.objective(problem), fit.x, fine, monitor, most=5 * (number + 1)).x)


def _dark_level(problem: Problem, light: Tensor) -> Tensor:
    """The typical reading where the model is darkest, if those readings are too alike to be light."""
    dark = is_below(light, quantile(problem.subsample.pick(light), 0.25) * 1.001 + 1e-30)
    readings = Subsample.by_weight(problem.masked(dark)).pick(problem.b)
    level = median(readings)
    return torch.where(median((readings - level).abs()) < 0.3 * level.abs(), level, 0)
