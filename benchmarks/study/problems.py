"""The paper's problems. Each is a function of the seed and of its own description alone."""

import zlib
from dataclasses import dataclass

import torch

import torch_hpr as hpr
from torch_hpr import simulate

SIZE, SPARSITY, SUCCESS = 128, 12, 5e-3
FIELDS = {"real": torch.float32, "complex": torch.complex64}
SIGNAL_NOISES = ("type1", "type2", "type3")
IMAGES = ("hi", "star", "cell")
DENSE_LEVELS = (0.001, 0.01, 0.1)
IMAGE_LEVELS = {"type1": DENSE_LEVELS, "type2": DENSE_LEVELS, "type3": (0.15, 0.2, 0.25), "gaussian": DENSE_LEVELS}


@dataclass(frozen=True)
class Trials:
    """Signals that share one operator."""

    b: torch.Tensor
    op: hpr.Operator
    x: torch.Tensor

    def errors(self, estimate):
        return hpr.relative_error(estimate, self.x, self.x.ndim - 1).nan_to_num(torch.inf)


def generator(*description):
    return torch.Generator().manual_seed(zlib.crc32(repr(description).encode()))


def signals(seed, field, noises, ratio, count):
    """`count` trials under each of the noises, in turn."""
    rng = generator(seed, field, noises, ratio)
    op = simulate.gaussian_operator(ratio * SIZE, SIZE, dtype=FIELDS[field], generator=rng)
    x = simulate.sparse_signal(SIZE, SPARSITY, count, dtype=FIELDS[field], generator=rng)
    return _measured(x, op, [(noise, 0.1) for noise in noises], rng)


def images(seed, kind, noises, count, shape=None):
    """`count` phantoms under each of the (noise, level) pairs, in turn."""
    rng = generator(seed, kind, noises)
    x = torch.stack([simulate.phantom(kind, shape, generator=rng) for _ in range(count)])
    return _measured(x, hpr.CodedDiffraction.random(x.shape[1:], 4, rng), noises, rng)


def _measured(x, op, noises, rng):
    b = torch.cat([simulate.measure(x, op, noise, level, generator=rng) for noise, level in noises])
    return Trials(b, op, torch.cat([x] * len(noises)))
