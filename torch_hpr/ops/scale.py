"""Robust estimates of scale."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from .._common import Rows

# A median of all the measurements costs as much as an iteration. This many give it to about 3%.
_SUBSAMPLE = 2048
_ROUGH_SUBSAMPLE = 150
_DEVIATION_PER_MEDIAN = 1.4826


@dataclass(frozen=True)
class Subsample(Rows):
    """A fixed choice among each sample's valid measurements, on which medians are taken."""

    index: Tensor | None

    @classmethod
    def of(cls, b: Tensor, valid: Tensor | None) -> Self:
        size = b.shape[-1]
        if valid is None and size <= _SUBSAMPLE:
            return cls(None)
        steps = torch.arange(min(size, _SUBSAMPLE), device=b.device)
        # One from each stretch, at an irregular place, so that no row or column of a detector is favoured.
        jitter = steps * 633 % 1024 if size > _SUBSAMPLE else 512
        place, span = (1024 * steps + jitter)[None], 1024 * len(steps)
        if valid is None:
            return cls(place * size // span)
        rank = valid.cumsum(-1, dtype=torch.int64)
        return cls(torch.searchsorted(rank, place * rank[:, -1:] // span + 1).clamp(max=size - 1))

    def pick(self, values: Tensor) -> Tensor:
        return values if self.index is None else values.gather(-1, self.index.expand(len(values), -1))

    def median(self, values: Tensor) -> Tensor:
        return median(self.pick(values))

    def deviation(self, residual: Tensor) -> Tensor:
        return robust_deviation(self.pick(residual))


def robust_deviation(residual: Tensor) -> Tensor:
    """The standard deviation of a residual that is normal about zero, apart from its outliers."""
    return _DEVIATION_PER_MEDIAN * median(residual.abs())


def rough_deviation(subsample: Subsample, residual: Tensor) -> Tensor:
    """:func:`robust_deviation` to about 10%, at a fraction of the cost."""
    picks = residual if subsample.index is None else subsample.index
    few = picks[:, :: max(1, picks.shape[1] // _ROUGH_SUBSAMPLE) | 1]
    return robust_deviation(few if subsample.index is None else Subsample(few).pick(residual))


def median(values: Tensor) -> Tensor:
    return quantile(values, 0.5)


def quantile(values: Tensor, share: float) -> Tensor:
    """The entry of the last axis below which `share` of the entries lie."""
    rank = max(1, math.ceil(share * values.shape[-1]))
    if values.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return values.kthvalue(rank, dim=-1, keepdim=True).values
    # Selection is the faster on a CPU, but breaks ties at random on CUDA.
    return values.sort(-1).values[..., rank - 1 : rank]


def speckle_quantile(share: float, complex_field: bool) -> float:
    """That quantile of |z|² for a normal field z of mean intensity 1."""
    if complex_field:
        return -math.log1p(-share)
    # The median is spelled out, because the network needs it and the inverse cannot be traced.
    return 0.454936423119572 if share == 0.5 else NormalDist().inv_cdf((1 + share) / 2) ** 2
