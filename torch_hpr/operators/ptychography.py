"""A probe that is scanned over the object, seen in the far field or the near field."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._common import TensorLike, as_tensor, at_least_single, check_finite, holds_values, squared_modulus
from ..ops import register_setting
from .fourier import FourierOperator, frequencies, image_shape, times_, unitary_fft
from .geometry import central_frames
from .gram import InverseGram
from .patches import cut_patches, overlay, patch_pixels
from .windows import OVERHANG, Windows

# Added to each pixel's light, as a share of the most. Steps divided by less would fill the dim rim with noise.
_RIM = 1e-2


class Ptychography(FourierOperator):
    """z_j = fft2(probe * patch_j(x), norm="ortho"), with the zero frequency in the corner.

    In the near field, z_j = ifft2(transfer * fft2(probe * patch_j(x))).

    Args:
        probe: (h, w). Pass an ``nn.Parameter`` to learn it, and likewise the other tensors.
        positions: (J, 2): the row and column of each patch's top left corner. For a fraction of a pixel, the probe is
            moved over the nearest patch by Fourier interpolation.
        signal_shape: (H, W) of the object, which must hold every patch.
        transfer: (h, w), with the zero frequency in the corner: that of the way to a detector in the near field.

    Example:
        >>> op = Ptychography(torch.ones(4, 4), [[0, 0], [0, 2], [1.5, 1]], (6, 6))
        >>> op.measurement_shape
        (3, 4, 4)
    """

    probe: Tensor
    positions: Tensor
    transfer: Tensor | None

    def __init__(
        self, probe: TensorLike, positions: TensorLike, signal_shape: Sequence[int], transfer: TensorLike | None = None
    ) -> None:
        probe = at_least_single(as_tensor(probe, "probe"))
        positions = as_tensor(positions, "positions").to(probe.device)
        if probe.ndim != 2:
            raise ValueError(f"probe has shape {tuple(probe.shape)}, but it must be (h, w).")
        if positions.ndim != 2 or positions.shape[1] != 2 or positions.is_complex():
            raise ValueError(f"positions has shape {tuple(positions.shape)}, but it must be (J, 2), and real.")
        super().__init__(image_shape("signal_shape", signal_shape), (len(positions), *probe.shape))
        check_finite("probe", probe)
        register_setting(self, "probe", probe)
        register_setting(self, "positions", self._checked_positions(positions))
        if transfer is None:
            self.register_buffer("transfer", None)
            return
        transfer = at_least_single(as_tensor(transfer, "transfer", probe.device))
        if transfer.shape != probe.shape:
            raise ValueError(f"transfer has shape {tuple(transfer.shape)}, but the probe has {tuple(probe.shape)}.")
        check_finite("transfer", transfer)
        register_setting(self, "transfer", transfer)
        self._orthogonal_columns = False

    def forward(self, x: TensorLike) -> Tensor:
        x = self._signal(x)
        pixels, probes, *filters = self._tables(x)
        z = unitary_fft(times_(cut_patches(x, pixels, self.measurement_shape), probes))
        z = times_(z, filters[0]) if filters else z
        return z if self.transfer is None else unitary_fft(z, inverse=True)

    def adjoint(self, z: TensorLike) -> Tensor:
        z = self._field(z)
        pixels, probes, *filters = self._tables(z)
        z = z if self.transfer is None else unitary_fft(z)
        waves = unitary_fft(z * filters[0].conj() if filters else z, inverse=True)
        return overlay(times_(waves, probes.conj()), pixels, self.signal_shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # The first release had no near field.
        if not hasattr(self, "transfer"):
            self.register_buffer("transfer", None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        saved = state.get(prefix + "positions")
        # Copying into whole numbers would drop the fractions.
        if saved is not None and saved.is_floating_point() and not self.positions.is_floating_point():
            self.positions = self.positions.to(self.probe.real.dtype)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _derive(self, precision: torch.dtype) -> tuple[Tensor, ...]:
        """The pixels of the patches, the probe on each, and if there is one, the factor on their spectra."""
        shape = self.probe.shape
        nearest = self.positions.detach().round().long()
        # Learned positions may drift over the edge.
        corners = [nearest[:, axis].clamp(0, self.signal_shape[axis] - shape[axis]) for axis in (0, 1)]
        spans = [corners[axis][:, None] + torch.arange(shape[axis], device=self.device) for axis in (0, 1)]
        pixels = patch_pixels(spans[0], spans[1], self.signal_shape[1])
        if not self.positions.is_floating_point():
            return (pixels, self.probe) if self.transfer is None else (pixels, self.probe, self.transfer)

        fractions = (self.positions - torch.stack(corners, 1)).to(precision)[..., None, None]
        rows, columns = frequencies(shape, precision, self.device)
        ramps = torch.exp(2j * math.pi * fractions[:, 0] * rows) * torch.exp(2j * math.pi * fractions[:, 1] * columns)
        probes = unitary_fft(unitary_fft(self.probe) * ramps.conj(), inverse=True)
        # Moving the probe moves the exit wave, and the ramp moves it back.
        return pixels, probes, ramps if self.transfer is None else ramps * self.transfer

    def _light(self) -> Tensor:
        """The diagonal of AᴴA, or a bound on it where the transfer function absorbs some frequencies."""
        pixels, probes, *_ = self._tables(self.probe)
        light = overlay(squared_modulus(probes).expand(self.measurement_shape), pixels, self.signal_shape)
        return light if self.transfer is None else light * squared_modulus(self.transfer).max()

    def _column_power(self) -> Tensor:
        light = self._light().reshape(1, -1)
        return (light + _RIM * light.max() * (light > 0)) / math.prod(self.measurement_shape)

    def _inverse_gram(self, real: bool, readable: bool) -> InverseGram:
        return InverseGram.in_space(self.signal_shape, self._light())

    def _neighbouring_frames(self, most: int) -> Tensor | None:
        return central_frames(self.positions, most) if type(self).forward is Ptychography.forward else None

    def _rearranged(self, matrix: Tensor, frames: Tensor | None = None) -> "Ptychography | None":
        if type(self).forward is not Ptychography.forward:
            return None
        corners = (self.positions if frames is None else self.positions[frames]).detach().to(matrix.dtype) @ matrix.T
        corners = (corners - corners.amin(0)).round().long()
        shape = [last + size for last, size in zip(corners.amax(0).tolist(), self.probe.shape, strict=True)]
        return Ptychography(self.probe.detach(), corners, shape, self.transfer)

    def _refinable(self) -> dict[str, tuple[nn.Module, str]]:
        return super()._refinable() | {"positions": (self, "positions")}

    def _windows(self) -> Windows | None:
        if type(self).forward is not Ptychography.forward:
            return None
        return Windows("probe", self.positions.detach(), "positions", transfer=self.transfer)

    def _checked_positions(self, positions: Tensor) -> Tensor:
        """As whole numbers where they are, which is faster, and otherwise in the precision of the probe."""
        if holds_values(positions):
            corners = positions.detach().cpu().double().round()
            whole = bool((corners == positions.cpu()).all())
            # Refined positions may have left the object by a little.
            slack = corners.new_tensor([0 if whole else math.ceil(OVERHANG * size) for size in self.probe.shape])
            if not bool((corners >= -slack).all() & corners.isfinite().all()):
                raise ValueError("positions must be finite, and in pixels from 0 up. Subtract their minimum.")
            needed = tuple(int(last) + size for last, size in zip(corners.amax(0), self.probe.shape, strict=True))
            if bool((corners.new_tensor(needed) > corners.new_tensor(self.signal_shape) + slack).any()):
                raise ValueError(
                    f"The patches need a signal_shape of at least {needed}, not {self.signal_shape}. "
                    "positions are in pixels of the object."
                )
            if not positions.requires_grad and whole:
                return positions.long()
        if positions.requires_grad:
            return positions
        return positions.to(self.probe.real.dtype if positions.is_floating_point() else torch.long)
