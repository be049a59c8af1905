import pytest
import torch

import torch_hpr as hpr
from torch_hpr import simulate


@pytest.fixture
def specimen(rng):
    def draw(shape, radians=3.0):
        modulus = 0.6 + 0.4 * simulate.phantom("hi", shape, generator=rng)
        return torch.polar(modulus, radians * simulate.phantom("cell", shape, generator=rng))

    return draw


@pytest.fixture
def scan(rng):
    """A defocused spot on a jittered raster."""
    grid = torch.arange(24) - 12
    radius2 = grid[:, None] ** 2 + grid**2
    corners = torch.cartesian_prod(*[torch.arange(5) * 4] * 2) + torch.randint(4, (25, 2), generator=rng)
    return hpr.Ptychography(torch.exp(-((radius2 / 56) ** 2) + 0.06j * radius2), corners, (43, 43))


@pytest.fixture
def holograms():
    return hpr.Propagation((32, 32), [60.0, 150.0, 320.0, 600.0], 0.5, 2.0)


@pytest.fixture
def counts(rng):
    return lambda clean, photons: torch.poisson(clean * (photons / clean.mean()), rng) * (clean.mean() / photons)
