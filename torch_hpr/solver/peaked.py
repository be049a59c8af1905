"""Self-tuning for operators that focus the light, as in ptychography or a microscope.

Their readings span decades, and most are dark, so one scale for all residuals would call every bright pixel an
outlier. Each reading gets a scale of its own: a floor, plus a share of the model's amplitude there.
"""

from functools import partial

import torch
from torch import Tensor

from .._common import is_below, ratio, squared_modulus, update_where
from ..core import Monitor, Problem, flat_start
from ..ops import Subsample, median, quantile
from ..verdict import HALF_WEIGHT, Spread
from .descent import descend
from .refit import Fit, first_fit

_ROUNDS = 16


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
    excess = spread.excess.div_(HALF_WEIGHT * slack).clamp_(max=1e4)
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
