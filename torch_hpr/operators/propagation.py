"""Free space: holograms and through-focus stacks."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import TensorLike, holds_values, squared_modulus
from ..ops import register_setting
from .fourier import FourierOperator, frequencies, image_shape, times_, unitary_fft
from .geometry import ONE_UNIT, free_space, geometry_tensor, positive_scalar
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
        return unitary_fft(self._tables(x)[0] * unitary_fft(x).unsqueeze(-3), inverse=True)

    def adjoint(self, z: TensorLike) -> Tensor:
        z = self._field(z)
        return unitary_fft(times_(unitary_fft(z), self._tables(z)[0].conj()).sum(-3), inverse=True)

    def _derive(self, precision: torch.dtype) -> tuple[Tensor]:
        wavelength, distances = self.wavelength.to(precision), self.distances.to(precision).reshape(-1, 1, 1)
        rows, columns = frequencies(self.signal_shape, precision, self.device)
        sine_squared = (rows.square() + columns.square()) * (wavelength / self.pixel_size).square()
        return (free_space(sine_squared, distances / wavelength),)

    def _spectrum(self) -> Tensor:
        return squared_modulus(self._tables(self.distances)[0]).sum(0)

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
