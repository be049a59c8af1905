"""What the built-in priors share."""

import torch
from torch import Tensor, nn

from .._common import TensorLike, as_tensor, at_least_single, check_nonnegative, ratio
from ..ops import setting_like


class Prior(nn.Module):
    """Checks the arguments of `forward`, and tells the solver more than a plain module can."""

    # How a report names it.
    _name: str

    def forward(self, x: TensorLike, sigma: Tensor | float = 0.0) -> Tensor:
        """x (N, *signal_shape) under this prior, given the rms noise `sigma` (N,) of its entries."""
        x = at_least_single(as_tensor(x, "x"))
        if x.ndim < 2:
            raise ValueError(f"x has shape {tuple(x.shape)}, but a prior takes (N, *signal_shape). Try x[None].")
        check_nonnegative("sigma", sigma)
        sigma = setting_like(sigma, x)
        if sigma.numel() not in (1, len(x)):
            raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but it must be ({len(x)},): one for each sample.")
        self._check(tuple(x.shape[1:]), x.is_complex())
        return self._on_signal(x, sigma.reshape(-1, *[1] * (x.ndim - 1))) if x.numel() else x

    def _check(self, shape: tuple[int, ...], is_complex: bool) -> None:
        """Raise if it cannot act on such signals."""

    def _on_signal(self, x: Tensor, sigma: Tensor) -> Tensor:
        """sigma broadcasts with x."""
        raise NotImplementedError

    def _on_polar(self, polar: Tensor, sigma: Tensor, beam: Tensor) -> Tensor | None:
        """The same for x/beam in polar form, with sigma in units of `beam`. None if it needs x itself."""
        return None


class Constraint(Prior):
    """A projection onto the signals that are possible. It ignores sigma."""

    # Constraints act in this order, in which none undoes an earlier one.
    _rank: int
    # d log|x| / d phase, if it ties the modulus to the phase.
    _absorption_per_phase: float | None = None


def signal_axes(x: Tensor) -> tuple[int, ...]:
    return tuple(range(1, x.ndim))


def mean_direction(x: Tensor) -> Tensor:
    """The phase factor of each complex sample's mean, and 1 where that is zero."""
    mean = x.mean(signal_axes(x), keepdim=True)
    return torch.where(mean == 0, 1, mean).sgn()


def lit_level(modulus: Tensor) -> Tensor:
    """The mean modulus where there is light."""
    axes = signal_axes(modulus)
    return ratio(modulus.square().sum(axes, keepdim=True), modulus.abs().sum(axes, keepdim=True))
