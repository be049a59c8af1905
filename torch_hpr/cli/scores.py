"""Scores of a reconstruction against the picture that it came from."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Self

from skimage.metrics import structural_similarity
from torch import Tensor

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
    def of(cls, estimate: Tensor, truth: Tensor) -> Self:
        """For a truth in [0, 1]. PSNR and SSIM are those of the real part, after the global phase is removed."""
        picture = align_phase(estimate, truth, ndim=2).real.double()
        squared_error = max(float((picture - truth).square().mean()), _LEAST_SQUARED_ERROR)
        ssim = structural_similarity(picture.numpy(), truth.double().numpy(), data_range=1)
        return cls(float(relative_error(estimate, truth, ndim=2)), -10 * math.log10(squared_error), float(ssim))

    @classmethod
    def mean(cls, scores: list[Self]) -> Self:
        return cls(fmean(s.error for s in scores), fmean(s.psnr for s in scores), fmean(s.ssim for s in scores))
