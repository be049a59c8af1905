"""What the network learns of the noise, beyond the robust weights."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ..data import Problem
from .loss import Amendment, Comparison

_HIDDEN = 12
_OUTPUTS = len(Amendment._fields)
# An offset for each hidden unit, and its weights in the outputs.
CONTROLS = (1 + _OUTPUTS) * _HIDDEN
# Each feature is v / (|v| + h), for a value v. h is a constant plus a share of the noise's variance.
_HALVES = {
    "residual, in deviations": (3.0, 0.0),
    "intensity against the noise": (0.0, 1.0),
    "intensity": (1.0, 0.0),
    "reading against the noise": (0.0, 1.0),
    "sign of the reading": (1e-20, 0.0),
}
# Two more are the mean of the first and of its size, over a square of this side on the detector.
_AROUND = 3
# The most that the log of a weight or a width changes, and the most deviations by which a reading moves.
_REACH = 2.5
# On the output's weights, which would else change the loss faster than the other parameters can follow.
_PACE = 0.15


class Likelihood(nn.Module):
    """A net of one reading at a time, which changes its weight and its value. Untrained, it changes nothing.

    So a zero can count as a bound where readings were clipped, as a count in dim light, or as a dead pixel. And
    a residual that its neighbours share can count as a part of x that is not yet fitted, and not as an outlier.
    """

    halves: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(2 * torch.randn(_HIDDEN, len(_HALVES) + 2))
        # Each unit bends within the range of the features.
        self.bias = nn.Parameter(-(self.weight.detach() * torch.rand_like(self.weight)).sum(1, keepdim=True))
        self.register_buffer("halves", torch.tensor([*_HALVES.values()]).T[..., None].contiguous(), persistent=False)

    def forward(self, problem: Problem, fit: Comparison, controls: Tensor) -> Amendment:
        b, frame = problem.b, (1, *problem.op.measurement_shape)[-2:]
        values = torch.stack([fit.relative, fit.intensity, fit.intensity, b, b], 1).to(self.weight.dtype)
        halves = torch.addcmul(self.halves[0], self.halves[1], fit.deviation[..., None].square().to(values.dtype))
        offsets, weights = controls[..., None].split([_HIDDEN, _OUTPUTS * _HIDDEN], 1)
        features = values / (values.abs() + halves)
        residual = problem.masked(features[:, 0])
        around = avg_pool2d(
            torch.cat([residual, residual.abs()], 1).unflatten(1, (-1, *frame)), _AROUND, 1, _AROUND // 2
        )
        features = torch.cat([features, around.flatten(1).unflatten(1, (2, -1)).to(features.dtype)], 1)
        hidden = torch.baddbmm(self.bias + offsets, self.weight.expand(b.shape[0], -1, -1), features).relu_()
        outputs = torch.baddbmm(
            self.bias[0], weights.reshape(-1, _OUTPUTS, _HIDDEN), hidden, beta=0, alpha=_PACE
        ).tanh()
        factor, widening = (math.exp(_REACH) ** outputs[:, 1:]).to(b.dtype).unbind(1)
        return Amendment(factor, widening, outputs[:, 0].to(b.dtype) * fit.variance.sqrt() * (_REACH * fit.deviation))
