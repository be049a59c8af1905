"""The made-up instruments and specimens of ``simulate`` and ``demo``."""

import math

import numpy as np
import torch
from torch import Tensor

from ..io import Holograms, Instrument, Masks, Microscope, Scan
from ..operators import CodedDiffraction

_GREEN = 532e-9
_SMALLEST_SIDE = 16


def example_instrument(kind: str, shape: tuple[int, ...], num_masks: int, rng: torch.Generator) -> Instrument:
    """One that suits an object of this shape."""
    if kind == "masks":
        return Masks(CodedDiffraction.random(shape, num_masks, rng).masks.numpy())
    if min(shape) < _SMALLEST_SIDE:
        raise ValueError(f"--instrument {kind} needs an image of at least {_SMALLEST_SIDE} pixels a side, not {shape}.")
    if kind == "holograms":
        # Uneven steps, so that no frequency is blind at every distance.
        return Holograms(np.array([100e-6, 230e-6, 490e-6, 900e-6]), _GREEN, 2e-6)
    if kind == "microscope":
        sines = np.arange(-3, 4) * 0.06
        return Microscope(np.array([[row, column] for row in sines for column in sines]), 0.1, _GREEN, 2e-6)
    return _scan(shape, rng)


def specimen(image: Tensor, phase: float) -> Tensor:
    """The transmission of a thin specimen that is as thick as the image is bright, with `phase` radians at white."""
    return torch.polar(1 - image / 2, phase * image)


def _scan(shape: tuple[int, ...], rng: torch.Generator) -> Scan:
    """A defocused round probe on a jittered grid, since a regular one leaves a periodic pattern undetermined."""
    side = min(32, min(shape) // 2)
    offsets = (np.arange(side) - side // 2) / side
    squared_radius = offsets[:, None] ** 2 + offsets**2
    probe = np.exp(-((squared_radius / 0.35**2) ** 2) + 0.4j * np.pi * side * squared_radius).astype(np.complex64)
    rows, columns = (np.linspace(0, size - side, math.ceil(5 * (size - side) / side) + 1) for size in shape)
    grid = np.array([[row, column] for row in rows for column in columns]).round()
    last = np.subtract(shape, side)
    jitter = torch.randint(-1, 2, grid.shape, generator=rng).numpy() * ((grid > 0) & (grid < last))
    return Scan(probe, grid + jitter)
