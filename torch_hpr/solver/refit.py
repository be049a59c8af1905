"""The final fit: trim the outliers, choose the support, and fit without shrinkage."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._common import Rows, is_below, ratio, squared_modulus, update_where
from ..core import Monitor, Objective, Problem, amplitudes, modulus, target_of
from ..ops import EFFICIENT_WIDTH, median, quantile
from ..verdict import LOOSEST_EXACT_TOL, OUTLIER_DEVIATIONS, exact_level, freedom, noise_deviation
from .descent import descend
from .support import Evidence

_ROUNDS = 10
_WIDE_CUT = 6.0
_ITERATIONS_A_ROUND = 150


@dataclass(frozen=True)
class Fit(Rows):
    """A signal, and the model of the data under which it was fitted.

    Attributes:
        amplitude: Whether the residual is that of the amplitudes. The background is fitted along with x
            on the intensities, and held on the amplitudes.
        deviation: That of the noise, in the residual's units.
        settled: Whether the model has stopped changing.
    """

    x: Tensor
    sparse: Tensor
    support: Tensor
    weights: Tensor
    background: Tensor
    amplitude: Tensor
    deviation: Tensor
    alpha: Tensor
    settled: Tensor
    converged: Tensor

    def objective(self, problem: Problem) -> Objective:
        """What x minimises."""
        kinds = set(self.amplitude[:, 0].tolist())
        amplitude = self.amplitude if len(kinds) == 2 else True in kinds
        centred = (~self.amplitude).to(self.alpha.dtype) if False in kinds else None
        target = target_of(problem, amplitude, self.background)
        return Objective(problem, amplitude, target, self.weights, self.alpha, support=self.support, centred=centred)

    def evidence(self, problem: Problem) -> Evidence:
        return Evidence.of(self.objective(problem), self.x)


def first_fit(problem: Problem, x: Tensor, sparse: Tensor, background: Tensor) -> Fit:
    """The model to start from: amplitudes, with nothing trimmed."""
    support = ((x != 0) | ~sparse).to(problem.b.dtype)
    weights, no = problem.masked(torch.ones_like(problem.b)), torch.zeros_like(sparse)
    return Fit(x, sparse, support, weights, background, ~no, problem.full(torch.inf), problem.full(1), no, no)


def accept_exact(problem: Problem, fit: Fit) -> Fit:
    """The model of a signal that fits to rounding level. Entries at that level become zeros, if they are many."""
    residual = modulus(problem.forward(fit.x)).sub_(amplitudes(problem.b - fit.background))
    deviation = noise_deviation(problem, residual, fit.x)
    weights = problem.masked(is_below(residual.abs_(), OUTLIER_DEVIATIONS * deviation))
    large = 1 - is_below(squared_modulus(fit.x) * problem.power, (4 * deviation).square() / problem.count)
    sparse = fit.sparse | (large.mean(-1, keepdim=True) < 0.7)
    support, yes = large.maximum(1 - sparse.to(large.dtype)), torch.ones_like(sparse)
    alpha = _rounded(EFFICIENT_WIDTH * deviation)
    return Fit(fit.x * support, sparse, support, weights, fit.background, yes, deviation, alpha, yes, yes)


def refit(problem: Problem, fit: Fit, tol: float, monitor: Monitor) -> Fit:
    """Take turns at updating the model and descending under it, until the model settles."""
    fit = fit.but(settled=torch.zeros_like(fit.settled), deviation=torch.full_like(fit.deviation, torch.inf))
    for _ in range(_ROUNDS):
        before = fit
        fit = update_where(~fit.settled, partial(_round, tol=tol, monitor=monitor), problem, fit)
        if fit is before:
            break
    return fit


def loosen(problem: Problem, fit: Fit, monitor: Monitor) -> Fit:
    """Fit nine tenths of the measurements by least squares, whatever was trimmed before."""
    residual = fit.objective(problem).residual(problem.forward(fit.x))[0]
    width = quantile(problem.subsample.pick(residual).abs(), 0.9).clamp(min=problem.eps)
    fit = fit.but(weights=problem.masked(is_below(residual.abs(), 4 * width)), alpha=width)
    return _descend(problem, fit, 3e-3 * width, monitor, _ITERATIONS_A_ROUND)


def description_length(problem: Problem, fit: Fit) -> Tensor:
    """The nats a measurement that it takes to state the amplitudes, given x: less is a better model."""
    z, target = problem.forward(fit.x), amplitudes(problem.b - fit.background)
    errors = (modulus(z) - target).clamp(-10, 10)
    kept = problem.mean(fit.weights)
    trimmed, spare = 1 - kept, (kept - problem.unknowns(fit.x) / problem.count).clamp(min=1e-2)
    residual = fit.weights * fit.objective(problem).residual(z)[0]
    # An intensity changes 2·√b times as much as its amplitude.
    stretch = ratio(problem.mean(fit.weights * torch.log(4 * target.square().maximum(fit.deviation))), kept).exp()
    variance = problem.mean(residual.square()) / spare / torch.where(fit.amplitude, 1, stretch)
    outlier_size = ratio(problem.mean((1 - fit.weights) * errors.abs()), trimmed)
    too_high = problem.mean((1 - fit.weights) * is_below(errors, 0))
    which = sum(torch.special.entr(share) for share in (kept, too_high, (trimmed - too_high).clamp(min=0)))
    return which + spare * torch.log(2 * math.pi * math.e * variance) / 2 + torch.xlogy(trimmed, math.e * outlier_size)


def polish(problem: Problem, fit: Fit, tol: float, monitor: Monitor) -> Fit:
    """Descend to the full tolerance under the settled model."""
    return _descend(problem, fit, problem.full(tol), monitor, torch.inf)


def is_exact(problem: Problem, fit: Fit, tol: float) -> Tensor:
    """Whether no noise is left to model."""
    return fit.deviation <= exact_level(problem, min(tol, LOOSEST_EXACT_TOL))


def _round(problem: Problem, fit: Fit, tol: float, monitor: Monitor) -> Fit:
    new = update_where(fit.sparse, keep_significant, problem, _with_new_noise_model(problem, fit))
    changes = (new.support != fit.support).sum(-1, keepdim=True)
    steady = (new.deviation > 0.8 * fit.deviation) & (changes <= 0.01 * fit.support.sum(-1, keepdim=True))
    # There is no point in fitting a model far more finely than the noise that it leaves.
    fine = (3e-3 * new.deviation).clamp(min=max(tol, problem.eps))
    new = _descend(problem, new, fine, monitor, _ITERATIONS_A_ROUND)
    return new.but(
        settled=steady | is_exact(problem, new, tol),
        converged=new.converged & (fine <= max(tol, problem.eps)),
    )


def _with_new_noise_model(problem: Problem, fit: Fit) -> Fit:
    z = problem.forward(fit.x)
    residual = fit.objective(problem).but(centred=None).residual(z)[0]
    level = torch.where(fit.amplitude, 0, problem.subsample.median(residual))
    residual = residual - level
    # A fit shrinks the residuals that it includes and inflates the others, or a reading once trimmed would stay so.
    shrinkage = _residual_share(problem, fit, z).sqrt()
    deviation = problem.subsample.deviation(residual / shrinkage).clamp(min=problem.resolution)
    sizes = residual.abs() * shrinkage.maximum(fit.weights)
    heavy = _tails_are_heavy(problem, residual) & (freedom(problem, fit.x) > 0.8) & ~fit.amplitude
    # Where hardly any reading is far off, those that are somewhat off are likelier noise than outliers.
    tame = problem.mean(is_below(sizes, _WIDE_CUT * deviation)) > 0.995
    weights = problem.masked(is_below(sizes, deviation * torch.where(heavy | tame, _WIDE_CUT, OUTLIER_DEVIATIONS)))
    alpha = _rounded(deviation * torch.where(heavy, 0.5, EFFICIENT_WIDTH))
    return fit.but(weights=weights, deviation=deviation, alpha=alpha, background=fit.background - level)


def _residual_share(problem: Problem, fit: Fit, z: Tensor) -> Tensor:
    """One minus the leverage of each reading. A bright intensity has much, and all amplitudes have the same."""
    free = freedom(problem, fit.x)
    # The factor brings the mean over speckle to `free`.
    stiffness = torch.where(fit.amplitude, 1, squared_modulus(z) / (0.2 + 0.8 * free))
    return free / (free + (1 - free) * stiffness)


def _rounded(width: Tensor) -> Tensor:
    """To quarter octaves, so that a small change of the residuals leaves it alone."""
    return torch.exp2(torch.round(4 * torch.log2(width)) / 4)


def _tails_are_heavy(problem: Problem, residual: Tensor) -> Tensor:
    """Whether the noise is nearer Laplace's law than the normal one, and so better fitted by a narrow Huber loss."""
    sizes = problem.subsample.pick(residual).abs()
    typical = median(sizes)
    near = is_below(sizes, 7 * typical)
    # The ratio of mean to median is 1.18 for normal noise and 1.39 for Laplace noise cut there.
    return (sizes * near).sum(-1, keepdim=True) > 1.27 * typical * near.sum(-1, keepdim=True)


def _descend(problem: Problem, fit: Fit, tol: Tensor, monitor: Monitor, most: float) -> Fit:
    minimum = descend(fit.objective(problem), fit.x, tol, monitor, most)
    return fit.but(x=minimum.x, converged=minimum.converged)


def keep_significant(problem: Problem, fit: Fit) -> Fit:
    """Make the fit a sparse one, on the entries that stand out from the noise."""
    evidence = fit.evidence(problem)
    support = evidence.significant()
    return fit.but(x=evidence.estimate * support, support=support, sparse=torch.ones_like(fit.sparse))
