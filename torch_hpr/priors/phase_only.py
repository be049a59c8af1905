"""A transparent specimen."""

import torch
from torch import Tensor

from .base import Constraint, lit_level


class PhaseOnly(Constraint):
    """|x| is a constant, which is found: the specimen absorbs nothing, as a living cell hardly does.

    Raises:
        TypeError: When it is called on a real x.

    Example:
        >>> PhaseOnly()(torch.tensor([[0.9, 1.1j]])).abs()
        tensor([[1.0100, 1.0100]])
    """

    _name, _rank, _absorption_per_phase = "phase only", 1, 0.0

    def _check(self, shape: tuple[int, ...], is_complex: bool) -> None:
        if not is_complex:
            raise TypeError("PhaseOnly needs a complex x. Choose the complex domain.")

    def _on_signal(self, x: Tensor, sigma: Tensor) -> Tensor:
        return torch.where(x == 0, 1, x).sgn() * lit_level(x.abs())

    def _on_polar(self, polar: Tensor, sigma: Tensor, beam: Tensor) -> Tensor:
        return torch.complex(lit_level(polar.real).expand(polar.shape), polar.imag)
