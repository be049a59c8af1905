"""Ptychography and microscopy, where the readings span decades."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr import simulate

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def scan(rng):
    """An operator with a curved, soft probe; an object; and a measure of error on its well-lit part."""
    radius = (torch.arange(16) - 7.5)[:, None] ** 2 + (torch.arange(16) - 7.5) ** 2
    grid = torch.cartesian_prod(*[torch.arange(0, 24, 3)] * 2)
    op = hpr.Ptychography(torch.exp(radius * (0.08j - 0.03)), grid + torch.randint(2, (64, 2), generator=rng), (38, 38))
    x = torch.polar(
        0.6 + 0.4 * simulate.phantom("hi", (38, 38), generator=rng), simulate.smooth_phase((38, 38), generator=rng) / 2
    )
    return op, x, lambda estimate, truth: hpr.relative_error(estimate[8:30, 8:30], truth[8:30, 8:30], 2)


def test_the_operator_is_numpys_fft_of_lit_patches(scan):
    op, x, _ = scan
    patches = [x[row : row + 16, column : column + 16] * op.probe for row, column in op.positions.tolist()]
    assert_close(op(x).cpu().numpy(), np.fft.fft2(torch.stack(patches).cpu().numpy(), norm="ortho").astype("c8"))


@pytest.mark.parametrize("positions", [[[float("nan"), 0]], [[-1, 0]], [[3, 0]], [0, 0]])
def test_positions_that_miss_the_object_are_refused(positions):
    with pytest.raises(ValueError, match=r"positions|patches"):
        hpr.Ptychography(torch.ones(4, 4), positions, (6, 6))


def test_clean_scans_are_recovered(scan):
    op, x, error = scan
    solution = hpr.HuberL12PR().solve(op.intensity(x), op)
    assert error(solution.x, x) < 1e-4
    assert not solution.outliers.any()


@pytest.mark.parametrize("fault", ["none", "zingers", "dead", "dark level"])
def test_photon_counts_with_faults(scan, rng, fault):
    op, x, error = scan
    b = torch.poisson(op.intensity(50 * x), rng)
    hit = torch.rand(b.shape, generator=rng) < 0.01
    b = {
        "none": b,
        "zingers": torch.where(hit, torch.rand(b.shape, generator=rng) * b.max(), b),
        "dead": b.masked_fill(hit, 0),
        "dark level": b + 100,
    }[fault]
    assert error(hpr.HuberL12PR()(b, op), 50 * x) < 0.02


def test_scrambled_positions_are_not_trusted(scan, rng):
    op, _, _ = scan
    b = op.intensity(torch.randn(38, 38, dtype=torch.complex64, generator=rng))
    assert not hpr.HuberL12PR(max_iter=500).solve(b[torch.randperm(64, generator=rng)], op).trusted


def test_the_siemens_star_example(data, tmp_path):
    folder, example = data / "measured" / "siemens_star", runpy.run_path(str(EXAMPLES / "siemens_star.py"))
    files = folder / "siemens-star-small.npz.bz2", folder / "refined_probe.npy", tmp_path / "star.npy"
    with torch.device("cpu"):
        assert example["main"](*files, patterns=30) < 0.12


def test_the_pupil_example_gives_a_smooth_pupil(data, tmp_path):
    (stack,) = (data / "measured" / "psf_stack").glob("*.tif")
    with torch.device("cpu"):
        pupil, inside = runpy.run_path(str(EXAMPLES / "psf_pupil.py"))["main"](stack, tmp_path / "pupil.png")
    # A working objective passes light evenly, and brings most of it to one focus.
    values = pupil[inside]
    assert values.abs().std() < 0.3 * values.abs().mean()
    assert (values.sum().abs() / values.abs().sum()) ** 2 > 0.5
