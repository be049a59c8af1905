"""The objective F, its gradient and its proximal step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._rows import Rows
from .._tensors import inner, is_below, ratio, scaled, squared_modulus
from ..ops.huber import huber_slope
from ..ops.threshold import shrink
from .problem import Problem

# Added to |z|² before its root is taken, so that a dark field has a finite slope.
_DARK = 1e-24


def modulus(z: Tensor) -> Tensor:
    return squared_modulus(z).add_(_DARK).sqrt_()


def amplitudes(b: Tensor) -> Tensor:
    """√b, with negative readings taken as dark."""
    return b.clamp(min=_DARK).sqrt()


def target_of(problem: Problem, amplitude: bool | Tensor, background: Tensor | float = 0) -> Tensor:
    """What the model's readings are compared with."""
    shifted = problem.b - background
    if isinstance(amplitude, Tensor):
        return torch.where(amplitude, amplitudes(shifted), shifted)
    return amplitudes(shifted) if amplitude else shifted


@dataclass(frozen=True)
class Objective(Rows):
    """F(x) = (1/n) Σ w_i h_α(r_i) + λ Σ |x_j|^½, over the x that vanish outside `support`.

    Attributes:
        amplitude: Whether r is |Ax| − `target` or |Ax|² − `target`; a tensor if the samples differ.
        weights: w, each from 0 to 1, or None for all ones.
        lam: λ, or None for a smooth fit.
        support: 1.0 for each entry that may be non-zero, or None for all.
        centred: 1.0 for the samples that also fit a constant background, by removing the mean of r.
    """

    problem: Problem
    amplitude: bool | Tensor
    target: Tensor
    weights: Tensor | None
    alpha: Tensor
    lam: Tensor | None = None
    support: Tensor | None = None
    centred: Tensor | None = None

    def residual(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """r, and the factor that turns z into the gradient of r with respect to z."""
        factor: Tensor | float
        if self.amplitude is False:
            reading, factor = squared_modulus(z), 2.0
        else:
            reading = modulus(z)
            factor = reading.reciprocal()
        if isinstance(self.amplitude, Tensor):
            reading = torch.where(self.amplitude, reading, squared_modulus(z))
            factor = torch.where(self.amplitude, factor, 2.0)
        residual = reading - self.target
        return (residual if self.centred is None else residual - self.level(residual)), factor

    def misfit(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The first term of F at the field z, and n times its gradient with respect to z."""
        residual, factor = self.residual(z)
        slope = huber_slope(residual, self.alpha)
        pull = self.weighted(slope)
        # h_α(r) = h′(r)·(r − h′(r)/2) on both branches.
        value = inner(pull, residual.sub(slope, alpha=0.5)) / self.problem.count
        if self.centred is not None:
            pull = self.weighted(slope - self.level(slope))
        return value, z * (pull * factor)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), and the gradient of its first term on the support: one product with A and one with Aᴴ."""
        value, force = self.misfit(self.problem.forward(x))
        return (value if self.lam is None else value + self.penalty(x)), self.gradient(force)

    def gradient(self, force: Tensor) -> Tensor:
        share = self.problem.count.reciprocal()
        return scaled(self.problem.adjoint(force), share if self.support is None else share * self.support)

    def penalty(self, x: Tensor) -> Tensor:
        if self.lam is None:
            return self.problem.full(0)
        # Not two roots of |x|²: on a CPU the root of an exact zero is slow.
        power = squared_modulus(x)
        inverse = (power + _DARK).rsqrt_()
        return self.lam * inner(power * inverse, inverse.sqrt())

    def penalty_gradient(self, x: Tensor) -> Tensor:
        """The gradient of the second term at the non-zero entries, and zero at the others."""
        if self.lam is None:
            return torch.zeros_like(x)
        return x * (self.lam / 2 * torch.where(x == 0, 1, x).abs() ** -1.5)

    def step(self, x: Tensor, gradient: Tensor, size: Tensor) -> Tensor:
        """A gradient step of this size, then the proximal map of the penalty and the domain."""
        moved = self.problem.project(x - scaled(gradient, size))
        return moved if self.lam is None else shrink(moved, 2 * self.lam * size)

    def curvature(self) -> Tensor:
        """About the diagonal of the Hessian: the inverse of a natural step size."""
        if isinstance(self.amplitude, Tensor):
            return self.problem.power * torch.where(self.amplitude, 1.0, 4.0)
        return self.problem.power * (1 if self.amplitude else 4)

    def stationarity(self, x: Tensor, gradient: Tensor) -> Tensor:
        """How far a natural step along the full gradient would move the free entries, relative to ‖x‖."""
        if self.lam is not None:
            held = (x == 0) & (self.lam > 0)
            gradient = torch.where(held, 0, gradient + self.penalty_gradient(x))
        if self.problem.domain == "nonnegative":
            gradient = gradient - gradient.clamp(min=0) * (1 - is_below(-x, 0))
        # Each entry counts by how strongly it is measured.
        move = gradient * (self.problem.power.sqrt() / self.curvature())
        return ratio(inner(move, move), inner(x * self.problem.power, x)).sqrt()

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights

    def level(self, values: Tensor) -> Tensor | float:
        """The part of `values` that a fitted background takes up."""
        if self.centred is None:
            return 0.0
        kept = self.problem.count if self.weights is None else self.weights.sum(-1, keepdim=True).clamp(min=1)
        return self.weighted(values).sum(-1, keepdim=True) * (self.centred / kept)
