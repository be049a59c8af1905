"""What the data decide once the basin is found: the kind of noise, how much to trim, and the support."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._common import inner, is_below, ratio, squared_modulus, update_where
from ..core import Monitor, Problem, amplitudes, modulus
from ..ops import median
from ..verdict import HOPELESS, freedom, unexplained
from .background import lacks_dark_readings
from .refit import FEW_UNKNOWNS, Fit, first_fit, is_exact, keep_significant, loosen, polish, refit
from .settle import settle

# Noise is additive if its variance in amplitude is this many times larger in the dim half than in the bright one.
_ADDITIVE = 1.25
# In that comparison, residuals count up to this many deviations.
_CLIP = 2.5
# Normal noise keeps a larger share of the readings than this.
_UNTRIMMED = 0.97
# A sparse fit to a dense signal finds a false background. One over this share of the mean intensity is real.
_REAL_BACKGROUND = 0.25
# A fit predicts as well as another if it leaves up to this many times as much unexplained before it is refitted.
_AS_WELL = 1.1
# In a description, an outlier costs no more than one of this size, and some share of the readings is always spare.
_LARGEST_OUTLIER, _LEAST_SPARE = 10, 1e-2


@dataclass(frozen=True)
class Chooser:
    """Each method refits under what it chooses."""

    tol: float
    tol_is_default: bool
    monitor: Monitor

    def noise(self, problem: Problem, fit: Fit) -> Fit:
        fit = self._residual(problem, fit)
        overtrimmed = (problem.mean(fit.weights) < _UNTRIMMED) & (freedom(problem, fit.x) < FEW_UNKNOWNS)
        return update_where(overtrimmed & self._is_noisy(problem, fit), self._try_less_trimming, problem, fit)

    def support(self, problem: Problem, fit: Fit) -> Fit:
        in_doubt = fit.sparse & ~is_exact(problem, fit, self.tol) & problem.is_ample
        fit = update_where(in_doubt, self._review_sparse, problem, fit)
        return update_where(~fit.sparse & ~fit.structured, self._review_dense, problem, fit)

    def other_residual(self, problem: Problem, fit: Fit) -> Fit:
        return refit(problem, fit.but(amplitude=~fit.amplitude), self.tol, self.monitor)

    def last_fit(self, problem: Problem, fit: Fit) -> Fit:
        finish = partial(polish, tol=self.tol, lenient=self.tol_is_default, monitor=self.monitor)
        return update_where(unexplained(problem, fit.x, fit.background) < HOPELESS, finish, problem, fit)

    def _is_noisy(self, problem: Problem, fit: Fit) -> Tensor:
        """Whether the residual can tell anything about noise."""
        hopeful = unexplained(problem, fit.x, fit.background) < HOPELESS
        return ~fit.structured & ~is_exact(problem, fit, self.tol) & hopeful

    def _residual(self, problem: Problem, fit: Fit) -> Fit:
        """Fit the amplitudes, which converge sooner. The intensities give the background, and suit additive noise."""
        fit, known_level = refit(problem, fit, self.tol, self.monitor), fit.background != 0
        undecided, additive = fit.amplitude & self._is_noisy(problem, fit), _noise_is_additive(problem, fit)
        moved = undecided & (additive | _has_background(problem, fit))
        fit = update_where(moved, self.other_residual, problem, fit)
        # A background that a dense fit had absorbed made the dim readings look calm, so only a known one leads back.
        return update_where(moved & ~additive & known_level, self._back_to_amplitudes, problem, fit)

    def _back_to_amplitudes(self, problem: Problem, fit: Fit) -> Fit:
        """Under shot noise, the dim readings tell the background best."""
        model = squared_modulus(problem.forward(fit.x))
        weights = fit.weights / (model + fit.deviation.square())
        level = ratio(inner(weights, problem.b - model), weights.sum(-1, keepdim=True))
        return self.other_residual(problem, fit.but(background=level))

    def _try_less_trimming(self, problem: Problem, tight: Fit) -> Fit:
        """With many unknowns a fit can pass through most measurements, and call the noise of the rest outliers."""
        start = tight.but(amplitude=~_has_background(problem, tight))
        loose = self._residual(problem, loosen(problem, start, self.monitor))
        return tight.unless(_description_length(problem, loose) < _description_length(problem, tight), loose)

    def _review_sparse(self, problem: Problem, sparse: Fit) -> Fit:
        return update_where(sparse.evidence(problem).leaves_signal_out(), self._try_dense, problem, sparse)

    def _try_dense(self, problem: Problem, sparse: Fit) -> Fit:
        """Start over from a sparse fit that took the many small entries of a dense signal for noise."""
        background = torch.where(sparse.background.abs() > _REAL_BACKGROUND, sparse.background, 0)
        run = settle(
            problem.but(b=problem.masked(problem.b - background)),
            sparse.x,
            False,
            sparse.structured,
            self.tol,
            self.monitor,
        )
        return self._residual(problem, first_fit(problem, run.x, ~sparse.sparse, sparse.structured, background))

    def _review_dense(self, problem: Problem, dense: Fit) -> Fit:
        return update_where(dense.evidence(problem).looks_sparse(), self._try_sparse, problem, dense)

    def _try_sparse(self, problem: Problem, dense: Fit) -> Fit:
        """Under heavy noise any signal looks sparse. One that is predicts as well without its faint entries."""
        sparse = keep_significant(problem, dense)
        left, before = (unexplained(problem, fit.x, fit.background) for fit in (sparse, dense))
        promising = left < _AS_WELL * before
        sparse = update_where(promising, partial(refit, tol=self.tol, monitor=self.monitor), problem, sparse)
        return sparse.unless(~promising | sparse.evidence(problem).leaves_signal_out(), dense)


def _has_background(problem: Problem, fit: Fit) -> Tensor:
    return (fit.background != 0) | lacks_dark_readings(problem, fit.weights)


def _noise_is_additive(problem: Problem, fit: Fit) -> Tensor:
    """Photon noise is even in amplitude. Additive noise is larger, in amplitude, where the field is dim."""
    pick = problem.subsample.pick
    reading, weights = modulus(pick(problem.forward(fit.x))), pick(fit.weights)
    squares = (reading - amplitudes(pick(problem.b) - fit.background)).square().minimum((_CLIP * fit.deviation) ** 2)
    dim = is_below(reading, median(reading))
    in_dim, in_bright = (ratio((side * squares).sum(-1), side.sum(-1)) for side in (weights * dim, weights * (1 - dim)))
    return (in_dim > _ADDITIVE * in_bright)[:, None]


def _description_length(problem: Problem, fit: Fit) -> Tensor:
    """The nats a measurement that it takes to state the amplitudes, given x: less is a better model."""
    z, target = problem.forward(fit.x), amplitudes(problem.b - fit.background)
    errors = (modulus(z) - target).clamp(-_LARGEST_OUTLIER, _LARGEST_OUTLIER)
    kept = problem.mean(fit.weights)
    trimmed, spare = 1 - kept, (kept - problem.unknowns(fit.x) / problem.count).clamp(min=_LEAST_SPARE)
    residual = fit.weights * fit.objective(problem).residual(z)[0]
    # An intensity changes 2·√b times as much as its amplitude.
    stretch = ratio(problem.mean(fit.weights * torch.log(4 * target.square().maximum(fit.deviation))), kept).exp()
    variance = problem.mean(residual.square()) / spare / torch.where(fit.amplitude, 1, stretch)
    outlier_size = ratio(problem.mean((1 - fit.weights) * errors.abs()), trimmed)
    too_high = problem.mean((1 - fit.weights) * is_below(errors, 0))
    which = sum(torch.special.entr(share) for share in (kept, too_high, (trimmed - too_high).clamp(min=0)))
    return which + spare * torch.log(2 * math.pi * math.e * variance) / 2 + torch.xlogy(trimmed, math.e * outlier_size)
