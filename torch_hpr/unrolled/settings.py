"""What a layer learns. Each value is learned as a logarithm."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Settings(NamedTuple):
    """The settings of a layer, each (B or 1, 1). The last five shape the residual of the layer after it."""

    # The noise that the prior is told of, in units of what a step of 1 brings in, and the threshold in units of that.
    noise: Tensor
    threshold: Tensor
    # In deviations of the residual: the Huber width, and where readings above and below the model have half weight.
    alpha: Tensor
    too_high: Tensor
    too_low: Tensor
    # The share of the mean residual that goes to the background.
    background: Tensor
    # The smooth turn of the phase: the share that is taken, what is added to its curvature (in units of that of a
    # move which the readings show in full), and the power of 1/|f|² that makes it smooth.
    turn: Tensor
    damping: Tensor
    smoothness: Tensor
    # A reading's variance is taken to grow like floor + |z|² + share_of_b·b.
    # So it is fitted like an amplitude at a low floor, and like an intensity at a high one.
    floor: Tensor
    share_of_b: Tensor
    # Under heavy shot noise: how soon to use the modulus of the readings, and a factor on that noise's variance.
    fold: Tensor
    shot: Tensor
    # How much more a bright reading may be off before it is an outlier. What is not yet fitted shows most in those.
    tolerance: Tensor


class Stride(NamedTuple):
    """The settings of one of a layer's steps. The last two place the step after it."""

    # In units of the inverse of the curvature.
    step: Tensor
    momentum: Tensor
    # How far along its last move the signal is measured.
    lookahead: Tensor
    # The share of the last misfit that is taken off the field: message passing's Onsager term, and ADMM's dual
    # variable. With step, lookahead and recoil at 1 and no momentum, the steps would be those of ADMM.
    recoil: Tensor


# The value that makes an untrained network a solver, and the most that keeps a trained one stable.
_LAYER = {
    "noise": (1.7, 10.0),
    "threshold": (0.05, 1e2),
    "alpha": (3.0, 1e3),
    "too_high": (3.5, 1e3),
    "too_low": (8.0, 1e3),
    "background": (0.02, 2.0),
    "turn": (0.7, 2.0),
    "damping": (3e-3, 10.0),
    "smoothness": (1.0, 3.0),
    "floor": (0.05, 1e2),
    "share_of_b": (1.0, 5.0),
    "fold": (3.0, 1e4),
    "shot": (1.0, 1e2),
    "tolerance": (0.05, 1e2),
}
_STRIDE = {"step": (1.4, 8.0), "momentum": (0.55, 1.3), "lookahead": (0.5, 1.3), "recoil": (0.4, 0.8)}

# Where a nonnegative network around the caller's prior starts. It has no wrong basin to leave, and long steps would
# reach the plain fit in every layer, and so undo what the prior did in the layer before.
_GENTLE = {"noise": 1.0, "share_of_b": 0.2, "step": 0.7, "momentum": 0.3, "recoil": 0.1}


def count_for(domain: str) -> int:
    """The number of settings of a new layer. A signal with a sign or a phase takes more steps."""
    return len(Settings._fields) + len(Stride._fields) * (2 if domain == "nonnegative" else 5)


def is_count(count: int) -> bool:
    return count > len(Settings._fields) and (count - len(Settings._fields)) % len(Stride._fields) == 0


def log_range(count: int) -> Tensor:
    """The untrained values and the ceilings of a layer that has this many settings, as two rows."""
    steps = (count - len(Settings._fields)) // len(Stride._fields)
    layer, stride = [_LAYER[name] for name in Settings._fields], [_STRIDE[name] for name in Stride._fields]
    return torch.tensor(layer + steps * stride).log().T.contiguous()


def gentle(untrained: Tensor) -> Tensor:
    """The untrained logs of a layer, with shorter steps."""
    steps = (len(untrained) - len(Settings._fields)) // len(Stride._fields)
    logs = untrained.clone()
    for place, name in enumerate(Settings._fields + steps * Stride._fields):
        if name in _GENTLE:
            logs[place] = math.log(_GENTLE[name])
    return logs


def unpack(logs: Tensor, dtype: torch.dtype) -> tuple[Settings, list[Stride]]:
    """The strides take the `dtype` of the signals, and are negated, which spares the steps their subtractions."""
    values, first = logs.exp(), len(Settings._fields)
    strides = (-values[:, first:]).to(dtype).split(len(Stride._fields), dim=-1)
    return Settings(*values[:, :first].split(1, dim=-1)), [Stride(*stride.split(1, dim=-1)) for stride in strides]
