"""The final fit: trim the outliers, choose the support, and fit without shrinkage."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._common import Rows, is_below, squared_modulus, update_where
from ..core import Monitor, Objective, Problem, amplitudes, modulus, target_of
from ..ops import EFFICIENT_WIDTH, median, quantile
from ..verdict import LOOSEST_EXACT_TOL, OUTLIER_DEVIATIONS, exact_level, freedom, misfit_width, noise_deviation
from .descent import descend
from .support import Evidence

# A fit that leaves this share of the readings free cannot bend to its noise.
FEW_UNKNOWNS = 0.8
# A model that has not settled in so many rounds only swaps readings at the edge of its trim.
_ROUNDS, _ITERATIONS_A_ROUND = 10, 150
# The model has settled once a round keeps this share of the deviation, and changes under this share of the support.
_STEADY, _STEADY_SUPPORT = 0.8, 0.01
# The stationarity to stop at, as a share of the deviation: in a round, and for the slow modes of the last fit.
_FINE, _FINEST = 3e-3, 3e-4
# Where the model itself is off, a finer fit gains nothing.
_FINE_UNDER_STRUCTURE = 3e-2
# There, and in a round, slow modes may stop at this many times the stationarity that is asked for.
_SLOW_MODES = 30
# If this share of the readings is within so many deviations, the trim is there: the rest of the tail is noise.
_TAME, _WIDE_CUT = 0.995, 6.0
# The mean size over the median, up to 7 medians, is 1.18 for normal noise and 1.39 for Laplace's.
_HEAVY, _HEAVY_CUT = 1.27, 7
# The Huber width for such noise, in deviations.
_HEAVY_WIDTH = 0.5
# A loose fit takes this share of the readings by least squares, and trims at so many times their largest residual.
_LOOSE, _LOOSE_CUT = 0.9, 4
# With no reading free, the intensity that has the mean leverage. It brings the mean over speckle to the right value.
_LEAST_LEVEL = 0.2
# In an exact fit, entries under so many standard errors become zeros if no more than this share is above.
_ZERO_ERRORS, _SPARSE_SHARE = 5, 0.7


@dataclass(frozen=True)
class Fit(Rows):
    """A signal, and the model of the data under which it was fitted.

    Attributes:
        structured: Whether the residual has structure. It is then no noise, and only its outliers are trimmed.
        amplitude: Whether the residual is that of the amplitudes. The background is fitted along with x
            on the intensities, and held on the amplitudes.
        deviation: That of the noise, in the residual's units.
        settled: Whether the model has stopped changing.
    """

    x: Tensor
    sparse: Tensor
    structured: Tensor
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
        centred = (~self.amplitude & problem.flat.casts_shadows).to(self.alpha.dtype) if False in kinds else None
        target = target_of(problem, amplitude, self.background)
        return Objective(problem, amplitude, target, self.weights, self.alpha, support=self.support, centred=centred)

    def evidence(self, problem: Problem) -> Evidence:
        return Evidence.of(self.objective(problem), self.x)


def first_fit(problem: Problem, x: Tensor, sparse: Tensor, structured: Tensor, background: Tensor) -> Fit:
    """The model to start from: amplitudes, with nothing trimmed."""
    support = ((x != 0) | ~sparse).to(problem.b.dtype)
    weights, no = problem.masked(torch.ones_like(problem.b)), torch.zeros_like(sparse)
    return Fit(
        x, sparse, structured, support, weights, background, ~no, problem.full(torch.inf), problem.full(1), no, no
    )


def accept_exact(problem: Problem, fit: Fit) -> Fit:
    """The model of a signal that fits to rounding level. Entries at that level become zeros, if they are many."""
    residual = modulus(problem.forward(fit.x)).sub_(amplitudes(problem.b - fit.background))
    deviation = noise_deviation(problem, residual, fit.x)
    weights = problem.masked(is_below(residual.abs_(), _cut(fit, deviation, OUTLIER_DEVIATIONS)))
    large = 1 - is_below(squared_modulus(fit.x) * problem.power, (_ZERO_ERRORS * deviation).square() / problem.count)
    sparse = fit.sparse | (large.mean(-1, keepdim=True) < _SPARSE_SHARE)
    support, yes = large.maximum(1 - sparse.to(large.dtype)), torch.ones_like(sparse)
    alpha = _rounded(_cut(fit, deviation, EFFICIENT_WIDTH))
    return Fit(
        fit.x * support, sparse, fit.structured, support, weights, fit.background, yes, deviation, alpha, yes, yes
    )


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
    """Fit most of the measurements by least squares, whatever was trimmed before."""
    residual = fit.objective(problem).residual(problem.forward(fit.x))[0]
    width = quantile(problem.subsample.pick(residual).abs(), _LOOSE).clamp(min=problem.eps)
    fit = fit.but(weights=problem.masked(is_below(residual.abs(), _LOOSE_CUT * width)), alpha=width)
    return _descend(problem, fit, _FINE * width, monitor)


def polish(problem: Problem, fit: Fit, tol: float, lenient: bool, monitor: Monitor) -> Fit:
    """Descend to the full tolerance under the settled model or, if `lenient`, until only slow modes are left."""
    final = torch.where(fit.structured & lenient, _FINE_UNDER_STRUCTURE * fit.deviation, 0).clamp(min=tol)
    enough = torch.where(fit.structured, _SLOW_MODES * final, _FINEST * fit.deviation) if lenient else None
    minimum = descend(fit.objective(problem), fit.x, final, monitor, enough=enough)
    return fit.but(x=minimum.x, converged=minimum.converged)


def is_exact(problem: Problem, fit: Fit, tol: float) -> Tensor:
    """Whether no noise is left to model."""
    return fit.deviation <= exact_level(problem, min(tol, LOOSEST_EXACT_TOL))


def _round(problem: Problem, fit: Fit, tol: float, monitor: Monitor) -> Fit:
    new = update_where(fit.sparse, keep_significant, problem, _with_new_noise_model(problem, fit))
    changes = (new.support != fit.support).sum(-1, keepdim=True)
    steady = (new.deviation > _STEADY * fit.deviation) & (
        changes <= _STEADY_SUPPORT * fit.support.sum(-1, keepdim=True)
    )
    # There is no point in fitting a model far more finely than the noise that it leaves.
    fine = (new.deviation * torch.where(fit.structured, _FINE_UNDER_STRUCTURE, _FINE)).clamp(min=max(tol, problem.eps))
    new = _descend(problem, new, fine, monitor)
    return new.but(
        settled=steady | fit.structured | is_exact(problem, new, tol),
        converged=new.converged & (fine <= max(tol, problem.eps)),
    )


def _with_new_noise_model(problem: Problem, fit: Fit) -> Fit:
    z = problem.forward(fit.x)
    residual = fit.objective(problem).but(centred=None).residual(z)[0]
    level = torch.where(fit.amplitude | ~problem.flat.casts_shadows, 0, problem.subsample.median(residual))
    residual = residual - level
    # A fit shrinks the residuals that it includes and inflates the others, or a reading once trimmed would stay so.
    shrinkage = _residual_share(problem, fit, z).sqrt()
    deviation = problem.subsample.deviation(residual / shrinkage).clamp(min=problem.resolution)
    sizes = residual.abs() * shrinkage.maximum(fit.weights)
    heavy = _tails_are_heavy(problem, residual) & (freedom(problem, fit.x) > FEW_UNKNOWNS) & ~fit.amplitude
    tame = problem.mean(is_below(sizes, _WIDE_CUT * deviation)) > _TAME
    weights = problem.masked(
        is_below(sizes, _cut(fit, deviation, torch.where(heavy | tame, _WIDE_CUT, OUTLIER_DEVIATIONS)))
    )
    alpha = _rounded(_cut(fit, deviation, torch.where(heavy, _HEAVY_WIDTH, EFFICIENT_WIDTH)))
    return fit.but(weights=weights, deviation=deviation, alpha=alpha, background=fit.background - level)


def _cut(fit: Fit, deviation: Tensor, for_noise: Tensor | float) -> Tensor:
    """A size of residual: so many deviations of noise, or all that a residual with structure spans."""
    return deviation * torch.where(fit.structured, misfit_width(deviation), for_noise)


def _residual_share(problem: Problem, fit: Fit, z: Tensor) -> Tensor:
    """One minus the leverage of each reading. A bright intensity has much, and all amplitudes have the same."""
    free = freedom(problem, fit.x)
    stiffness = torch.where(fit.amplitude, 1, squared_modulus(z) / (free + _LEAST_LEVEL * (1 - free)))
    return free / (free + (1 - free) * stiffness)


def _rounded(width: Tensor) -> Tensor:
    """To quarter octaves, so that a small change of the residuals leaves it alone."""
    return torch.exp2(torch.round(4 * torch.log2(width)) / 4)


def _tails_are_heavy(problem: Problem, residual: Tensor) -> Tensor:
    """Whether the noise is nearer Laplace's law than the normal one, and so better fitted by a narrow Huber loss."""
    sizes = problem.subsample.pick(residual).abs()
    typical = median(sizes)
    near = is_below(sizes, _HEAVY_CUT * typical)
    return (sizes * near).sum(-1, keepdim=True) > _HEAVY * typical * near.sum(-1, keepdim=True)


def _descend(problem: Problem, fit: Fit, tol: Tensor, monitor: Monitor) -> Fit:
    minimum = descend(fit.objective(problem), fit.x, tol, monitor, _ITERATIONS_A_ROUND, _SLOW_MODES * tol)
    return fit.but(x=minimum.x, converged=minimum.converged)


def keep_significant(problem: Problem, fit: Fit) -> Fit:
    """Make the fit a sparse one, on the entries that stand out from the noise."""
    evidence = fit.evidence(problem)
    support = evidence.significant()
    return fit.but(x=evidence.estimate * support, support=support, sparse=torch.ones_like(fit.sparse))
