"""Passes over batches of frames: for the solver, and on readings that stay where they are."""

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr.core import Monitor, fit_in_batches, passes
from torch_hpr.data import fitted, patterns, read_inputs
from torch_hpr.operators import Detected, frames


@pytest.fixture
def scan(rng):
    axis = torch.arange(16) - 7.5
    squares = axis[:, None] ** 2 + axis**2
    positions = 3 * torch.cartesian_prod(torch.arange(7), torch.arange(7)) + torch.randint(3, (49, 2), generator=rng)
    return hpr.Ptychography(40 * torch.exp(-((squares / 30) ** 2) + 0.12j * squares), positions, (36, 36))


def test_batches_fit_x_under_known_gains_and_keep_to_the_budget(scan, rng, specimen, detector):
    op, x = Detected(scan, 0.5 + torch.rand(49, generator=rng), torch.zeros(16, 16)), specimen((36, 36))
    inputs = read_inputs(detector(op.intensity(x)), op, None, torch.ones_like(x), "auto", where_lit=True)
    found = inputs.signals(fit_in_batches(inputs.problem, inputs.x0, Monitor(inputs.problem, 1000)))
    assert hpr.relative_error(found[8:28, 8:28], x[8:28, 8:28], ndim=2) < 0.03

    monitor = Monitor(inputs.problem, 7)
    fit_in_batches(inputs.problem, inputs.x0, monitor)
    assert monitor.iterations.tolist() == [7]


def test_a_memory_map_in_blocks_gives_what_a_tensor_gives(scan, rng, specimen, tmp_path, monkeypatch):
    b = torch.poisson(scan.intensity(specimen((36, 36))) + 30, rng)
    valid = torch.rand(16, 16, generator=rng) > 0.03
    op, solution = hpr.calibrate(b, scan, ["gains"], valid)
    assert op.background[valid].median() == pytest.approx(30, rel=0.1)

    np.save(tmp_path / "b.npy", b.cpu().numpy().astype(np.uint32))
    monkeypatch.setattr(frames, "MOST_IN_ONE_BLOCK", 1)
    monkeypatch.setattr(frames, "BLOCK_SIZE", 2**12)
    for module in (patterns, fitted):
        monkeypatch.setattr(module, "MOST_KEPT", 1)
    streamed, again = hpr.calibrate(np.load(tmp_path / "b.npy", mmap_mode="r"), scan, ["gains"], valid)
    assert hpr.relative_error(again.x, solution.x, ndim=2) < 0.01
    torch.testing.assert_close(streamed.gains, op.gains, atol=0.01, rtol=0)
    assert again.misfit == pytest.approx(float(solution.misfit), rel=0.02)
    assert again.status == solution.status


def test_a_scan_that_is_judged_on_single_passes_still_gets_its_slow_phase(rng, monkeypatch):
    monkeypatch.setattr(passes, "_PATIENCE_IN_READINGS", 1)
    axis = (torch.arange(48) - 24) / 12
    squares = axis[:, None] ** 2 + axis**2
    positions = 4 * torch.cartesian_prod(*[torch.arange(14)] * 2) + torch.randint(4, (196, 2), generator=rng)
    op = hpr.Ptychography(30 * torch.exp(-(squares**4) + 9j * squares), positions, (104, 104))
    wave = torch.sin(torch.arange(104) / 9)
    x = torch.polar(0.9 + 0.1 * torch.rand(104, 104, generator=rng), wave[:, None] * wave)
    found = hpr.calibrate(torch.poisson(op.intensity(x), rng), op, "gains", prior="none")[1].x
    # Where the loss alone ends the fit, the error is 0.33.
    assert hpr.relative_error(found[24:80, 24:80], x[24:80, 24:80], ndim=2) < 0.12
