"""A specimen of one material, whose thickness sets both its absorption and its phase."""

import math
from numbers import Real

import torch
from torch import Tensor

from .base import Constraint, lit_level, signal_axes
from .polar import from_polar, to_polar

# A modulus counts as at least this share of the beam's, so that its logarithm is finite.
_DARKEST = 1e-3


class OneMaterial(Constraint):
    """The phase of x is δ/β times log|x|, up to a constant, for a refractive index 1 − δ + iβ, as Paganin assumes.

    Args:
        delta_over_beta: δ/β. It is positive for X-rays, negative for light in a denser medium, and 0 for no phase.

    Raises:
        ValueError: If δ/β is not finite.
        TypeError: When it is called on a real x.

    Example:
        >>> thickness = torch.linspace(0, 0.1, 50)[None]
        >>> x = torch.exp(-thickness * (1 + 80j))
        >>> bool((OneMaterial(80)(x) - x).abs().max() < 1e-4)
        True
    """

    delta_over_beta: float

    _name, _rank = "one material", 1

    def __init__(self, delta_over_beta: float) -> None:
        super().__init__()
        if not isinstance(delta_over_beta, Real) or not math.isfinite(delta_over_beta):
            raise ValueError(f"delta_over_beta must be a finite number, not {delta_over_beta!r}. Or use PhaseOnly.")
        self.delta_over_beta = float(delta_over_beta)
        self._absorption_per_phase = 1 / self.delta_over_beta if self.delta_over_beta else math.inf

    def extra_repr(self) -> str:
        return f"delta_over_beta={self.delta_over_beta:g}"

    def _check(self, shape: tuple[int, ...], is_complex: bool) -> None:
        if not is_complex:
            raise TypeError("OneMaterial needs a complex x. Choose the complex domain.")

    def _on_signal(self, x: Tensor, sigma: Tensor) -> Tensor:
        return from_polar(self._on_polar(to_polar(x), sigma, sigma))

    def _on_polar(self, polar: Tensor, sigma: Tensor, beam: Tensor) -> Tensor:
        """The nearest point of the line, in log x. Dark entries have little say in where the line lies."""
        least = (_DARKEST * lit_level(polar.real)).clamp(min=torch.finfo(polar.dtype).tiny)
        modulus, axes = polar.real.maximum(least), signal_axes(polar)
        logarithm, weights = torch.complex(modulus.log(), polar.imag), modulus / modulus.sum(axes, keepdim=True)
        centre = (logarithm * weights).sum(axes, keepdim=True)
        direction = complex(1, self.delta_over_beta) / math.hypot(1, self.delta_over_beta)
        logarithm = centre + ((logarithm - centre) * direction.conjugate()).real * direction
        return torch.complex(logarithm.real.exp(), logarithm.imag)
