"""Whether a residual is noise. Noise is white. What a wrong basin or a wrong model leaves is not."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._common import inner, is_below, ratio
from ..core import Problem
from ..ops import Subsample, quantile, robust_deviation

# Fitting x leaves neighbours in white noise correlated by up to about this much.
_WHITE = 0.12
# A correlation counts beyond this many of its standard errors.
_STANDARD_ERRORS = 3
# The largest residuals are clipped, so that outliers do not drown this share. A fit can pass through half of it.
_UNCLIPPED = 0.88
# The share of the patches of three readings that count as the worst, and the fewest that say anything.
_PATCHES, _FEWEST_PATCHES = 0.005, 5
# A share p of outliers, up to the first, makes p³ of the patches by chance. The second allows for more.
_MOST_OUTLIERS, _BY_CHANCE = 0.35, 1.5
# In deviations. In normal noise they are off by 1.4.
_PATCHY = 5
# The deviations from which a reading is an outlier, and not part of a residual with structure.
_LEAST_MISFIT_WIDTH = 6.0


@dataclass(frozen=True)
class Neighbours:
    """The residual at lit readings, and at others so far `apart` along each of the last two axes. Zero if not valid."""

    here: Tensor
    beside: Tensor
    below: Tensor

    @classmethod
    def of(cls, problem: Problem, residual: Tensor, apart: int = 1) -> Self:
        shape, size, index = problem.op.measurement_shape, residual.shape[1], problem.subsample.index
        index = torch.arange(size, device=residual.device)[None] if index is None else index
        picks = (Subsample((index + apart * offset) % size) for offset in (0, 1, shape[-1] if len(shape) > 1 else 2))
        valid = problem.valid
        return cls(*(at.pick(residual) if valid is None else at.pick(residual) * at.pick(valid) for at in picks))

    def correlation(self) -> Tensor:
        """Along the axis where it is larger."""
        values = torch.stack([self.here, self.beside, self.below])
        limit = quantile(self.here.abs(), _UNCLIPPED)
        values = values.clamp(-limit, limit)
        values = values - values.mean(-1, keepdim=True)
        lengths = inner(values, values).sqrt()
        return ratio(inner(values[:1], values[1:]), lengths[:1] * lengths[1:]).amax(0)

    def patch_size(self) -> Tensor:
        """How far off the worst patches of readings are, beyond those that outliers make by falling side by side."""
        sizes = self.here.abs()
        patches = sizes.minimum(self.beside.abs()).minimum(self.below.abs())
        outlying = (1 - is_below(sizes, _PATCHY * robust_deviation(sizes))).mean(-1, keepdim=True)
        ranks = ((_PATCHES + _BY_CHANCE * outlying.clamp(max=_MOST_OUTLIERS) ** 3) * sizes.shape[1]).long()
        most = math.ceil((_PATCHES + _BY_CHANCE * _MOST_OUTLIERS**3) * sizes.shape[1])
        return patches.topk(most).values.gather(-1, ranks.clamp(max=most - 1))

    def are_correlated(self) -> Tensor:
        return self.correlation() > _WHITE + _STANDARD_ERRORS / math.sqrt(self.here.shape[1])

    def are_patchy(self) -> Tensor:
        enough = self.here.shape[1] * _PATCHES >= _FEWEST_PATCHES
        return (self.patch_size() > _PATCHY * robust_deviation(self.here)) & enough

    def have_structure(self) -> Tensor:
        return self.are_correlated() | self.are_patchy()


def misfit_width(deviation: Tensor) -> Tensor:
    """The deviations that a residual with structure spans.

    The closer the fit, the more: its parts then converge decades apart, and true outliers are decades away.
    """
    return deviation.pow(-1 / 3).clamp(min=_LEAST_MISFIT_WIDTH)
