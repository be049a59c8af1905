"""The detector's side of a fit in passes: robust weights, a gain for each pattern, and a background."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import ratio
from ..ops import quantile
from .field import intensity
from .patterns import Patterns
from .weights import HALF_WEIGHT, inverse_weight_

# The power of the robust weights. It is high, so that the misfit of a rough set-up keeps its weight and zingers do not.
_POWER = 4
# Residuals count up to this many deviations towards the loss and the next deviation.
_CLIP = 3.0
# A variance falls to no less than this share in a pass, so that what converges slowly is not taken for outliers.
_SLOWEST_FALL = 0.5
# No pattern is set aside for a misfit under this share of the amplitude. On exact data they converge decades apart.
_TOLERATED_MISFIT = 0.03
# The typical pattern is a mean of about so many, spread over the scan.
_TYPICAL_SAMPLE = 64
# Each of its pixels is capped at this quantile of its readings, which takes out zingers.
_TYPICAL_CAP = 0.9
# With fewer patterns than this, a background for each pixel would fit the signal.
_PATTERNS_FOR_A_MAP = 16
# x answers to the same residual, so the gains and the background take this share of their Newton step.
_SHARE = 0.5
# A pattern without light keeps a gain that can be divided by.
_LEAST_GAIN = 1e-6
# A background is idle if it accounts for under this share of the loss.
_IDLE = 0.05
# Or, on exact data, for under this share of the amplitude.
_UNSEEN = 1e-4


class TypicalPattern(NamedTuple):
    """The mean intensity of each pixel, without zingers, and whether the pixel was ever valid. If not, it is zero."""

    intensity: Tensor
    seen: Tensor


class DetectorFit:
    """Fits the amplitudes √b by m = √(gain |z|² + background). Patterns are rows, and are visited a few at a time.

    Whatever depends on all patterns is summed during a pass, and acted on in :meth:`end_pass`.

    Attributes:
        gains: (J, 1).
        background: (1, pixels).
        fits_gains: Whether the gains are refined.
        raises_background: Whether the background may rise. It may always fall.
        variance: That of the residual, where there is light.
    """

    def __init__(self, patterns: Patterns, gains: Tensor, background: Tensor) -> None:
        self.patterns, self.gains, self.background = patterns, gains.clone(), background.clone()
        self.fits_gains = self.raises_background = False
        self.variance = self._typical_brightness = self._background_effect = 0.0
        self._tiny = torch.finfo(gains.dtype).eps ** 2
        self._variance, self._brightness, self._light, self._losses = gains.new_zeros(4, patterns.count, 1)
        self._trust = torch.ones_like(gains)
        self._gradient, self._curvature = background.new_zeros(2, *background.shape)
        self._visited = False

    def __len__(self) -> int:
        """The number of readings."""
        return self.patterns.count * self.patterns.size

    @property
    def relative_deviation(self) -> float:
        """That of the residual in the last pass, as a share of a typical amplitude."""
        return (self.variance / (self._typical_brightness + self._tiny)) ** 0.5

    def take(self, rows: Tensor) -> "DetectorFit":
        """A new fit of these patterns."""
        return DetectorFit(self.patterns.take(rows), self.gains[rows], self.background)

    def anew(self) -> "DetectorFit":
        """A new fit of the same patterns."""
        return DetectorFit(self.patterns, self.gains, self.background)

    def typical(self) -> TypicalPattern:
        sample, valid = self._sample()
        capped = sample.mean(0)
        share = torch.ones_like(capped) if valid is None else valid.mean(0)
        return TypicalPattern(ratio(capped, share), share > 0)

    def variation(self) -> float:
        """The mean square by which the amplitudes differ from pattern to pattern."""
        sample, valid = self._sample()
        sample, valid = sample.sqrt_(), torch.ones_like(sample) if valid is None else valid
        return float(((sample - ratio(sample.sum(0), valid.sum(0))) * valid).square().mean())

    def light(self) -> tuple[Tensor, Tensor]:
        """(J,): the squared mean amplitude of each pattern over its gain, and whether it has a valid reading."""
        sums = []
        for rows in torch.arange(self.patterns.count, device=self.gains.device).split(_TYPICAL_SAMPLE):
            amplitudes, valid = self.patterns.read(rows)
            sums.append(
                torch.stack(
                    [amplitudes.mean(1), (torch.ones_like(amplitudes[:, :1]) if valid is None else valid).mean(1)]
                )
            )
        mean, share = torch.cat(sums, 1)
        return ratio(mean, share).square() / self.gains[:, 0], share > 0

    @property
    def precisions(self) -> Tensor:
        """(J, 1): one over the variance of each pattern's residual. It is zero for one that is set aside.

        One that is worse than the typical pattern may only be out of place, so it counts as that.
        """
        return ratio(self._trust * (self._light > 2 * self._tiny), self._variance.clamp(max=self.variance))

    @property
    def brightness(self) -> Tensor:
        """(J, 1): the intensity of each pattern's model, where it has light."""
        return self._brightness

    def mean_errors(self, z: Tensor, rows: Tensor) -> Tensor:
        """The mean size of each of these patterns' residuals, which zingers add to but do not sway."""
        residual, valid = self.patterns.read(rows)
        residual.sub_(intensity(z).mul_(self.gains[rows]).add_(self.background).sqrt_()).abs_()
        return (residual if valid is None else residual.mul_(valid)).mean(1)

    def descent(self, z: Tensor, rows: Tensor) -> Tensor:
        """d = w (√b / m − 1) z: the change of the fields that the readings ask for, in the memory of z.

        The gains of these patterns take their step here.
        """
        gains = self.gains[rows]
        light = intensity(z).mul_(gains)
        predicted = light + (self.background + self._tiny)
        inverse = predicted.rsqrt()
        model = predicted * inverse
        residual, valid = self.patterns.read(rows)
        residual.sub_(model)
        if valid is not None:
            residual.mul_(valid)
            model.mul_(valid)
        # w / m. The gradient and the curvature in the predicted intensity are w r / 2m and w / 4m².
        weight = torch.div(inverse, self._inverse_weights(residual, model, predicted, rows), out=model)
        weight = weight if valid is None else weight.mul_(valid)
        trust = self._trust[rows]
        gradient, curvature = residual.mul_(weight), weight.mul_(inverse)
        self._gradient.addmm_(trust.T, gradient)
        self._curvature.addmm_(trust.T, curvature)
        if self.fits_gains:
            change = ratio(_dot(gradient, light), _dot(curvature.mul_(light), light))
            self.gains[rows] = gains * change.mul_(2 * _SHARE).clamp_(-1, 1).exp_()
        # The models' steps are safe for gains up to 1.
        return z.mul_(gradient.mul_(trust * gains.clamp(max=1)))

    def end_pass(self) -> float:
        """Take the steps that need all patterns, and return the mean clipped square of the residual."""
        self._visited = True
        is_map = self.raises_background and self.patterns.count >= _PATTERNS_FOR_A_MAP
        pool = (lambda v: v) if is_map else _total
        step = 2 * _SHARE * ratio(pool(self._gradient), pool(self._curvature))
        self.background += step if self.raises_background else step.clamp(max=0)
        effect = (self._curvature * self.background.square()).sum() / 4 / len(self)
        self._gradient.zero_()
        self._curvature.zero_()
        self.constrain()
        loss = (self._losses * self._trust).sum() / len(self)
        # One wait on the device serves all four.
        figures = torch.stack([loss, effect, *self._weigh_patterns()]).tolist()
        self._background_effect, self.variance, self._typical_brightness = figures[1:]
        return figures[0]

    def level_gains(self, share: float) -> None:
        """Move them by this share towards their mean."""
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

    def _sample(self) -> tuple[Tensor, Tensor | None]:
        """The intensities of some patterns, without zingers or gains, and where they are valid."""
        count = self.patterns.count
        rows = torch.arange(0, count, max(1, count // _TYPICAL_SAMPLE), device=self.gains.device)
        amplitudes, valid = self.patterns.read(rows)
        sample = amplitudes.square_().div_(self.gains[rows])
        return sample.clamp_(max=quantile(sample.T, _TYPICAL_CAP).T), valid

    def _inverse_weights(self, residual: Tensor, model: Tensor, predicted: Tensor, rows: Tensor) -> Tensor:
        """From each pattern's own deviation, taken where the model has light. It overwrites `model` and `predicted`."""
        light = _total(model).clamp_(min=self._tiny)
        brightness = _dot(model, predicted).div_(light).clamp_(min=self._tiny)
        # An error of the model grows with the amplitude, so the brightest readings are allowed more.
        allowance = predicted.mul_(brightness.reciprocal()).clamp_(min=1)
        squares = residual.square().div_(allowance)
        # Nor do they count for more, or one zinger among them would pass for the noise.
        shares = torch.minimum(model, brightness.sqrt(), out=model)
        total = _total(shares).clamp_(min=self._tiny)
        # At first the mean size of the residual stands for its deviation: zingers move that little.
        variance = self._variance[rows] if self._visited else 2 * (_dot(shares, squares.sqrt()) / total).square()
        clipped = squares.minimum(_CLIP**2 * variance)
        self._losses[rows] = _dot(allowance, clipped)
        variance = (_dot(clipped, shares) / total).maximum(_SLOWEST_FALL * variance)
        variance = variance.maximum(self._tiny * (1 + brightness))
        self._variance[rows], self._brightness[rows], self._light[rows] = variance, brightness, light
        return inverse_weight_(squares.mul_((HALF_WEIGHT**2 * variance).reciprocal()), _POWER)

    def _weigh_patterns(self) -> tuple[Tensor, Tensor]:
        """The same weights for whole patterns, against a closed shutter or a frame from elsewhere.

        It returns the variance and the brightness of a typical pattern.
        """
        shares = self._light * self._brightness.sqrt() * self._trust
        shares /= shares.sum()
        brightness, variance = (shares * self._brightness).sum(), (shares * self._variance.sqrt()).sum().square()
        allowance = (self._brightness / brightness).clamp(min=1)
        tolerated = HALF_WEIGHT**2 * allowance * variance.maximum(_TOLERATED_MISFIT**2 * brightness)
        self._trust = inverse_weight_(self._variance / tolerated, _POWER).reciprocal_()
        return variance, brightness


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return _total(first * second)
