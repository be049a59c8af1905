"""Self-tuning: choose the residual and between a sparse and a dense signal, from the data."""

from functools import partial

import torch
from torch import Tensor

from .._common import is_below, ratio, squared_modulus, update_where
from ..core import Monitor, Objective, Problem, amplitudes, modulus
from ..ops import mu_for_cutoff, speckle_quantile
from ..verdict import HOPELESS, Spread, freedom, unexplained
from .flow import DENSE, flow
from .peaked import fit_peaked
from .refit import Fit, accept_exact, description_length, first_fit, is_exact, keep_significant, loosen, polish, refit
from .search import Context, search

_LARGEST_SECOND_SEARCH = 2**17


class Tuner:
    """Runs the stages in order. Each takes the samples that need it."""

    def __init__(self, residual: str, sparsity: int | None, tol: float, default_tol: bool, monitor: Monitor) -> None:
        self._residual, self._sparsity, self._monitor = residual, sparsity, monitor
        self._tol, self._default_tol = tol, default_tol

    def __call__(self, context: Context, peaked: bool) -> Fit:
        if not peaked:
            return self._fit_speckle(context)
        problem = context.problem
        fit = fit_peaked(problem, context.x0, self._tol, self._default_tol, self._monitor)
        # A rough or sparse object scatters like speckle, and is far from flat. Large searches would take hours.
        if problem.b.shape[1] <= _LARGEST_SECOND_SEARCH:
            fit = update_where(fit.deviation > 0.02, self._try_speckle, context, fit)
        if self._residual == "intensity":
            fit = fit.but(amplitude=torch.zeros_like(fit.amplitude))
            fit = polish(problem, fit, self._tol, self._monitor)
        return fit

    def _try_speckle(self, context: Context, fit: Fit) -> Fit:
        other = self._fit_speckle(context)
        return fit.unless(Spread.of(context.problem, other.x, other.background).relative < 0.5 * fit.deviation, other)

    def _fit_speckle(self, context: Context) -> Fit:
        problem = context.problem
        found = search(context, self._sparsity, self._monitor)
        fit = first_fit(problem, found.x, found.sparse, found.background)
        fit = update_where(found.exact, accept_exact, problem, fit)
        fit = update_where(~found.exact, self._choose_model, context, fit)
        if self._residual != "auto":
            wanted = self._residual == "amplitude"
            fit = update_where(fit.amplitude != wanted, self._switch_residual, problem, fit)
        return update_where(~fit.converged, self._finish, problem, fit)

    def _choose_model(self, context: Context, fit: Fit) -> Fit:
        problem = context.problem
        fit = self._fit_noise(problem, fit)
        fit = update_where(self._may_be_overtrimmed(problem, fit), self._try_less_trimming, problem, fit)
        in_doubt = fit.sparse & ~is_exact(problem, fit, self._tol) & problem.is_ample
        fit = update_where(in_doubt, self._review_sparse, context, fit)
        return update_where(~fit.sparse, self._try_sparse, problem, fit)

    def _finish(self, problem: Problem, fit: Fit) -> Fit:
        hopeful = unexplained(problem, fit.x, fit.background) < HOPELESS
        return update_where(hopeful, partial(polish, tol=self._tol, monitor=self._monitor), problem, fit)

    def _refit(self, problem: Problem, fit: Fit) -> Fit:
        return refit(problem, fit, self._tol, self._monitor)

    def _switch_residual(self, problem: Problem, fit: Fit) -> Fit:
        return self._refit(problem, fit.but(amplitude=~fit.amplitude))

    def _fit_noise(self, problem: Problem, fit: Fit) -> Fit:
        """Fit the amplitudes, which converge sooner, and move to the intensities if the noise is additive."""
        fit = self._refit(problem, fit)
        additive = (_noise_is_additive(problem, fit) | _has_background(problem, fit)) & ~is_exact(
            problem, fit, self._tol
        )
        return update_where(additive & fit.amplitude, self._switch_residual, problem, fit)

    def _may_be_overtrimmed(self, problem: Problem, fit: Fit) -> Tensor:
        return (problem.mean(fit.weights) < 0.97) & (freedom(problem, fit.x) < 0.8) & ~is_exact(problem, fit, self._tol)

    def _try_less_trimming(self, problem: Problem, tight: Fit) -> Fit:
        """With many unknowns a fit can pass through most measurements, and call the noise of the rest outliers."""
        start = tight.but(amplitude=~_has_background(problem, tight))
        loose = self._fit_noise(problem, loosen(problem, start, self._monitor))
        return tight.unless(description_length(problem, loose) < description_length(problem, tight), loose)

    def _review_sparse(self, context: Context, sparse: Fit) -> Fit:
        return update_where(sparse.evidence(context.problem).leaves_signal_out(), self._try_dense, context, sparse)

    def _try_dense(self, context: Context, sparse: Fit) -> Fit:
        """Start over from a sparse fit that took the many small entries of a dense signal for noise."""
        problem = context.problem
        background = torch.where(sparse.background.abs() > 0.25, sparse.background, 0)
        shifted = problem.but(b=problem.masked(problem.b - background))
        x, _ = flow(shifted, sparse.x, context.squared_norm, DENSE, self._monitor)
        return self._fit_noise(problem, first_fit(problem, x, ~sparse.sparse, background))

    def _try_sparse(self, problem: Problem, dense: Fit) -> Fit:
        return update_where(dense.evidence(problem).looks_sparse(), self._prune, problem, dense)

    def _prune(self, problem: Problem, dense: Fit) -> Fit:
        sparse = self._refit(problem, keep_significant(problem, dense))
        return sparse.unless(sparse.evidence(problem).leaves_signal_out(), dense)


def _noise_is_additive(problem: Problem, fit: Fit) -> Tensor:
    """Photon noise is even in amplitude. Additive noise is larger, in amplitude, where the field is dim."""
    reading = modulus(problem.forward(fit.x))
    squares = (reading - amplitudes(problem.b - fit.background)).square().minimum((2.5 * fit.deviation).square())
    dim = is_below(reading, problem.subsample.median(reading))
    dim, bright = fit.weights * dim, fit.weights * (1 - dim)
    in_dim, in_bright = (ratio(problem.mean(side * squares), problem.mean(side)) for side in (dim, bright))
    return in_dim > 1.25 * in_bright


def _has_background(problem: Problem, fit: Fit) -> Tensor:
    """Speckle has dark readings. A dense fit can absorb a background that fills them, so count them instead."""
    share = 0.015
    dark = problem.mean(fit.weights * is_below(problem.b, speckle_quantile(share, problem.complex_field)))
    return (fit.background != 0) | ((dark < 0.4 * share) & (problem.count * share > 10))


def matching_lam(objective: Objective, fit: Fit) -> Tensor:
    """The λ at which a natural step thresholds at two deviations of the gradient's noise."""
    problem = objective.problem
    if not bool(fit.sparse.any()):
        return problem.full(0)
    force = objective.misfit(problem.forward(fit.x))[1]
    power = problem.power.mean(-1, keepdim=True)
    curvature = objective.curvature().mean(-1, keepdim=True)
    noise = (power * problem.mean(squared_modulus(force)) / problem.count).sqrt()
    return torch.where(fit.sparse, mu_for_cutoff(2 * noise / curvature) * curvature / 2, 0)
