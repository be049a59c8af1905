"""The slow phase that one hologram leaves open.

A phase wave of frequency f shows as an absorption of a = πλd|f|² for each radian would. So any slow variation m of the
fitted modulus may stand for a phase of m / a instead, as in the transport of intensity.
"""

import torch
from torch import Tensor

from .._common import ratio
from ..core import Regularised, cycles_of
from ..data import Problem
from ..ops import gaussian_blur, median

# Waves are slow up to about this a.
_SLOW = 0.5
# A frame bridges a specimen from the empty beam around it if it fills under this share of the field,
_SMALL = 0.05
# and not at all from this share on.
_WIDE = 0.2
# From this share on, no empty beam shows how bright a specimen may be.
_FILLED = 0.45
# Where a lens has lost its phase, the modulus and the phase that is left have this correlation, or more.
_LENS_LIKE = 0.6
# With a smaller share of the slow modulus above the beam's, that part is mostly ringing around an absorber.
_RINGING = 0.25
# The phase of a lens is so many times that which explains its bright middle, for it has a dark rim too.
_WHOLE_LENS = 1.5
# A wide specimen loses this share of the phase that it may have, on photographs, nuclei and cells.
_LOST = 0.2
# The modulus of a specimen stands for no more than so many times the phase that was found. The rest is absorption.
_MOST_DISGUISED = 6.0
# Noise hides the slowest wave up to so many of its standard errors.
_HIDDEN = 1.5


def open_phase(problem: Problem, fit: Regularised) -> Tensor:
    """The relative error to expect where the readings cannot tell a slow phase from absorption, and else zero."""
    errors, shape, setting = problem.full(0), problem.op.signal_shape, fit.setting
    lit = problem.is_well_lit.expand_as(fit.u)
    for row in (fit.is_chosen & setting.is_open)[:, 0].nonzero()[:, 0].tolist():
        slowest = setting.contrast.absorption[row, 0].abs().clamp(min=problem.eps)
        hidden = _HIDDEN * setting.deviation[row, 0] / (slowest * problem.count[row, 0].sqrt())
        errors[row] = _lost_phase(fit.u[row].view(shape), lit[row].view(shape), slowest, hidden)
    return errors


def _lost_phase(polar: Tensor, lit: Tensor, slowest: Tensor, hidden: Tensor) -> Tensor:
    """For one specimen. `slowest` is a for one period across it."""
    absorption = slowest * cycles_of(polar.shape, slowest).square()
    slow, to_phase = torch.exp(-(absorption / _SLOW).square()), ratio(torch.ones_like(absorption), absorption)

    def filtered(values: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(values) * gain, values.shape) * lit

    def rms(values: Tensor) -> Tensor:
        return values[lit].square().mean().sqrt()

    modulus = (ratio(polar.real, median(polar.real[lit])) - 1) * lit
    phase = (polar.imag - median(polar.imag[lit])) * lit
    size = gaussian_blur(modulus.hypot(phase), 1.0, lit.ndim)
    filled = torch.where(rms(size) > 0, ratio(size[lit].mean(), rms(size)).square(), 1)

    # No specimen adds light. What is brighter than the empty beam, or bright where it delays, is a lens.
    band = slow - slow**4
    u, v = filtered(modulus, band), filtered(phase, band)
    alike = (ratio((u * v)[lit].mean(), rms(u) * rms(v)) / _LENS_LIKE).clamp(0, 1).square()
    is_lens = alike.maximum(((_FILLED - filled) / (_FILLED - _WIDE)).clamp(0, 1))
    smooth = filtered(modulus, slow)
    is_lens = is_lens * (ratio(rms(smooth.relu()), rms(smooth)) / _RINGING).clamp(max=1).square()
    lens = _WHOLE_LENS * is_lens * rms(filtered(smooth.relu(), to_phase))

    disguised = rms(filtered(modulus, slow * to_phase)).minimum(_MOST_DISGUISED * rms(phase))
    adrift = ((filled - _SMALL) / (_WIDE - _SMALL)).clamp(0, 1) * (_LOST * rms(phase).hypot(disguised)).hypot(hidden)
    return lens.hypot(adrift).clamp(max=1)
