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


def test_a_pattern_that_is_not_oversampled_is_not_trusted(rng):
    b = hpr.FarField((12, 12)).intensity(torch.randn(12, 12, dtype=torch.complex64, generator=rng))
    assert not hpr.calibrate(b, hpr.FarField((12, 12)), ["support"])[1].trusted
