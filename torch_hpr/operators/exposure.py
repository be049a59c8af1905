"""The fields of a few frames, with their adjoints in everything that calibration refines."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .fourier import frequencies
from .frames import FrameIndex
from .windows import Windows


class Adjoints(NamedTuple):
    """The gradients of Re⟨d, z⟩.

    Attributes:
        patches: (frames, h, w), each to be added in its place.
        window: In the window's shape, summed over the frames.
        corners: (frames, 2).
    """

    patches: Tensor
    window: Tensor | None
    corners: Tensor | None


class Exposure:
    """`Windows.fields` for one signal and without autograd. It keeps what the adjoints need.

    Attributes:
        patches: (frames, h, w).
        fields: Likewise, after the modes if there are any. The caller may overwrite them.
    """

    def __init__(self, windows: Windows, shared: Tensor, frames: FrameIndex) -> None:
        assert not windows.true_phase
        self._windows, self._placed = windows, windows.placed(frames)
        self._frames = frames
        self.patches = windows.patches.cut(shared, frames)
        self._transformed = windows.transformed(self.patches * self._placed.windows, self._placed)
        self.fields = windows.at_detector(self._transformed)

    def adjoints(self, d: Tensor, in_window: bool, in_corners: bool) -> Adjoints:
        """For a field d. With e_j = Tᴴd_j, they are conj(window) e_j in patch j, and Σ conj(patch_j) e_j in the window.

        A shift by s multiplies the window's spectrum by exp(−i k·s), which gives the adjoint in the corners.
        """
        windows, placed = self._windows, self._placed
        d = windows.from_detector(d)
        waves = windows.transformed_back(d, placed)
        patches = waves * placed.windows.conj()
        patches = patches.sum(0) if windows.has_modes else patches
        if not (in_window or in_corners):
            return Adjoints(patches, None, None)
        each = waves.mul_(self.patches.conj())
        if placed.ramps is None or placed.spectrum is None:
            return Adjoints(patches, each.sum(-3), None)
        each = torch.fft.fft2(each)
        if windows.spectral:
            corners = windows.along_cubic_shifts(each * placed.spectrum.conj(), self._frames) if in_corners else None
            return Adjoints(patches, torch.fft.ifft2(each.mul_(placed.ramps).sum(-3)) if in_window else None, corners)
        each.mul_(placed.ramps)
        window = torch.fft.ifft2(each.sum(-3)) if in_window else None
        if not in_corners:
            return Adjoints(patches, window, None)
        corners = -_along_shifts(each.mul_(placed.spectrum.conj()))
        if windows.transfer is not None:
            # In the near field the detector also sees the ramp that shifts the exit wave back.
            corners += _along_shifts(d * self._transformed.conj())
        return Adjoints(patches, window, corners)


def _along_shifts(products: Tensor) -> Tensor:
    """Re⟨u, i k v⟩ for the frequencies k of each axis, as (frames, 2), from the products u conj(v)."""
    parts = torch.view_as_real(products.sum(0) if products.ndim == 4 else products)
    rows, columns = frequencies(parts.shape[1:3], parts.dtype, parts.device)
    # One product sums down the rows twice: with their frequencies as weights, and without.
    sums = (torch.stack([rows[:, 0], torch.ones_like(rows[:, 0])]) @ parts.flatten(2))[..., 1::2]
    return 2 * math.pi * torch.stack([sums[:, 0].sum(1), sums[:, 1] @ columns], 1)
