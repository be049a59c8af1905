"""The focus of one hologram, which is cut from a wider field."""

import importlib
import math
from functools import partial

import pytest
import torch
from skimage import data, transform

import torch_hpr as hpr
from torch_hpr.calibration import autofocus, find_foci

FEW_STEPS = partial(hpr.HuberL12PR, 0, 1.0, max_iter=2)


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
    assert find_foci(hologram(material, distance), 0.5, 2) == pytest.approx([distance], rel=0.04)


def test_two_layers_are_both_named():
    b = hologram(1j, 400) * hologram(1j, 600).flip(0, 1)
    assert sorted(find_foci(b, 0.5, 2)) == pytest.approx([400, 600], rel=0.04)


def test_gaps_and_a_frame_that_is_cut_to_its_liveliest_part(monkeypatch):
    monkeypatch.setattr(autofocus, "_LARGEST_BAND", 80)
    b = hologram(1j, 400)
    b[40], b[:, 70:72] = torch.nan, torch.inf
    assert find_foci(b, 0.5, 2, b.isfinite()) == pytest.approx([400], rel=0.04)


@pytest.mark.filterwarnings("ignore::torch_hpr.RecoveryWarning")
@pytest.mark.parametrize(("given", "factor"), [(300.0, 1), (-550.0, 1), (300.0, 2)])
def test_calibrate_focuses_one_hologram(given, factor, monkeypatch):
    monkeypatch.setattr(importlib.import_module("torch_hpr.calibration.calibrate"), "HuberL12PR", FEW_STEPS)
    op = hpr.Propagation((96 * factor, 128 * factor), [given], 0.5, 2 / factor)
    refined, solution = hpr.calibrate(hologram(1j, 400)[None], hpr.Binned(op, 2) if factor > 1 else op, "distances")
    assert refined.distances.item() == pytest.approx(math.copysign(400, given), rel=0.04)
    assert op.distances.item() == given
    assert solution.x.shape == op.signal_shape


@pytest.mark.parametrize(
    ("given", "names", "message"),
    [(2000, ["distances"], "no clear focus within a factor"), (400, ["distances", "wavelength"], "only 'distances'")],
)
def test_calibrate_refuses_what_one_hologram_cannot_tell(given, names, message):
    with pytest.raises(ValueError, match=message):
        hpr.calibrate(hologram(1j, 400)[None], hpr.Propagation((96, 128), [given], 0.5, 2), names)


def test_no_focus_is_made_up():
    b = hologram(1j, 400)
    assert find_foci(b, 0.5, 2, within=(600, 2000)) == []
    assert find_foci(b, 0.5, 2, torch.zeros_like(b, dtype=torch.bool)) == []
    for other in (torch.poisson(torch.full((96, 96), 100.0)), torch.ones(64, 64), b[:8, :8]):
        assert find_foci(other, 0.5, 2) == []
