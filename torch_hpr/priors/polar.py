"""The polar form of a complex signal: its modulus as the real part, and its unwrapped phase as the imaginary part.

A thick specimen is smooth in this form, where x itself has fringes.
"""

import math

import torch
from torch import Tensor

from .base import mean_direction, signal_axes


def from_polar(polar: Tensor) -> Tensor:
    modulus, phase = polar.real, polar.imag.contiguous()
    return torch.complex(modulus * phase.cos(), modulus * phase.sin())


def to_polar(x: Tensor, near: Tensor | None = None) -> Tensor:
    """Of x (N, *shape), with the phase that is nearest to that of a polar form `near`, or else unwrapped."""
    guide = _smooth_phase(x.detach()) if near is None else near.imag
    turned = x * torch.polar(torch.ones_like(guide), -guide)
    return torch.complex(x.abs(), guide + torch.where(turned == 0, 1, turned).angle())


def _smooth_phase(x: Tensor) -> Tensor:
    """The phase whose slopes are nearest to those of x, by Poisson's equation on the mirrored frame."""
    axes, wide = signal_axes(x), x
    for axis in axes:
        wide = torch.cat([wide, wide.flip(axis)], axis)
    curvature, laplacian = torch.zeros_like(wide.real), wide.real.new_zeros(())
    for axis in axes:
        slope = (wide.roll(-1, axis) * wide.conj()).angle()
        curvature += slope - slope.roll(1, axis)
        frequencies = torch.fft.fftfreq(wide.shape[axis], dtype=slope.dtype, device=x.device)
        laplacian = laplacian[..., None] - (2 * torch.sin(math.pi * frequencies)).square()
    spectrum = torch.fft.fftn(curvature, dim=axes) / laplacian.masked_fill(laplacian == 0, torch.inf)
    phase = torch.fft.ifftn(spectrum, dim=axes).real[(slice(None), *map(slice, x.shape[1:]))]
    return phase + mean_direction(x * torch.polar(torch.ones_like(phase), -phase)).angle()
