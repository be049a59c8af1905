"""What the network learns of the noise, beyond the robust weights."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from .loss import Amendment, Comparison

_FEATURES, _HIDDEN = 5, 12
# An offset for each hidden unit, and its two weights in the outputs.
CONTROLS = 3 * _HIDDEN
# In deviations: where a residual is half as large a feature as it can be.
_HALF_RESIDUAL = 3.0
# The most that the log of a weight changes, and the most deviations by which a reading moves.
_REACH = 2.5


class Likelihood(nn.Module):
    """A net of one reading at a time, which changes its weight and its value. Untrained, it changes nothing.

    So a zero can count as a bound where readings were clipped, as a count in dim light, or as a dead pixel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(2 * torch.randn(_HIDDEN, _FEATURES))
        # Each unit bends within the range of the features.
        self.bias = nn.Parameter(-(self.weight.detach() * torch.rand(_HIDDEN, _FEATURES) / 2).sum(1, keepdim=True))

    def forward(self, b: Tensor, fit: Comparison, controls: Tensor) -> Amendment:
        noise = fit.deviation.square()
        features = [
            softsign(fit.relative / _HALF_RESIDUAL),
            noise / (noise + fit.intensity),
            fit.intensity / (1 + fit.intensity),
            softsign(b / noise) - 1,
            b == 0,
        ]
        offsets, weights = controls.split([_HIDDEN, 2 * _HIDDEN], 1)
        inputs = torch.stack(features, 1).to(self.weight.dtype)
        hidden = torch.baddbmm(self.bias + offsets[..., None], self.weight.expand(inputs.shape[0], -1, -1), inputs)
        outputs = torch.tanh(torch.bmm(weights.unflatten(1, (2, _HIDDEN)) / _HIDDEN, hidden.relu_())) * _REACH
        log_factor, shift = outputs.to(noise.dtype).unbind(1)
        return Amendment(log_factor.exp(), shift * fit.deviation * fit.variance.sqrt())
