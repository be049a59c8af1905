"""Readings that are incoherent sums."""

import torch

import torch_hpr as hpr
from torch_hpr import simulate


def binned(rng, side=16, masks=24):
    picture = simulate.phantom("cell", (side, side), generator=rng)
    return hpr.Binned(hpr.CodedDiffraction.random((side, side), masks, rng), 2), torch.polar(
        1 - picture / 2, 2 * picture
    )


def test_a_binned_detector_with_zingers_gives_the_exact_image(rng):
    op, x = binned(rng)
    b = op.intensity(x)
    place, height = torch.rand(2, *b.shape, generator=rng)
    solution = hpr.HuberL12PR().solve(torch.where(place < 0.05, height * b.max(), b), op)
    assert solution.trusted
    assert hpr.relative_error(solution.x, x, 2) < 1e-4


def test_the_error_bars_hold_on_a_binned_detector(rng):
    op, x = binned(rng, masks=40)
    b = torch.poisson(op.intensity(30 * x), rng)
    solution = hpr.HuberL12PR().solve(b, op)
    assert solution.trusted
    assert 0.6 < hpr.uncertainty(b, op, solution).error / hpr.relative_error(solution.x, 30 * x, 2) < 1.6


def test_the_gradient_through_an_incoherent_sum_matches_finite_differences(rng):
    masks = hpr.CodedDiffraction.random((4, 4), 40, rng).masks.cdouble()
    x = (1 + torch.rand(4, 4, generator=rng)).cdouble()
    b = hpr.Binned(hpr.CodedDiffraction(masks), 2).intensity(x) + 0.05 * torch.randn(40, 2, 2, generator=rng)

    def solved(b, masks):
        return hpr.HuberL12PR(0, 1.0)(b, hpr.Binned(hpr.CodedDiffraction(masks), 2), x0=x)

    assert torch.autograd.gradcheck(solved, (b.requires_grad_(), masks.requires_grad_()), atol=1e-4, fast_mode=True)
