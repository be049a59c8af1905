"""The measurements that the network is trained on. All randomness here is torch's global state."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..operators import Operator
from ..simulate import measure

DEFAULT_NOISE = {"none": 0.05, "type1": 0.1, "type2": 0.08, "type3": 0.15, "gaussian": 0.17, "shot": 0.45}
LEVELS = {
    "none": (1.0, 1.0),
    "type1": (0.03, 0.3),
    "type2": (0.03, 0.2),
    "type3": (0.1, 0.3),
    "gaussian": (0.03, 0.2),
    "shot": (5.0, 110.0),
}


def corrupt(x: Tensor, op: Operator, noise: Mapping[str, float], faults: float) -> Tensor:
    """Measure one image under a random noise model, and with probability `faults` a faulty detector."""
    model = list(noise)[weighted_choice(list(noise.values()))]
    level = _log_uniform(*LEVELS[model])
    clean = op.intensity(x)
    mean = clean.mean()
    if model == "shot":
        # Its levels are meant for unit masks and images in [0, 1]. Beyond the cap, nothing is left of a dim crop.
        gain = float(op._column_power().sum().sqrt())
        level = min(level * gain, 255 * 12 * float(mean.sqrt()))
    b = measure(x, op, model, level)
    if torch.rand(()) >= faults:
        return b
    hit = torch.rand(b.shape) < _log_uniform(0.02, 0.08)
    match weighted_choice([0.65, 0.25, 0.1]):
        case 0:
            return b + hit * torch.rand(b.shape) * mean * _log_uniform(4, 25)
        case 1:
            return b.masked_fill(hit, 0)
        case _:
            return torch.where(hit, mean * _log_uniform(1e2, 1e6), b)


def weighted_choice(weights: list[float]) -> int:
    return int(torch.multinomial(torch.tensor(weights, dtype=torch.float64), 1))


def _log_uniform(low: float, high: float) -> float:
    return low * math.exp(float(torch.rand(())) * math.log(high / low))
