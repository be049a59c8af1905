"""A specimen that adds no light."""

import torch
from torch import Tensor

from .._common import check_nonnegative
from ..ops import quantile
from .base import Constraint

# An unknown beam is this quantile of the modulus, which holds if a quarter of the field of view is empty.
_EMPTY = 0.75


class Absorbing(Constraint):
    """|x| is no larger than in the empty beam. The twin image of a hologram is, and so fades.

    Args:
        beam: |x| in the empty beam: 1 for holograms that were divided by a flat frame. By default it is found,
            for which a quarter of the field of view must be empty.

    Example:
        >>> Absorbing(beam=1.0)(torch.tensor([[0.5, 2j]]))
        tensor([[0.5000+0.j, 0.0000+1.j]])
    """

    _name, _rank = "absorbing", 2

    def __init__(self, beam: float | None = None) -> None:
        super().__init__()
        if beam is not None:
            check_nonnegative("beam", beam)
        self.beam = beam

    def _on_signal(self, x: Tensor, sigma: Tensor) -> Tensor:
        modulus = x.abs()
        limit = self._limit(modulus, 1.0)
        return x * (limit / modulus.maximum(limit).clamp(min=torch.finfo(modulus.dtype).tiny))

    def _on_polar(self, polar: Tensor, sigma: Tensor, beam: Tensor) -> Tensor:
        limit = self._limit(polar.real, beam)
        return torch.complex(polar.real.clamp(-limit, limit), polar.imag)

    def _limit(self, modulus: Tensor, unit: Tensor | float) -> Tensor:
        if self.beam is None:
            return quantile(modulus.abs().flatten(1), _EMPTY).view(-1, *[1] * (modulus.ndim - 1))
        return modulus.new_tensor(self.beam) / unit
