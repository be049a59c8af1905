"""Photon counts state their own noise, so a residual can be held against it."""

import torch
from torch import Tensor

from ..core import Problem

# Readings are counts if this share of them repeat the value of another.
_REPEATED = 0.5
# Two levels may be dead and saturated pixels.
_FEWEST_LEVELS = 3


def shot_deviation(problem: Problem) -> Tensor:
    """The deviation of the amplitudes under shot noise, or zero if the readings are not whole multiples of a step."""
    values = problem.subsample.pick(problem.b).sort(-1).values
    if values.shape[1] <= 2 * _FEWEST_LEVELS:
        return problem.full(0)
    repeats = values[:, 1:] == values[:, :-1]
    # Outliers lie between the levels, but do not repeat.
    levels = torch.where(repeats, values[:, 1:], torch.inf).sort(-1).values
    gaps = levels.diff(dim=-1)
    gaps = torch.where(gaps > 0, gaps, torch.inf)
    counted = repeats.sum(-1, keepdim=True) > _REPEATED * values.shape[1]
    counted = counted & (gaps.isfinite().sum(-1, keepdim=True) >= _FEWEST_LEVELS - 1)
    return torch.where(counted, gaps.amin(-1, keepdim=True).sqrt() / 2, 0)
