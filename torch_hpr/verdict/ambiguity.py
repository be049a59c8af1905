"""Whether the data single out x, or another signal would fit as well."""

import torch
from torch import Tensor

from .._common import inner, ratio, squared_modulus
from ..core import noise
from ..data import Problem, random_gram
from .trial import disturbed, trial_fit

# Signals that lie this far apart are two pictures.
_DISTINCT = 0.2
# The data cannot tell two signals apart whose amplitudes differ by less than this share of the noise.
_UNNOTICED = 0.1
# An entry under this share of the largest ties no others together.
_FAINT = 0.02
# Nor does a link under this share of the strongest.
_WEAKEST_LINK = 1e-3
# A disturbance of this share leaves a true basin seldom, and a false one mostly.
_KICK = 0.6
# A fit that has returned from it ends within this distance.
_RETURNED = 0.115
# The steps that take x to where the trial fit would rest, which is not quite where the solver did.
_RESTING_STEPS = 15
# The steps in which a well determined x comes back.
_QUICK_STEPS = 12
# A specimen is tilted if another plane wave holds so many times the power of the direct beam,
_OFF_THE_AXIS = 4.0
# and this share of all. A thick one spreads its power over many.
_ONE_WAVE = 0.3


def is_tilted(problem: Problem, x: Tensor) -> Tensor:
    """Under a microscope, a ramp of phase gives the same readings as an offset of all LEDs, which is far likelier."""
    windows = problem.op._windows()
    if windows is None or not windows.spectral:
        return problem.full(0) > 0
    power = squared_modulus(torch.fft.fft2(x.unflatten(1, problem.op.signal_shape))).flatten(1)
    peak = power.amax(-1, keepdim=True)
    return (peak > _OFF_THE_AXIS * power[:, :1]) & (peak > _ONE_WAVE * power.sum(-1, keepdim=True))


def conjugate_fits(problem: Problem, x: Tensor, reading: Tensor, deviation: Tensor) -> Tensor:
    """Real patterns give x and its conjugate the same intensities. `reading` is |Ax| at the subsample."""
    lit = x * problem.is_well_lit
    distinct = (lit * lit).sum(-1, keepdim=True).abs() < (1 - _DISTINCT**2 / 2) * inner(lit, lit)
    if not bool(distinct.any()):
        return distinct
    change = problem.predict(x.conj_physical()).picked - reading
    return distinct & (
        change.square().mean(-1, keepdim=True).sqrt() < (_UNNOTICED * deviation).clamp(min=problem.resolution)
    )


def has_unlinked_parts(problem: Problem, x: Tensor) -> Tensor:
    """Whether x falls into parts that no reading sees together, so that each has a phase or a sign of its own."""
    energy = squared_modulus(x) * problem.is_well_lit
    strong = squared_modulus(x) > _FAINT**2 * energy.amax(-1, keepdim=True)
    energy = energy * strong
    # Turning a smaller part over would not make another picture.
    negligible = _DISTINCT**2 / 4 * energy.sum(-1, keepdim=True)
    reached = energy == energy.amax(-1, keepdim=True)
    reached = reached & (reached.cumsum(-1) == 1)
    gram, probe = random_gram(problem), noise(problem)
    while True:
        echo = squared_modulus(gram(probe * reached))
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
    u, v = (problem.inverse_gram(problem.gram(end)) * problem.is_well_lit for end in (x, other))
    overlap = (u.conj() * v).sum(-1, keepdim=True).abs()
    return ~(ratio(inner(u, u) + inner(v, v) - 2 * overlap, inner(u, u)) < _RETURNED**2)
