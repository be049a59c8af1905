"""Free space: holograms and through-focus stacks."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import TensorLike, holds_values
from ..ops import register_setting
from .fourier import FourierOperator, frequencies, image_shape, times_, unitary_fft
from .frames import FrameIndex, Frames, frame_blocks
from .geometry import ONE_UNIT, geometry_tensor, plane_waves, positive_scalar, transfer_over
from .gram import InverseGram

# Beyond these limits a slip of units is likelier than a real instrument.
_MOST_PIXELS_A_WAVELENGTH = 30
_LEAST_SPREAD_IN_PIXELS = 0.25
_MOST_SPREAD_IN_FRAMES = 20


class Propagation(FourierOperator):
    """z_d = ifft2(H_d * fft2(x)), with H_d = exp(2πi d (√(1/λ² − |f|²) − 1/λ)), and zero for evanescent waves.

    The field is periodic: light that leaves the frame comes back on the other side. Lengths are in any one unit, and
    each may be an ``nn.Parameter``.

    Args:
        shape: (H, W) of the object, and of each hologram.
        distances: (D,) from the object to each plane, positive along the light.
        wavelength: In the medium.
        pixel_size: At the object: the camera's, over the magnification.

    Example:
        >>> op = Propagation((64, 48), [200, 450, 800], wavelength=0.532, pixel_size=2.0)
        >>> op.intensity(torch.ones(64, 48)).shape
        torch.Size([3, 64, 48])
    """

    distances: Tensor
    wavelength: Tensor
    pixel_size: Tensor

    _orthogonal_columns = False
    _frame_tensor = "distances"

    def __init__(
        self, shape: Sequence[int], distances: TensorLike, wavelength: TensorLike, pixel_size: TensorLike
    ) -> None:
        shape, distances = image_shape("shape", shape), geometry_tensor("distances", distances)
        if distances.ndim > 1 or not distances.numel():
            raise ValueError(f"distances has shape {tuple(distances.shape)}, but it must be (D,): one for each plane.")
        super().__init__(shape, (distances.numel(), *shape))
        register_setting(self, "distances", distances)
        register_setting(self, "wavelength", positive_scalar("wavelength", wavelength, distances.device))
        register_setting(self, "pixel_size", positive_scalar("pixel_size", pixel_size, distances.device))
        if holds_values(distances) and (doubt := self._doubt_of_units()):
            warnings.warn(f"{doubt} {ONE_UNIT}", stacklevel=2)

    def forward(self, x: TensorLike) -> Tensor:
        x = self._signal(x)
        return unitary_fft(self._transfer_to_planes(self._tables(x)) * unitary_fft(x).unsqueeze(-3), inverse=True)

    def adjoint(self, z: TensorLike) -> Tensor:
        z = self._field(z)
        return unitary_fft(
            times_(unitary_fft(z), self._transfer_to_planes(self._tables(z)).conj()).sum(-3), inverse=True
        )

    def _frames(self) -> Frames:
        return _PlaneFrames(self)

    def _derive(self, precision: torch.dtype) -> tuple[Tensor, ...]:
        """The result of `plane_waves`, then the transfer functions of all planes if those are one block."""
        rows, columns = frequencies(self.signal_shape, precision, self.device)
        waves = plane_waves(
            (rows.square() + columns.square()) * (self.wavelength.to(precision) / self.pixel_size).square()
        )
        return (*waves, self._transfer_to_planes(waves)) if len(frame_blocks(self)) == 1 else waves

    def _transfer_to_planes(self, tables: tuple[Tensor, ...], planes: FrameIndex | None = None) -> Tensor:
        """The transfer functions of these planes, or of all."""
        lag, travels, *kept = tables
        if kept:
            return kept[0] if planes is None else kept[0][planes]
        wavelengths = self.distances.to(lag.dtype).reshape(-1, 1, 1) / self.wavelength.to(lag.dtype)
        return transfer_over(wavelengths if planes is None else wavelengths[planes], lag, travels)

    def _spectrum(self) -> Tensor:
        """AᴴA in frequency: every plane gets all of a wave, unless that is evanescent."""
        return self.measurement_shape[0] * self._tables(self.distances)[1]

    def _column_power(self) -> Tensor:
        return self._spectrum().mean().reshape(1, 1) / math.prod(self.measurement_shape)

    def _inverse_gram(self, real: bool, readable: bool) -> InverseGram:
        spectrum = self._spectrum()
        if readable and spectrum.all():
            return InverseGram.in_space(self.signal_shape, spectrum.mean())
        return InverseGram.in_frequency(self.signal_shape, spectrum, real)

    def _doubt_of_units(self) -> str | None:
        wavelength, pixel, farthest = self.wavelength.item(), self.pixel_size.item(), self.distances.abs().max().item()
        lengths = f"With a wavelength of {wavelength:g}, a pixel_size of {pixel:g} and distances up to {farthest:g},"
        if wavelength > _MOST_PIXELS_A_WAVELENGTH * pixel:
            return f"{lengths} nearly all waves are evanescent."
        # How far the finest detail moves sideways, in pixels.
        spread = farthest / pixel * min(1, wavelength / (2 * pixel))
        if 0 < spread < _LEAST_SPREAD_IN_PIXELS:
            return f"{lengths} light spreads by only {spread:.2g} pixels, so the planes show no phase."
        if spread > _MOST_SPREAD_IN_FRAMES * max(self.signal_shape):
            return f"{lengths} light spreads by {spread:.2g} pixels, far beyond the frame."
        return None


class _PlaneFrames(Frames):
    """All planes share the angular spectrum of x."""

    def __init__(self, op: Propagation) -> None:
        self._op = op

    def shared(self, x: Tensor) -> Tensor:
        return unitary_fft(x)

    def signal(self, shared: Tensor) -> Tensor:
        return unitary_fft(shared, inverse=True)

    def fields(self, shared: Tensor, frames: FrameIndex) -> Tensor:
        return unitary_fft(
            self._op._transfer_to_planes(self._op._tables(shared), frames) * shared.unsqueeze(-3), inverse=True
        )

    def add_adjoint_(self, total: Tensor, z: Tensor, frames: FrameIndex) -> None:
        total.add_(times_(unitary_fft(z), self._op._transfer_to_planes(self._op._tables(z), frames).conj()).sum(-3))
