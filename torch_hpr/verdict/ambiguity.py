"""Whether the data single out x, or another signal would fit as well."""

import math

from torch import Tensor

from .._common import fixed_noise, inner, ratio, squared_modulus
from ..core import Problem, modulus, noise
from ..ops import robust_deviation
from .trial import disturbed, trial_fit

# Signals that lie this far apart are two pictures.
_DISTINCT = 0.2
# The data cannot tell two signals apart whose amplitudes differ by less than this share of the noise.
_UNNOTICED = 0.1
# An entry under this share of the largest ties no others together, and nor does a link under the second share.
_FAINT, _WEAKEST_LINK = 0.02, 1e-3
# Noise is dear to make, so it is repeated after this many readings: a prime, which no pattern's size shares.
_PERIOD = 65537
# A disturbance of this share leaves a true basin seldom, and a false one mostly. A return ends within the second.
_KICK, _RETURNED = 0.6, 0.115
# The steps that take x to where the trial fit would rest, which is not quite where the solver did.
_RESTING_STEPS = 15
# The steps in which a well determined x comes back.
_QUICK_STEPS = 12


def conjugate_fits(problem: Problem, x: Tensor, reading: Tensor, deviation: Tensor) -> Tensor:
    """Real patterns give x and its conjugate the same intensities. `reading` is |Ax| at the subsample."""
    lit = x * problem.is_well_lit
    distinct = (lit * lit).sum(-1, keepdim=True).abs() < (1 - _DISTINCT**2 / 2) * inner(lit, lit)
    if not bool(distinct.any()):
        return distinct
    change = modulus(problem.subsample.pick(problem.forward(x.conj_physical()))) - reading
    return distinct & (robust_deviation(change) < (_UNNOTICED * deviation).clamp(min=problem.resolution))


def has_unlinked_parts(problem: Problem, x: Tensor) -> Tensor:
    """Whether x falls into parts that no reading sees together, so that each has a phase or a sign of its own."""
    energy = squared_modulus(x) * problem.is_well_lit
    strong = squared_modulus(x) > _FAINT**2 * energy.amax(-1, keepdim=True)
    energy = energy * strong
    # Turning a smaller part over would not make another picture.
    negligible = _DISTINCT**2 / 4 * energy.sum(-1, keepdim=True)
    reached = energy == energy.amax(-1, keepdim=True)
    reached = reached & (reached.cumsum(-1) == 1)
    # Under random weights, what two columns of A share cannot cancel.
    count = problem.b.shape[1]
    weights = fixed_noise((1, min(count, _PERIOD)), problem.b.dtype, x.device)
    weights = problem.masked(weights.repeat(1, math.ceil(count / _PERIOD))[:, :count])
    while True:
        echo = squared_modulus(problem.adjoint(problem.forward(noise(problem) * reached) * weights))
        new = (echo > _WEAKEST_LINK**2 * echo.amax(-1, keepdim=True)) & strong & ~reached
        reached = reached | new
        apart = (energy * ~reached).sum(-1, keepdim=True) > negligible
        if not bool((apart & new.any(-1, keepdim=True)).any()):
            return apart


def has_close_rivals(problem: Problem, x: Tensor) -> Tensor:
    """Whether a fit from near x ends elsewhere. A wrong basin is one of many, and the right one stands alone."""
    start = disturbed(problem, x, _KICK)
    away = _lie_apart(problem, x, trial_fit(problem, start, steps=_QUICK_STEPS))
    if not bool(away.any()):
        return away
    return away & _lie_apart(problem, trial_fit(problem, x, steps=_RESTING_STEPS), trial_fit(problem, start))


def _lie_apart(problem: Problem, x: Tensor, other: Tensor) -> Tensor:
    """Only what A sees of a disturbance can go away, so only that is compared."""
    u, v = (problem.inverse_gram(problem.adjoint(problem.forward(end))) * problem.is_well_lit for end in (x, other))
    overlap = (u.conj() * v).sum(-1, keepdim=True).abs()
    return ~(ratio(inner(u, u) + inner(v, v) - 2 * overlap, inner(u, u)) < _RETURNED**2)
