"""One far-field pattern."""

import torch

import torch_hpr as hpr

SHAPE = (24, 24)


def error(x, truth):
    """Over every shift of x and of its twin."""
    shifts = [(down, across) for down in range(SHAPE[0]) for across in range(SHAPE[1])]
    copies = torch.stack([image.roll(shift, (0, 1)) for image in (x, x.conj().flip(0, 1)) for shift in shifts])
    return hpr.relative_error(copies, truth.expand_as(copies), ndim=2).min()


def test_the_support_is_found_despite_zingers_and_a_beam_stop(specimen, detector):
    x = torch.zeros(SHAPE, dtype=torch.complex64)
    x[:10, :10] = specimen((10, 10)).tril()
    valid = torch.ones(SHAPE, dtype=torch.bool)
    valid[0, 0] = False
    b = detector(hpr.FarField(SHAPE).intensity(x), photons=20_000).masked_fill(~valid, torch.nan)
    op, solution = hpr.calibrate(b, hpr.FarField(SHAPE), ["support"], valid)
    assert error(solution.x, x) < 0.05
    assert 55 <= op.support.sum() < 80
    assert op.support[12, 12]
    assert solution.trusted


def test_the_solver_phases_a_batch_in_a_loose_box(specimen, detector):
    x, box = torch.zeros(SHAPE, dtype=torch.complex64), torch.zeros(SHAPE, dtype=torch.bool)
    x[4:13, 2:11], box[3:14, 1:13] = specimen((9, 9)).tril(), True
    op, valid = hpr.FarField(SHAPE, box), torch.ones(SHAPE, dtype=torch.bool)
    valid[0, 0] = False
    clean = op.intensity(x)
    solution = hpr.HuberL12PR().solve(
        torch.stack([detector(clean, photons=20_000), 0 * clean, 1e-6 * clean]), op, valid
    )
    assert error(solution.x[0], x) < 0.03
    assert not solution.x[1].any()
    assert error(1e3 * solution.x[2], x) < 1e-4
    assert not solution.x[:, ~box].any()
    assert solution.trusted.all()
    assert hpr.HuberL12PR(max_iter=3, domain="nonnegative").solve(clean, op).iterations == 3


def test_a_blurred_pattern_gives_a_compact_object_that_is_not_trusted(specimen, detector):
    x = torch.zeros(32, 32, dtype=torch.complex64)
    x[:10, :10] = specimen((10, 10)).tril(3)
    sharp = hpr.FarField(x.shape).intensity(x)
    blurred = 0.5 * sharp + 0.125 * sum(sharp.roll(step, axis) for step in (-1, 1) for axis in (0, 1))
    op, solution = hpr.calibrate(detector(blurred, photons=20_000), hpr.FarField(x.shape), ["support"])
    assert op.support.sum() < 1.5 * x.count_nonzero()
    assert hpr.relative_error(solution.x / solution.x.norm(), x / x.norm(), 2, "shift and twin") < 0.35
    assert not solution.trusted


def test_a_pattern_that_is_not_oversampled_is_not_trusted(rng):
    b = hpr.FarField((12, 12)).intensity(torch.randn(12, 12, dtype=torch.complex64, generator=rng))
    assert not hpr.calibrate(b, hpr.FarField((12, 12)), ["support"])[1].trusted
