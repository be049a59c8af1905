"""Draws from torch's global random state."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

Option = TypeVar("Option")


@contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Borrow the CPU's global state, because torchvision's transforms take no generator."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.no_grad():
        torch.default_generator.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
        yield


def choice(options: Sequence[Option], weights: Sequence[float] | None = None) -> Option:
    if weights is None:
        return options[int(torch.randint(len(options), ()))]
    return options[int(torch.multinomial(torch.tensor(weights, dtype=torch.float64), 1))]


def by_share(shares: Mapping[str, float]) -> str:
    return choice(list(shares), list(shares.values()))


def happens(probability: float) -> bool:
    """What cannot happen draws nothing, so an option that is off leaves a run's batches as they are."""
    return probability > 0 and bool(torch.rand(()) < probability)


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return low * math.exp(uniform(0, math.log(high / low)))
