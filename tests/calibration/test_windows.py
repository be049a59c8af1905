"""Probes, positions and pupils."""

import math

import pytest
import torch

import torch_hpr as hpr
from torch_hpr.operators import Detected

SIZE, SHAPE = 16, (40, 40)


def spot(width=30.0, curvature=0.12, tilt=(0.0, 0.0)):
    axis = torch.arange(SIZE) - (SIZE - 1) / 2
    squares = axis[:, None] ** 2 + axis**2
    slope = 2 * math.pi * (tilt[0] * axis[:, None] + tilt[1] * axis) / SIZE
    return torch.exp(-((squares / width) ** 2) + 1j * (curvature * squares + slope))


def raster(rng):
    return 3 * torch.cartesian_prod(torch.arange(7), torch.arange(7)) + 2 + torch.randint(3, (49, 2), generator=rng)


def near_field():
    frequencies = torch.fft.fftfreq(SIZE)
    return torch.exp(-15j * (frequencies[:, None] ** 2 + frequencies**2))


def misfit(op, x, clean):
    return (op.intensity(x).sqrt() - clean.sqrt()).norm() / clean.sum().sqrt()


def error(x, truth):
    """Where the scan has light, and up to a factor."""
    x, truth = x[10:30, 10:30], truth[10:30, 10:30]
    return hpr.relative_error(x * truth.norm() / x.norm(), truth, ndim=2)


def test_a_rough_scan_is_put_right_despite_zingers(rng, specimen, detector):
    given, x = raster(rng), specimen(SHAPE)
    errors = 0.6 * torch.randn(49, 2, generator=rng)
    gains = 1 + 0.15 * torch.randn(49, generator=rng)
    positions, gains = given + errors - errors.mean(0), gains / gains.mean()
    clean = hpr.Ptychography(spot(), positions, SHAPE).intensity(x) * gains[:, None, None]
    rough = hpr.Ptychography(spot(40, 0), given, SHAPE)
    op, solution = hpr.calibrate(detector(clean), rough, ["probe", "positions", "gains"])

    assert (op.positions - positions).square().mean().sqrt() < 0.06
    # A linear trend of the gains cannot be told from one of x, and by convention they have none.
    trends = torch.cat([torch.ones(49, 1), positions - positions.mean(0)], 1)
    assert torch.linalg.lstsq(trends, op.gains.log()).solution[1:].abs().max() < 5e-4
    ratios = (op.gains / gains).log()
    assert (ratios - trends @ torch.linalg.lstsq(trends, ratios).solution).std() < 0.015
    assert misfit(op, solution.x, clean) < 0.012
    assert solution.trusted
    assert torch.equal(rough.probe, spot(40, 0))
    assert torch.equal(rough.positions, given)
    assert op.probe.norm() == pytest.approx(float(rough.probe.norm()), rel=1e-4)
    assert op.gains.mean() == pytest.approx(1, rel=1e-4)
    assert (op.positions - given).mean(0).abs().max() < 1e-3


def test_the_probe_is_found_from_the_patterns_under_a_background_and_off_centre(rng, specimen, detector):
    positions, probe, x = raster(rng), spot(tilt=(2.4, -1.0)), specimen(SHAPE)
    clean = hpr.Ptychography(probe, positions, SHAPE).intensity(x)
    background = 0.1 * clean.mean()
    b = detector(clean + background)
    valid = torch.rand(SIZE, SIZE, generator=rng) > 0.03
    blank = hpr.Ptychography(torch.ones(SIZE, SIZE), positions, SHAPE)
    op, solution = hpr.calibrate(b.masked_fill(~valid, torch.nan), blank, "probe", valid)

    assert hpr.relative_error(op.probe * probe.norm() / op.probe.norm(), probe, ndim=2) < 0.2
    assert solution.x[10:30, 10:30].abs().mean() == pytest.approx(1, abs=0.2)
    assert op.background[valid].median() == pytest.approx(float(background), rel=0.2)
    assert misfit(op, solution.x, clean + background) < 0.03
    # Shot noise alone gives 0.5 / √2000.
    assert 0.008 < solution.misfit < 0.03


def test_the_solver_and_the_error_bars_take_off_the_background_of_a_refined_operator(rng, specimen):
    optics, x = hpr.Ptychography(60 * spot(), raster(rng), SHAPE), specimen(SHAPE)
    op = Detected(optics, torch.ones(49), 400 * torch.rand(SIZE, SIZE, generator=rng) ** 4)
    counts = torch.poisson(optics.intensity(x), rng)
    plain, lifted = (hpr.HuberL12PR().solve(*given) for given in ((counts, optics), (counts + op.background, op)))
    assert error(lifted.x, plain.x) < 0.01
    expected = hpr.uncertainty(counts, optics, plain).error
    assert hpr.uncertainty(counts + op.background, op, lifted).error == pytest.approx(float(expected), rel=0.1)


@pytest.mark.parametrize(
    ("power", "axes", "expected"), [(1, [1, 0], hpr.Status.AXES_SWAPPED), (0.5, [0, 1], hpr.Status.AMPLITUDES_GIVEN)]
)
def test_a_mistake_is_named_although_the_probe_bends_to_it(rng, specimen, power, axes, expected):
    positions = raster(rng)[:28]
    b = torch.poisson(hpr.Ptychography(60 * spot(), positions, SHAPE).intensity(specimen(SHAPE)), rng)
    blank = hpr.Ptychography(torch.ones(SIZE, SIZE), positions[:, axes], SHAPE)
    assert hpr.calibrate(b**power, blank, "probe")[1].status == expected


def test_a_probe_between_the_foci_of_two_mirrors(rng, specimen, detector):
    f, positions, shape = torch.fft.fftfreq(32), 2 * raster(rng), (80, 80)
    far = (f[:, None].abs() < 0.2) * (f.abs() < 0.15) * torch.exp(130j * (f[:, None] ** 2 - f**2))
    clean = hpr.Ptychography(torch.fft.fftshift(torch.fft.ifft2(far)), positions, shape).intensity(specimen(shape))
    op, solution = hpr.calibrate(detector(clean), hpr.Ptychography(torch.ones(32, 32), positions, shape), "probe")
    assert misfit(op, solution.x, clean) < 0.015


@pytest.mark.parametrize("transfer", [None, near_field], ids=["far", "near"])
def test_a_set_up_that_is_right_stays_right(transfer, rng, specimen, detector):
    x = specimen(SHAPE)
    right = hpr.Ptychography(spot(), raster(rng), SHAPE, transfer and transfer())
    b = detector(right.intensity(x))
    b[20] = 0  # The shutter stayed closed.
    op, solution = hpr.calibrate(b, right, ["probe", "positions"])
    assert type(op) is hpr.Ptychography
    assert solution.trusted
    assert hpr.relative_error(op.probe, right.probe, ndim=2) < 0.03
    assert (op.positions - right.positions).square().mean().sqrt() < 0.03
    assert error(solution.x, x) < 0.03


def test_a_pupil_is_found_from_a_flat_one(specimen, detector):
    def microscope(pupil=None):
        leds = 0.055 * torch.cartesian_prod(torch.arange(-2, 3), torch.arange(-2, 3))
        return hpr.FourierPtychography((24, 24), leds, 0.1, 0.5, 1.5, upsampling=2, pupil=pupil)

    u = torch.fft.fftshift(torch.fft.fftfreq(24, 1.5)) * 5
    true = microscope(torch.exp(1j * (3 * u[:, None] ** 2 + 1.5 * u**2)))
    clean = true.intensity(specimen((48, 48)))
    op, solution = hpr.calibrate(detector(clean), microscope(), ["pupil"])
    assert hpr.relative_error(op.pupil, true.pupil, ndim=2) < 0.1
    assert torch.equal(op.pupil == 0, true.pupil == 0)
    assert misfit(op, solution.x, clean) < 0.015


def test_refined_positions_may_overhang_the_object():
    assert hpr.Ptychography(spot(), [[-1.2, 25.3]], SHAPE).positions[0, 0] == pytest.approx(-1.2)
    with pytest.raises(ValueError, match="Subtract their minimum"):
        hpr.Ptychography(spot(), [[-3.2, 0]], SHAPE)


def test_a_probe_that_is_off_by_a_fraction_of_a_pixel_does_not_leave_x_off_too(rng, specimen, detector):
    positions, x, probe = raster(rng), specimen(SHAPE), spot(width=20.0)
    # The smoother x is, the less light shows the shift. A descent alone ends at 0.01.
    for axis in (0, 0, 1, 1):
        x = (x + x.roll(1, axis)) / 2
    b = detector(hpr.Ptychography(probe, positions, SHAPE).intensity(x), 100_000)
    guess = torch.fft.ifft(torch.fft.fft(probe) * torch.exp(-2j * math.pi * 0.2 * torch.fft.fftfreq(SIZE)))
    found = hpr.calibrate(b, hpr.Ptychography(guess, positions, SHAPE), "probe", prior="pixels")[1].x
    # The modulus is free of the phase ramp that a refined probe leaves open.
    assert error(found.abs(), x.abs()) < 0.003
