"""The detector's side of the fit: the robust loss, a gain for each pattern, and a background."""

import torch
from torch import Tensor

from .._common import ratio, squared_modulus
from ..ops import quantile

# The deviations at which a reading, or a whole pattern, has half its weight.
_HALF_WEIGHT = 4.0
# Residuals count up to this many deviations towards the loss and the next deviation.
_CLIP = 3.0
# A variance falls by no more than this in a pass, so that what converges slowly is not taken for outliers.
_SLOWEST_FALL = 0.5
# No pattern is set aside for a misfit under this share of the amplitude. On exact data they converge decades apart.
_TOLERATED_MISFIT = 0.03
# The typical pattern is a mean of so many, each pixel capped at this quantile of its readings.
_TYPICAL_SAMPLE, _TYPICAL_CAP = 64, 0.9
# With fewer patterns than this, a background for each pixel would fit the signal.
_PATTERNS_FOR_A_MAP = 16
# x answers to the same residual, so the gains and the background take half of their Newton step.
_SHARE = 0.5
# A pattern without light keeps a gain that can be divided by.
_LEAST_GAIN = 1e-6
# A background is idle if it accounts for under this share of the loss, or this share of the amplitude.
_IDLE, _UNSEEN = 0.05, 1e-4


class Readings:
    """Fits the amplitudes √b by √(gain |z|² + background). Patterns are rows, and are visited a few at a time.

    Attributes:
        gains: (J, 1).
        background: (1, pixels).
        fits_gains: Whether the gains are refined.
        raises_background: Whether the background may rise. It may always fall.
        variance: That of the residual, where there is light.
    """

    def __init__(self, amplitude: Tensor, valid: Tensor | None, gains: Tensor, background: Tensor) -> None:
        self.amplitude, self.valid = amplitude, valid
        self.gains, self.background = gains.clone(), background.clone()
        self.fits_gains = self.raises_background = False
        self.variance = self._typical_brightness = self._background_effect = 0.0
        self._eps = torch.finfo(amplitude.dtype).eps
        self._variance, self._brightness, self._light, self._losses = gains.new_zeros(4, len(amplitude), 1)
        self._trust = torch.ones_like(gains)
        self._slope, self._curvature = background.new_zeros(2, *background.shape)
        self._visited = False

    def __len__(self) -> int:
        return len(self.amplitude)

    def take(self, rows: Tensor) -> "Readings":
        """A new fit of these patterns."""
        valid = None if self.valid is None else self.valid[rows]
        return Readings(self.amplitude[rows], valid, self.gains[rows], self.background)

    def typical(self) -> Tensor:
        """The mean pattern, without zingers. It is zero at a pixel that is never valid."""
        stride = max(1, len(self) // _TYPICAL_SAMPLE)
        sample = self.amplitude[::stride].square() / self.gains[::stride]
        capped = sample.minimum(quantile(sample.T, _TYPICAL_CAP).T).mean(0)
        return capped if self.valid is None else ratio(capped, self.valid[::stride].mean(0))

    def force(self, z: Tensor, rows: Tensor) -> Tensor:
        """The change of the fields z of these patterns that the readings ask for. It takes the memory of z."""
        gains, tiny = self.gains[rows], self._eps**2
        light = squared_modulus(z).mul_(gains)
        intensity = light + (self.background + tiny)
        inverse = intensity.rsqrt()
        model = intensity * inverse
        residual = self.amplitude.index_select(0, rows).sub_(model)
        valid = None if self.valid is None else self.valid.index_select(0, rows)
        if valid is not None:
            residual.mul_(valid)
            model.mul_(valid)
        weight = self._weigh(residual, model, intensity, rows)
        weight = weight if valid is None else weight.mul_(valid)
        pull = residual.mul_(weight).mul_(inverse)
        stiffness = weight.mul_(inverse).mul_(inverse)
        self._slope += pull.sum(0)
        self._curvature += stiffness.sum(0)
        if self.fits_gains:
            change = ratio(_total(pull * light), _total(stiffness.mul_(light).mul_(light)))
            self.gains[rows] = gains * change.mul_(2 * _SHARE).clamp_(-1, 1).exp_()
        # The models' steps are safe for gains up to 1.
        return z.mul_(pull.mul_(gains.clamp(max=1)))

    def without_background(self, z: Tensor, rows: Tensor) -> Tensor:
        """Intensities that the fields z alone miss as the whole model misses b. Subtraction would magnify dim noise."""
        light = squared_modulus(z).mul_(self.gains[rows])
        residual = self.amplitude[rows] - (light + self.background).sqrt_()
        return residual.add_(light.sqrt_()).clamp_(min=0).square_()

    def end_pass(self) -> float:
        """Take the steps that need all patterns, and return the mean clipped square of the residual."""
        self._visited = True
        pool = (lambda v: v) if self.raises_background and len(self) >= _PATTERNS_FOR_A_MAP else _total
        step = 2 * _SHARE * ratio(pool(self._slope), pool(self._curvature))
        self.background += step if self.raises_background else step.clamp(max=0)
        self._background_effect = float((self._curvature * self.background.square()).sum()) / 4 / self.amplitude.numel()
        self._slope.zero_()
        self._curvature.zero_()
        self.constrain()
        loss = float((self._losses * self._trust).sum()) / self.amplitude.numel()
        self._weigh_patterns()
        return loss

    def pull_back(self, share: float) -> None:
        """Towards gains that are all alike."""
        if self.fits_gains:
            self.gains.lerp_(self.gains.mean(), share)

    def drop_idle_background(self, loss: float) -> None:
        """Do without a background that hardly changes the fit."""
        if self._background_effect < max(_IDLE * loss, _UNSEEN**2 * self._typical_brightness):
            self.background.zero_()
            self.raises_background = False

    def constrain(self) -> None:
        self.background.clamp_(min=0)
        self.gains.clamp_(min=_LEAST_GAIN)

    def _weigh(self, residual: Tensor, model: Tensor, intensity: Tensor, rows: Tensor) -> Tensor:
        """Weights from each pattern's own deviation, taken where the model has light. It overwrites `intensity`."""
        tiny = self._eps**2
        light = _total(model).clamp_(min=tiny)
        brightness = _total(model * intensity).div_(light).clamp_(min=tiny)
        # An error of the model grows with the amplitude, so the brightest readings are allowed more.
        allowance = intensity.div_(brightness).clamp_(min=1)
        squares = residual.square().div_(allowance)
        # Nor do they count for more, or one zinger among them would pass for the noise.
        shares = model.clamp_(max=brightness.sqrt())
        total = _total(shares).clamp_(min=tiny)
        # At first the mean size of the residual stands for its deviation: zingers move that little.
        variance = self._variance[rows] if self._visited else 2 * (_total(shares * squares.sqrt()) / total).square()
        clipped = squares.clamp(max=_CLIP**2 * variance)
        self._losses[rows] = _total(allowance.mul_(clipped))
        variance = (_total(clipped.mul_(shares)) / total).maximum(_SLOWEST_FALL * variance)
        variance = variance.maximum(tiny * (1 + brightness))
        self._variance[rows], self._brightness[rows], self._light[rows] = variance, brightness, light
        return _redescending(squares.div_(_HALF_WEIGHT**2 * variance)).mul_(self._trust[rows])

    def _weigh_patterns(self) -> None:
        """The rule of `_weigh` once more, for whole patterns: a closed shutter, or a frame from elsewhere."""
        shares = self._light * self._brightness.sqrt() * self._trust
        shares /= shares.sum()
        brightness = (shares * self._brightness).sum()
        allowance = (self._brightness / brightness).clamp(min=1)
        self.variance = float((shares * self._variance.sqrt()).sum().square())
        self._typical_brightness = float(brightness)
        variance = max(self.variance, _TOLERATED_MISFIT**2 * self._typical_brightness)
        self._trust = _redescending(self._variance / (_HALF_WEIGHT**2 * allowance * variance))


def _redescending(squares: Tensor) -> Tensor:
    """1 / (1 + u⁴), in the memory of u²."""
    return squares.square_().add_(1).reciprocal_()


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)
