"""An operator together with what calibration found out about its detector."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from .._common import TensorLike
from .base import Operator
from .gram import InverseGram, made_safe

# Up to this many times their mean, the largest gain bounds AᴴA closely enough to spare the power method.
_ALIKE = 1.5


class Detected(Operator):
    """b_j = gains_j |A_j x|² + background. It shows the attributes of A as its own, as in ``op.probe``.

    The gains are part of the linear map. The background is not: :meth:`intensity` adds it, and
    whatever fits readings takes it off them.

    Attributes:
        optics: A.
        gains: A factor on the intensity of each pattern, in the shape of the axes that count patterns.
        background: In the shape of one pattern, and the units of b.
    """

    gains: Tensor
    background: Tensor

    def __init__(self, optics: Operator, gains: Tensor, background: Tensor) -> None:
        super().__init__(optics.signal_shape, optics.measurement_shape)
        self.optics = optics
        self.register_buffer("gains", gains)
        self.register_buffer("background", background)
        self._orthogonal_columns = optics._orthogonal_columns and bool((gains == 1).all())

    def forward(self, x: TensorLike) -> Tensor:
        return self.optics(x) * self._factors()

    def adjoint(self, z: TensorLike) -> Tensor:
        return self.optics.adjoint(self._field(z) * self._factors())

    def intensity(self, x: TensorLike) -> Tensor:
        return super().intensity(x) + self.background

    @property
    def dtype(self) -> torch.dtype:
        return self.optics.dtype

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "optics":
                raise
            return getattr(self.optics, name)

    def _factors(self) -> Tensor:
        return self.gains.sqrt().reshape(*self.gains.shape, *[1] * self.background.ndim)

    @property
    def _complex_field(self) -> bool:
        return self.optics._complex_field

    def _prepared(self, precision: torch.dtype) -> Self:
        """Without the background, which has been taken off the readings."""
        prepared = copy.copy(self)
        prepared._modules = {"optics": self.optics._prepared(precision)}
        prepared._buffers = {"gains": self.gains, "background": torch.zeros_like(self.background)}
        return prepared

    def _inverse_gram(self, real: bool, readable: bool) -> InverseGram:
        inverse, largest = self.optics._preconditioner(real, readable), self.gains.max()
        if not readable or largest > _ALIKE * self.gains.mean():
            return made_safe(inverse, self, real)
        return inverse.but(space=inverse.space / (largest if inverse.is_diagonal else largest.sqrt()))

    def _precision_for(self, data: torch.dtype) -> torch.dtype:
        return self.optics._precision_for(data)

    def _column_power(self) -> Tensor:
        return self.optics._column_power() * self.gains.mean()

    def _lit_rows(self) -> Tensor | None:
        return self.optics._lit_rows()

    def _detection(self) -> tuple[Operator, Tensor, Tensor]:
        return self.optics, self.gains, self.background
