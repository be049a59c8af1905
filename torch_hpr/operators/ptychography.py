"""Far-field ptychography with a known probe."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import TensorLike, as_tensor, at_least_single, check_finite, holds_values, squared_modulus
from ..ops import register_setting
from .coded import FourierOperator, times_, unitary_fft


class Ptychography(FourierOperator):
    """z_j = fft2(probe * patch_j(x), norm="ortho"), with the zero frequency in the corner.

    Args:
        probe: (h, w). Pass an ``nn.Parameter`` to learn it.
        positions: (J, 2) whole numbers: the row and column of each patch's top left corner.
        signal_shape: (H, W) of the object, which must hold every patch.

    Example:
        >>> op = Ptychography(torch.ones(4, 4), [[0, 0], [0, 2], [2, 1]], (6, 6))
        >>> op.measurement_shape
        (3, 4, 4)
    """

    probe: Tensor
    positions: Tensor

    def __init__(self, probe: TensorLike, positions: TensorLike, signal_shape: Sequence[int]) -> None:
        probe = at_least_single(as_tensor(probe, "probe"))
        positions = as_tensor(positions, "positions").to(probe.device)
        if probe.ndim != 2:
            raise ValueError(f"probe has shape {tuple(probe.shape)}, but it must be (h, w).")
        if positions.ndim != 2 or positions.shape[1] != 2 or positions.is_complex():
            raise ValueError(f"positions has shape {tuple(positions.shape)}, but it must be (J, 2), and real.")
        super().__init__(signal_shape, (len(positions), *probe.shape))
        if len(self.signal_shape) != 2:
            raise ValueError(f"signal_shape must be (H, W), not {self.signal_shape}.")
        check_finite("probe", probe)
        if holds_values(positions):
            self._check_positions(positions)
        register_setting(self, "probe", probe)
        self.register_buffer("positions", positions.long())

    def forward(self, x: TensorLike) -> Tensor:
        x = self._signal(x).flatten(-2)
        patches = x.gather(-1, self._pixels().expand(*x.shape[:-1], -1))
        return unitary_fft(times_(patches.unflatten(-1, self.measurement_shape), self.probe))

    def adjoint(self, z: TensorLike) -> Tensor:
        return self._overlay(times_(unitary_fft(self._field(z), inverse=True), self.probe.conj()))

    def _column_power(self) -> Tensor:
        spots = squared_modulus(at_least_single(self.probe)).expand(self.measurement_shape)
        light = self._overlay(spots).reshape(1, -1)
        # Steps are divided by this. Without the floor, the dim rim of the scan would fill with noise.
        return (light + 1e-2 * light.max() * (light > 0)) / math.prod(self.measurement_shape)

    def _pixels(self) -> Tensor:
        """The place in the flattened object of every pixel of every patch."""
        rows, columns = (torch.arange(size, device=self.positions.device) for size in self.probe.shape)
        width = self.signal_shape[1]
        corners = self.positions[:, 0] * width + self.positions[:, 1]
        return (corners[:, None, None] + (rows[:, None] * width + columns)).flatten()

    def _overlay(self, patches: Tensor) -> Tensor:
        """The sum of the patches, each in its place."""
        values = patches.flatten(-3)
        canvas = values.new_zeros(*values.shape[:-1], math.prod(self.signal_shape))
        return canvas.scatter_add(-1, self._pixels().expand_as(values), values).unflatten(-1, self.signal_shape)

    def _check_positions(self, positions: Tensor) -> None:
        corners = positions.cpu().double()
        if not bool((corners == corners.round()).all() & (corners >= 0).all() & corners.isfinite().all()):
            raise ValueError("positions must be whole pixels from 0 up. Subtract their minimum, and round them.")
        needed = [int(last) + size for last, size in zip(corners.amax(0), self.measurement_shape[1:], strict=True)]
        if any(need > size for need, size in zip(needed, self.signal_shape, strict=True)):
            raise ValueError(f"The patches need a signal_shape of at least {tuple(needed)}, not {self.signal_shape}.")
