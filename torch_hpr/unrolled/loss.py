"""The data's side of a layer: which readings to believe, and the gradient of their loss."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import squared_modulus
from ..ops import robust_deviation
from .scene import QUIETEST, Scene
from .settings import Settings

# Added to the curvature, which vanishes with the model's light.
_LEAST_CURVATURE = 0.02
# The curvature is a mean of this power. The plain mean lets the steps diverge where a few readings hold all the light.
_POWER = 4
# Where the model outshines a reading, its weight is its curvature. More than this makes the steps overshoot and grow.
_STEEPEST = 1.5
# In deviations. The square of a residual beyond this could overflow.
_FARTHEST = 1e6
# In units of the mean intensity: how far a reading may lie above twice the model and still add to its own variance.
_PLAUSIBLE = 4
# In deviations: what keeps the logarithm of a residual finite. The factor makes up for that, so that the geometric
# mean grows with the residual as the median does.
_OFFSET, _MAKE_UP = 0.1, 1.3
# Negative readings tell of shot noise only up to this size, and only if they are more than this share.
_MOST_NEGATIVE, _STRAY = 50, 0.01
# Keeps a quotient finite where there is nothing to divide.
_TINY = 1e-12


@dataclass(frozen=True)
class Comparison:
    """How a field fits the readings.

    Attributes:
        target: The intensities to be fitted.
        dark_variance: What each reading's variance would be where the model is dark, in the units of |z|².
        relative: The residual in units of its own spread.
    """

    target: Tensor
    intensity: Tensor
    residual: Tensor
    dark_variance: Tensor
    variance: Tensor
    relative: Tensor
    deviation: Tensor


class Amendment(NamedTuple):
    """For each reading: factors on its weight and on the widths of the robust loss, and what is added to it."""

    factor: Tensor
    widening: Tensor
    shift: Tensor


class FoldedReadings:
    def __init__(self, scene: Scene) -> None:
        self.problem, self.lit = scene.problem, scene.lit
        b = scene.problem.b
        self._positive = b.relu()
        # As tensors, because an operation with a number in their place would be two.
        self.one, self._plausible, self.least_curvature, self.steepest = (
            b.new_full((), value) for value in (1, _PLAUSIBLE, _LEAST_CURVATURE, _STEEPEST)
        )
        negative = (-b.detach()).clamp(0, _MOST_NEGATIVE)
        # For speckle of mean 1 under noise of variance s²|z|², the negative readings have a mean size θ with
        # s² = 2θ(θ + 1).
        size = negative.sum(-1, keepdim=True) / (negative.sign().sum(-1, keepdim=True) + _STRAY * scene.problem.count)
        self._half_variance, self._inverse_odds = size * (size + 1) + _TINY, 1 / (size.square() + _TINY)

    def fit(self, z: Tensor, background: Tensor, settings: Settings) -> Comparison:
        intensity, target = squared_modulus(z), self._folded(settings) - background
        residual = intensity - target
        # Outliers count here only up to a limit, or they would shrink their own residual.
        plausible = self._positive.minimum(torch.add(self._plausible, intensity, alpha=2))
        dark_variance = torch.addcmul(settings.floor, plausible, settings.share_of_b)
        variance = dark_variance + intensity
        standard = residual * (variance * torch.addcmul(self.one, intensity, settings.tolerance)).rsqrt()
        deviation = _deviation(self.lit.pick(standard))
        relative = (standard / deviation).clamp(-_FARTHEST, _FARTHEST)
        return Comparison(target, intensity, residual, dark_variance, variance, relative, deviation)

    def _folded(self, settings: Settings) -> Tensor:
        """The readings, moved towards their most likely intensities under shot noise as far as negative ones suggest.

        Noise of variance s²|z|² that outweighs the signal still tells |z| by its size, whatever its sign.
        """
        b, half_variance = self.problem.b, settings.shot * self._half_variance
        likeliest = torch.hypot(b, half_variance) - half_variance
        return b.lerp(likeliest, settings.fold / (settings.fold + self._inverse_odds))


class Loss:
    """The Huber loss with outliers weighed down. Its weights are those of one fit, and hold for a layer's steps.

    They are scaled to a curvature of about 1 where it is high, so the gradient is about the amplitude's misfit.

    Attributes:
        precisions: The weight of each squared residual at that fit.
        slope: The gradient in z there, divided by z.
        offset: The mean residual.
    """

    def __init__(
        self, readings: FoldedReadings, fit: Comparison, settings: Settings, amendment: Amendment | None = None
    ) -> None:
        relative = fit.relative if amendment is None else fit.relative / amendment.widening
        excess = relative / torch.where(relative < 0, settings.too_high, settings.too_low)
        huber = settings.alpha / relative.abs().maximum(settings.alpha)
        weights = readings.problem.masked(huber / torch.addcmul(readings.one, excess, excess))
        lit = readings.lit.pick(weights * fit.intensity / fit.variance)
        curvature = torch.linalg.vector_norm(lit, _POWER, -1, keepdim=True)
        weights = weights / torch.add(readings.least_curvature, curvature, alpha=2 * lit.shape[1] ** (-1 / _POWER))
        weights = weights.minimum(torch.add(readings.steepest, settings.floor, alpha=_STEEPEST))
        target, residual = fit.target, fit.residual
        if amendment is not None:
            weights, target, residual = weights * amendment.factor, target + amendment.shift, residual - amendment.shift
        self.precisions = weights / fit.variance
        self.slope = self.precisions * residual
        self.offset = self.slope.sum(-1, keepdim=True) / (self.precisions.sum(-1, keepdim=True) + _TINY)
        # At any z the slope is weights·(|z|² − target)/(dark_variance + |z|²). Partial fractions take fewer operations.
        self._dark_variance, self._weights = fit.dark_variance, weights
        self._residue = weights * (target + fit.dark_variance)

    def slope_at(self, z: Tensor) -> Tensor:
        variance = self._dark_variance
        for part in torch.view_as_real(z).unbind(-1) if z.is_complex() else [z]:
            variance = torch.addcmul(variance, part, part)
        return torch.addcdiv(self._weights, self._residue, variance, value=-1)


def _deviation(picked: Tensor) -> Tensor:
    """The robust deviation, with the gradient of a geometric mean: a median's own rests on a single reading.

    It must have one. If the scales are detached, training pushes settings that only rescale, and diverges.
    """
    deviation = robust_deviation(picked.detach()).clamp(min=QUIETEST)
    if not picked.requires_grad:
        return deviation
    logarithm = torch.add(picked.abs(), deviation, alpha=_OFFSET).log().mean(-1, keepdim=True)
    return torch.addcmul(deviation, deviation, logarithm - logarithm.detach(), value=_MAKE_UP)
