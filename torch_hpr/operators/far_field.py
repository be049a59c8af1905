"""One far-field diffraction pattern."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._common import TensorLike, as_tensor, holds_values
from .fourier import FourierOperator, image_shape, unitary_fft
from .gram import InverseGram


class FarField(FourierOperator):
    """z = fft2(support * x, norm="ortho"), with the zero frequency in the corner.

    Args:
        pattern_shape: (H, W) of the pattern, and of x.
        support: (H, W), true where the object may be. Default: everywhere.

    Example:
        >>> support = torch.zeros(8, 8, dtype=torch.bool)
        >>> support[:4, :4] = True
        >>> FarField((8, 8), support).intensity(torch.ones(8, 8))[0, 0]
        tensor(4.)
    """

    support: Tensor
    _signal_like: Tensor

    _support_name = "support"

    def __init__(self, pattern_shape: Sequence[int], support: TensorLike | None = None) -> None:
        shape = image_shape("pattern_shape", pattern_shape)
        super().__init__(shape, shape)
        support = (
            torch.ones(shape, dtype=torch.bool, device="cpu") if support is None else as_tensor(support, "support")
        )
        if support.shape != shape:
            raise ValueError(f"support has shape {tuple(support.shape)}, but it must have the pattern's, {shape}.")
        if holds_values(support) and not bool(((support == 0) | (support == 1)).all()):
            raise ValueError("support must be boolean, or hold only zeros and ones. Pass support > 0.")
        if holds_values(support) and not support.any():
            raise ValueError("support is false everywhere, so there is no room for an object.")
        self.register_buffer("support", support != 0)
        # An empty buffer follows .to(), and so tracks the precision.
        self.register_buffer("_signal_like", support.new_empty(0, dtype=torch.complex64), persistent=False)

    def forward(self, x: TensorLike) -> Tensor:
        return unitary_fft(self._signal(x) * self.support)

    def adjoint(self, z: TensorLike) -> Tensor:
        return unitary_fft(self._field(z), inverse=True) * self.support

    @property
    def _pattern_axes(self) -> tuple[int, ...]:
        return ()

    def _refinable(self) -> dict[str, tuple[nn.Module, str]]:
        return {"support": (self, "support")}

    def _column_power(self) -> Tensor:
        return self.support.reshape(1, -1).to(self._signal_like.real.dtype) / math.prod(self.signal_shape)

    def _inverse_gram(self, real: bool, readable: bool) -> InverseGram:
        return InverseGram.in_space(self.signal_shape, self.support.to(self._signal_like.real.dtype))
