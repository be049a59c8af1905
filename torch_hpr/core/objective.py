"""The objective F, its gradient and its proximal step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import Rows, inner, is_below, ratio, scaled, squared_modulus
from ..ops import huber_slope, shrinkage
from .problem import Problem

# Added to |z|² before its root is taken, so that a dark field has a finite slope.
_DARK = 1e-24


def modulus(z: Tensor) -> Tensor:
    return squared_modulus(z).add_(_DARK).sqrt_()


def amplitude_residual(z: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """1/|z| and |z| − target, in few passes over memory. Not differentiable."""
    power = squared_modulus(z).add_(_DARK)
    inverse = power.rsqrt()
    return inverse, power.mul_(inverse).sub_(target)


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
        del residual
        if self.centred is not None:
            pull = self.weighted(slope - self.level(slope))
        del slope
        pull = pull * factor
        return value, z * pull

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first term of F, and its gradient on the support: one product with A and one with Aᴴ."""
        value, force = self.misfit(self.problem.forward(x))
        return value, self.gradient(force)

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
        power = squared_modulus(x)
        inverse = (power + is_below(power, _DARK)).rsqrt()
        return x * (self.lam / 2 * inverse / inverse.rsqrt())

    def step(self, x: Tensor, gradient: Tensor, size: Tensor) -> tuple[Tensor, Tensor | float]:
        """A gradient step of this size, then the proximal map of the penalty and the domain. Also the penalty there."""
        moved = self.problem.project(scaled(gradient, -size).add_(x))
        if self.lam is None:
            return moved, 0.0
        factor, root = shrinkage(moved, 2 * self.lam * size)
        return moved * factor, self.lam * inner(root, (factor + _DARK).rsqrt_().mul_(factor))

    def curvature(self) -> Tensor:
        """About the diagonal of the Hessian: the inverse of a natural step size."""
        if isinstance(self.amplitude, Tensor):
            return self.problem.power * torch.where(self.amplitude, 1.0, 4.0)
        return self.problem.power * (1 if self.amplitude else 4)

    def stationarity(self, x: Tensor, gradient: Tensor) -> Tensor:
        """How far a natural step along the full gradient would move the free entries, relative to ‖x‖."""
        if self.lam is not None:
            held = is_below(squared_modulus(x), _DARK) * self.lam.sign()
            gradient = (gradient + self.penalty_gradient(x)) * (1 - held)
        if self.problem.domain == "nonnegative":
            gradient = gradient - gradient.clamp(min=0) * (1 - is_below(-x, 0))
        # Each entry counts by how strongly it is measured.
        move = scaled(gradient, self.problem.power.sqrt() / self.curvature())
        return ratio(inner(move, move), inner(scaled(x, self.problem.power), x)).sqrt()

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights

    def level(self, values: Tensor) -> Tensor | float:
        """The part of `values` that a fitted background takes up."""
        if self.centred is None:
            return 0.0
        kept = self.problem.count if self.weights is None else self.weights.sum(-1, keepdim=True).clamp(min=1)
        return self.weighted(values).sum(-1, keepdim=True) * (self.centred / kept)
