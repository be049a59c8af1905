"""Scores of a reconstruction against the picture that it came from."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Self

from skimage.metrics import structural_similarity
from torch import Tensor

from .._common import Panel
from ..metrics import align_phase, relative_error

SMALLEST_SIDE = 7  # the window of SSIM
# The rounding of float32, so that one exact picture does not make a mean PSNR infinite.
_LEAST_SQUARED_ERROR = 1e-16


@dataclass(frozen=True)
class Scores:
    error: float
    psnr: float
    ssim: float

    @classmethod
    def of(cls, estimate: Tensor, truth: Tensor, lit: Tensor) -> Self:
        """Where the truth, of a modulus up to 1, is `lit`, and after the global phase is removed.

        Of a real truth, PSNR and SSIM are those of the estimate's real part. Of a complex one, SSIM is the modulus's.
        """
        estimate, truth = estimate * lit, truth * lit
        aligned = align_phase(estimate, truth, ndim=2)
        aligned = aligned if truth.is_complex() else aligned.real
        squared_error = max(float((aligned - truth)[lit].abs().square().mean()), _LEAST_SQUARED_ERROR)
        pictures = [(x.abs() if x.is_complex() else x).numpy().astype(float) for x in (aligned, truth)]
        ssim = structural_similarity(*pictures, data_range=1)
        return cls(float(relative_error(estimate, truth, ndim=2)), -10 * math.log10(squared_error), float(ssim))

    @classmethod
    def mean(cls, scores: list[Self]) -> Self:
        return cls(fmean(s.error for s in scores), fmean(s.psnr for s in scores), fmean(s.ssim for s in scores))


def panels(title: str, estimate: Tensor, truth: Tensor) -> list[Panel]:
    """The modulus, and the phase if the truth has one: from −π to π about the truth's mean."""
    drawn = [Panel(title, estimate.abs(), float(truth.abs().max()))]
    if truth.is_complex():
        centred = align_phase(estimate, truth, ndim=2) * truth.sum().conj()
        drawn.append(Panel("phase", centred.angle() + math.pi, 2 * math.pi))
    return drawn
