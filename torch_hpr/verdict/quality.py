"""How well a signal explains the data, judged without the truth."""

import torch
from torch import Tensor

from ..core import Problem, amplitudes, modulus
from ..ops import median, robust_deviation

# A residual beyond this many deviations of the noise marks an outlier.
OUTLIER_DEVIATIONS = 3.5
# With more, a close fit proves nothing.
MOST_UNKNOWNS_PER_MEASUREMENT = 0.85
# The deviation, in units of a lit amplitude, from which a fit may well be in a wrong basin.
FAR = 0.1
# A fit that leaves this much unexplained is not a recovery.
HOPELESS = 0.9
# A looser tolerance ends descents sooner, but must not let noise pass for an exact fit.
LOOSEST_EXACT_TOL = 3e-6
# A fit that stops at its tolerance or at rounding level leaves up to so many times that.
_TOLERANCES, _RESOLUTIONS = 10, 1.25
# A wrong signal seldom leaves less than this unexplained, unless there are fewer readings than these.
_CREDIBLE, _FEW_READINGS = 0.62, 48
# How much closer it can fit, in readings: for each of its values, and for each nat in the choice of its support.
_BY_A_VALUE, _BY_A_CHOICE = 2, 6
# A fit with more unknowns than readings counts as leaving this share of them free.
_LEAST_FREEDOM = 0.02
# Readings within this share of one another are alike. Their spread counts as at least the second share of them.
_ALIKE, _LEAST_SPREAD = 1e-4, 1e-2
# Any fit that is not finite is worse than one that leaves this much unexplained.
_WORST = 1e6


def freedom(problem: Problem, x: Tensor) -> Tensor:
    """The share of the measurements that fitting x has not used up."""
    return (1 - problem.unknowns(x) / problem.count).clamp(min=_LEAST_FREEDOM)


def exact_level(problem: Problem, tol: float) -> float:
    """The deviation of the residual under which no noise is left to model."""
    return max(_RESOLUTIONS * problem.resolution, _TOLERANCES * tol)


def noise_deviation(problem: Problem, residual: Tensor, x: Tensor) -> Tensor:
    """The deviation of the noise, from the residual that is left after fitting x."""
    return (problem.subsample.deviation(residual) / freedom(problem, x).sqrt()).clamp(min=problem.resolution)


def unexplained(problem: Problem, x: Tensor, background: Tensor | float = 0, z: Tensor | None = None) -> Tensor:
    """The error that x would make on new amplitudes, relative to their spread: 0 is exact, and 1 is useless.

    `z` is the field of x, or its modulus, if it is at hand.
    """
    pick = problem.subsample.pick
    target = amplitudes(pick(problem.b) - background)
    typical = median(target)
    spread = robust_deviation(target - typical).maximum(_LEAST_SPREAD * typical)
    error = robust_deviation(modulus(pick(problem.forward(x) if z is None else z)) - target) / freedom(problem, x)
    floor = (problem.unknowns(x) > MOST_UNKNOWNS_PER_MEASUREMENT * problem.count) * HOPELESS
    return (error / spread).nan_to_num(_WORST).clamp(max=_WORST).maximum(floor)


def is_credible(problem: Problem, x: Tensor, left: Tensor) -> Tensor:
    """Whether x, which leaves `left` unexplained, fits better than a wrong signal with as free a support could."""
    entries = problem.unknowns(x) / problem.unknowns_per_entry
    choice = -torch.xlogy(entries, entries / problem.size)
    flexibility = 1 + (_BY_A_VALUE * problem.unknowns(x) + _BY_A_CHOICE * choice) / problem.count
    return (left < _CREDIBLE * (problem.count / _FEW_READINGS).clamp(max=1)) & (left * flexibility < HOPELESS)


def is_featureless(problem: Problem) -> Tensor:
    """Whether the readings are all alike, as from one bright point under phase masks, wherever it lies."""
    picked = problem.subsample.pick(problem.b)
    return (picked.amax(-1, keepdim=True) < (1 + _ALIKE) * picked.amin(-1, keepdim=True)) & (problem.size > 1)
