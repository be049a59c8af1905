"""The focus of one hologram, which is cut from a wider field."""

import pytest
import torch
from skimage import data, transform

import torch_hpr as hpr
from torch_hpr.calibration import autofocus, find_focus


@pytest.fixture(autouse=True)
def _on_device():
    torch.manual_seed(0)


def hologram(material, distance):
    x = torch.exp(material * torch.tensor(transform.resize(data.camera() / 255, (160, 192), anti_aliasing=True)))
    b = torch.poisson(1000 * hpr.Propagation((96, 128), [distance], 0.5, 2, margin=32).intensity(x)[0])
    return torch.where(torch.rand_like(b) < 0.02, 10_000 * torch.rand_like(b), b)


@pytest.mark.parametrize("distance", [250, 900])
@pytest.mark.parametrize("material", [-0.7, 1j, 1j - 0.4])
def test_specimens_that_absorb_or_delay_under_zingers(material, distance):
    assert find_focus(hologram(material, distance), 0.5, 2) == pytest.approx(distance, rel=0.04)


def test_gaps_and_a_frame_that_is_cut_to_its_liveliest_part(monkeypatch):
    monkeypatch.setattr(autofocus, "_LARGEST_BAND", 80)
    b = hologram(1j, 400)
    b[40], b[:, 70:72] = torch.nan, torch.inf
    assert find_focus(b, 0.5, 2, b.isfinite()) == pytest.approx(400, rel=0.04)


def test_no_focus_is_made_up():
    b = hologram(1j, 400)
    assert find_focus(b, 0.5, 2, within=(600, 2000)) is None
    assert find_focus(b, 0.5, 2, torch.zeros_like(b, dtype=torch.bool)) is None
    for other in (torch.poisson(torch.full((96, 96), 100.0)), torch.ones(64, 64), b[:8, :8]):
        assert find_focus(other, 0.5, 2) is None
