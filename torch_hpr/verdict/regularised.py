"""What a fit under a prior does not know: what the prior took for noise, and the slow phase from one hologram."""

import torch
from torch import Tensor

from .._common import inner, ratio, squared_modulus
from ..core import Regularised, RegularisedStep
from ..data import Problem, resampled
from ..ops import gaussian_blur, median
from ..priors import Chain
from .solution import Priors, Status

# The readings leave a phase wave open if their curvature along it is under this.
_UNSEEN = 0.01
# A Gaussian blur of this share of its period passes about a third of such a wave.
_BLUR = 0.25
# An entry holds some of the specimen if it differs from the empty beam by so many sigma.
_OCCUPIED = 2.5
# Where the specimen fills under the first of these shares of its surroundings, the empty beam ties its phase down.
# From the second on it does not.
_TIED_DOWN, _ADRIFT = 0.07, 0.27
# The slow phase that is lost is about this share of the phase that was found, on photographs and nuclei.
_LOST_PHASE = 0.5
# The radians of a cell that is thick enough to act as a lens.
_THICK = 2.5
# A smooth phase shows only as a faint picture. So where nothing stands out from the beam by this much,
_FAINT = 0.35
# a phase of this rms may be hidden.
_HIDDEN = 0.2
# With more of an error from the open phase, x is not the specimen.
_TOLERABLE = 0.12
# This share of what the prior removes at each step is taken for signal that it has lost.
_LOST = 0.3
# The steps in which a fit adapts to other readings, and their momentum.
_STEPS = 25
_MOMENTUM = 0.85


def with_priors_judged(problem: Problem, priors: Priors, status: Tensor) -> Tensor:
    """A prior that contradicts the data explains whatever else was found, so it comes first."""
    fit = priors.fit
    status = status.masked_fill((status == Status.SUCCESS) & (open_phase(problem, fit) > _TOLERABLE), Status.OPEN_PHASE)
    return status.masked_fill(fit.is_chosen & fit.contradicted, Status.PRIOR_CONTRADICTED)


def open_phase(problem: Problem, fit: Regularised) -> Tensor:
    """The relative error to expect where the readings cannot tell a slow phase from absorption, as in one hologram.

    A frame then bridges a small specimen from the empty beam around it. A wide one may have any slow phase.
    """
    errors, shape = problem.full(0), problem.op.signal_shape
    is_open = fit.is_chosen & fit.setting.is_open
    lit = problem.is_well_lit.expand_as(fit.u)
    for row in is_open[:, 0].nonzero()[:, 0].tolist():
        unseen = max(1, int((fit.setting.contrast.alone[row] < _UNSEEN).sum()))
        width = _BLUR * max(shape) / 2 ** (unseen - 0.5)
        errors[row] = _lost_phase(fit.u[row].view(shape), lit[row].view(shape), fit.setting.sigma[row], width)
    return errors


def _lost_phase(polar: Tensor, lit: Tensor, sigma: Tensor, width: float) -> Tensor:
    """For one specimen, of which the readings show no phase that is smooth over `width` entries."""
    polar = (polar - torch.complex(median(polar.real[lit]), median(polar.imag[lit]))) * lit
    occupied = (polar.abs() > _OCCUPIED * sigma).to(sigma.dtype)
    filled = gaussian_blur(occupied, width, lit.ndim)[lit].square().mean().sqrt()
    adrift = ((filled - _TIED_DOWN) / (_ADRIFT - _TIED_DOWN)).clamp(0, 1)
    # No specimen adds light. A wide patch that is brighter than the empty beam is a lens, whose phase was missed.
    excess = gaussian_blur(polar.real, width / 3, lit.ndim)[lit]
    lens = _THICK * filled.minimum(1 - filled) * ratio(excess.relu().square().sum(), excess.square().sum())
    lost = adrift * (_LOST_PHASE * polar.imag[lit].square().mean().sqrt()).hypot(lens)
    return lost.clamp(max=1).maximum(_HIDDEN * (polar.abs().amax() < _FAINT))


def squared_errors(problem: Problem, fit: Regularised, chain: Chain, polar: bool, draws: int) -> Tensor:
    """The mean of |x − truth|² at each entry, by a bootstrap: fits to other noise, on a truth rougher than x."""
    problem = problem.but(freedom=fit.freedom)
    advance = RegularisedStep(problem, chain, polar, fit.setting)
    truth = problem.project(advance.signal(fit.u + _LOST * advance.move(fit.u)[0]))
    total, lit = torch.zeros_like(truth.real), problem.is_well_lit.expand_as(truth)
    for seed in range(draws):
        again = RegularisedStep(resampled(problem, fit.x, truth, seed), chain, polar, fit.setting)
        u = previous = fit.u
        for _ in range(_STEPS):
            u, previous = again(u.lerp(previous, -_MOMENTUM))[0], u
        x = again.signal(u)
        overlap = (x.conj() * truth * lit).sum(-1, keepdim=True)
        total += squared_modulus(x * overlap.sgn() - truth)
    power = ratio(inner(fit.x * lit, fit.x), lit.sum(-1, keepdim=True))
    return total / draws + open_phase(problem, fit).square() * power
