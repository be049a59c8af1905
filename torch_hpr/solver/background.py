"""Signs of a constant under the readings. Only dark readings can show one, so not every operator does."""

import torch
from torch import Tensor

from .._common import is_below
from ..core import ROUNDING, Problem
from ..ops import Subsample, quantile, speckle_quantile

# The quantile that stands for the dim readings. It lies above the usual share of dead pixels.
_DIM = 0.15
# A smaller level, as a share of the mean intensity, does not mislead a search.
_MISLEADING = 0.25
# The quantiles of fewer readings say nothing.
_FEWEST_READINGS = 48
# This share of speckle counts as dark. Dark readings are missing if under the second share of them are found.
_DARK, _MISSING = 0.015, 0.4
_FEWEST_DARK_READINGS = 10


def dark_level(problem: Problem) -> Tensor:
    """The offset that makes two quantiles of b those of speckle, or zero where it is too small to mislead."""
    picked = Subsample.of(problem.b, None if problem.valid is None else problem.valid > 0).pick(problem.b)
    dim, middle = quantile(picked, _DIM), quantile(picked, 0.5)
    low, half = (speckle_quantile(share, problem.complex_field) for share in (_DIM, 0.5))
    mean = (middle - dim) / (half - low)
    level = dim - low * mean
    # Light that spans more decades than speckle gives a negative level too, but no negative reading.
    shown = (level.abs() > _MISLEADING * mean) & (level * dim > 0) & (mean > ROUNDING * problem.eps)
    return torch.where(shown & problem.flat.casts_shadows & (problem.count >= _FEWEST_READINGS), level, 0)


def lacks_dark_readings(problem: Problem, weights: Tensor) -> Tensor:
    """A dense fit can absorb a background that fills the dark readings, so they are counted instead."""
    dark = problem.mean(weights * is_below(problem.b, speckle_quantile(_DARK, problem.complex_field)))
    return (dark < _MISSING * _DARK) & (problem.count * _DARK > _FEWEST_DARK_READINGS) & problem.flat.casts_shadows
