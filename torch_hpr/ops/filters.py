"""Filters over the last axes of periodic arrays."""

import math

import torch
from torch import Tensor


def gaussian_blur(values: Tensor, width: float, ndim: int) -> Tensor:
    """Real values under a Gaussian whose deviation is `width` entries."""
    axes = tuple(range(-ndim, 0))
    spectra, kernel = torch.fft.rfftn(values, dim=axes), values.new_ones(())
    for axis in axes:
        frequencies = torch.fft.fftfreq(values.shape[axis], dtype=values.dtype, device=values.device)
        kernel = kernel[..., None] * torch.exp(-2 * (math.pi * width * frequencies[: spectra.shape[axis]]) ** 2)
    return torch.fft.irfftn(spectra * kernel, values.shape[-ndim:], axes)


def median_around(values: Tensor, valid: Tensor, reach: int) -> Tensor:
    """About the median of the valid values within `reach` entries, and zero where there is none.

    It is taken along one axis after another, which costs a twentieth of the true median in three dimensions.
    """
    values = values.masked_fill(~valid, torch.nan)
    for axis in range(values.ndim):
        values = torch.stack([values.roll(step, axis) for step in range(-reach, reach + 1)], -1).nanmedian(-1).values
    return values.nan_to_num(0)
