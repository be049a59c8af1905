"""A probe in a mixed state."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.calibration.test_windows import SHAPE, SIZE, error, misfit, raster, spot
from torch_hpr.calibration.modes import distinct, orthogonal, with_modes

POWERS = (0.75, 0.25)


def mixed_probe():
    """Two Hermite-Gauss modes, which are orthogonal by their symmetry."""
    modes = torch.stack([spot(), spot() * (torch.arange(SIZE) - (SIZE - 1) / 2)])
    return modes * (torch.tensor(POWERS).sqrt() / modes.flatten(1).norm(dim=1))[:, None, None]


def overlaps(modes):
    rows = modes.flatten(1) / modes.norm()
    return rows @ rows.mH


def coherence(modes):
    """The mutual intensity, which is the same for every mixture of the modes."""
    rows = modes.flatten(1) / modes.norm()
    return rows.T @ rows.conj()


def test_modes_are_found_from_one_and_come_back_orthogonal_and_in_order(rng, specimen, detector):
    positions, x, probe = raster(rng), specimen(SHAPE), mixed_probe()
    clean = hpr.Ptychography(probe, positions, SHAPE).intensity(x)
    coherent = hpr.Ptychography(spot(), positions, SHAPE)
    op, solution = hpr.calibrate(detector(clean, 10_000), coherent, "probe", modes=2)

    found = overlaps(op.probe)
    assert found[0, 1].abs() < 1e-5
    assert_close(found.diagonal().real, torch.tensor(POWERS), atol=0.02, rtol=0)
    assert (coherence(op.probe) - coherence(probe)).norm() < 0.1
    assert op.probe.norm() == pytest.approx(float(coherent.probe.norm()), rel=1e-4)
    assert error(solution.x, x) < 0.05
    assert misfit(op, solution.x, clean) < 0.01
    assert solution.trusted


def test_any_mixture_is_taken_apart_into_the_same_modes(rng):
    probe = mixed_probe()
    mixture = torch.linalg.qr(torch.randn(2, 2, dtype=probe.dtype, generator=rng)).Q
    modes = orthogonal(torch.tensordot(mixture, probe, 1))
    assert hpr.relative_error(modes, probe, ndim=2).max() < 1e-5


def test_repeated_modes_are_merged_and_new_ones_are_orthogonal():
    repeated = torch.stack([spot(), 2j * spot(), 0 * spot()])
    merged = distinct(repeated)
    assert hpr.relative_error(merged, 5**0.5 * spot(), ndim=2) < 1e-5
    grown = with_modes(merged, 4)
    found = overlaps(grown)
    assert grown.norm() == pytest.approx(float(repeated.norm()), rel=1e-5)
    assert (found - found.diagonal().diag()).abs().max() < 1e-5
    assert found.diagonal().real.min() > 0.01


@pytest.mark.parametrize(
    ("probe", "refine", "modes", "message"),
    [
        (spot(), "probe", 0, "modes"),
        (spot(), "positions", 2, "Add 'probe'"),
        (spot(), "probe", 17, "at most 16"),
        (spot().expand(3, -1, -1), "probe", 2, r"probe\[:2\]"),
        (None, "masks", 2, "only for a Ptychography"),
    ],
)
def test_modes_that_cannot_be_found_are_refused(probe, refine, modes, message, rng):
    op = hpr.CodedDiffraction.random((4, 4), 3) if probe is None else hpr.Ptychography(probe, raster(rng), SHAPE)
    with pytest.raises(ValueError, match=message):
        hpr.calibrate(torch.ones(op.measurement_shape), op, refine, modes=modes)


def test_a_network_refuses_a_probe_with_modes(rng):
    op = hpr.Ptychography(mixed_probe(), raster(rng), SHAPE)
    with pytest.raises(ValueError, match=r"2 incoherent modes.*HuberL12PR"):
        hpr.UnrolledHPR(2)(torch.ones(op.measurement_shape), op)
