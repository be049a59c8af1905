import pytest
import torch

from torch_hpr import simulate


@pytest.fixture
def specimen(rng):
    """Complex objects with detail everywhere."""

    def make(shape):
        detail = torch.nn.functional.avg_pool2d(torch.rand(2, *shape, generator=rng), 3, 1, 1, count_include_pad=False)
        return torch.polar(0.3 + detail[0], 2 * detail[1] + 0.3 * simulate.smooth_phase(shape, generator=rng))

    return make


@pytest.fixture
def detector(rng):
    """Photon counts, of which 1% are zingers."""

    def read(clean, photons=2000):
        counts = torch.poisson(clean * (photons / clean.mean()), rng) * (clean.mean() / photons)
        height, place = torch.rand(2, *clean.shape, generator=rng)
        return torch.where(place < 0.01, height * counts.max(), counts)

    return read
