"""Priors on one far-field pattern."""

import pytest
import torch
from torch.nn.functional import interpolate, pad

import torch_hpr as hpr
from torch_hpr import priors

SIDE = 24
BOX = pad(torch.ones(SIDE, SIDE), (0, SIDE, 0, SIDE)) > 0
OP = hpr.FarField(BOX.shape, BOX)


def error(x, truth):
    return hpr.relative_error(x, truth, 2, "shift and twin")


def padded(x):
    return pad(x, (0, SIDE, 0, SIDE))


def noisy(x, rng, level=0.015):
    return (OP(x).abs() + level * torch.randn(x.shape, generator=rng)).square()


@pytest.fixture
def picture(rng):
    """Smooth shades, and an edge."""
    x = interpolate(torch.rand(1, 1, 4, 4, generator=rng), (SIDE, SIDE), mode="bilinear")[0, 0]
    x[4:12, 6:20] += 0.5
    return padded(x + 0.2)


def solve(b, prior="auto"):
    return hpr.HuberL12PR(domain="nonnegative", prior=prior).solve(b, OP)


def test_a_frame_is_taken_only_where_it_helps(picture, rng):
    white = padded(torch.rand(SIDE, SIDE, generator=rng))
    b = torch.stack([noisy(picture, rng), noisy(white, rng, 0.003), OP.intensity(white), 0 * white])
    solution, plain = solve(b), solve(b[0], "pixels")
    assert solution.prior[0] in ("wavelets", "dct")
    assert {*solution.prior[1:], plain.prior} <= {"none", "pixels"}
    assert error(solution.x[0], picture) < 0.6 * error(plain.x, picture)
    assert error(solution.x[2], white) < 1e-4
    assert solution.trusted.all()
    assert not solution.x[:, ~BOX].any()


def test_a_given_prior_is_used_in_the_caller_s_units(picture, rng):
    seen = []

    class Mine(torch.nn.Module):
        def forward(self, x, sigma):
            seen.append((x.shape, float(sigma)))
            return priors.Sparse("wavelets")(x, sigma)

    b = 1e4 * noisy(picture, rng)
    solution = solve(b, Mine())
    assert solution.prior == "Mine"
    assert solution.trusted
    assert error(solution.x / 100, picture) < 0.08
    assert {shape for shape, _ in seen} == {(1, *BOX.shape)}
    assert 1 < torch.tensor([sigma for _, sigma in seen]).mode().values < 4
    assert solve(b, "none").prior == "none"


def test_a_constraint_that_is_false_is_not_trusted(picture, rng):
    solution = hpr.HuberL12PR(prior=["none", priors.PhaseOnly()]).solve(noisy(picture, rng), OP)
    assert solution.status == hpr.Status.PRIOR_CONTRADICTED


def test_calibrate_takes_a_frame_and_a_support_that_places_the_object(picture, rng):
    x, mask = picture.roll((5, 9), (0, 1)), BOX.roll((5, 9), (0, 1))
    b, free = noisy(picture, rng), hpr.FarField(BOX.shape)
    op, solution = hpr.calibrate(b, free, ["support"], domain="nonnegative", prior=["dct", priors.Support(mask)])
    assert solution.prior == "dct + support"
    assert error(solution.x, x) < 0.08
    assert not op.support[~mask].any()
    assert not solution.x[~op.support].any()
    with pytest.raises(ValueError, match="no pixel in common"):
        solve(b, priors.Support(~BOX))


def test_shrink_wrap_does_not_cut_off_a_faint_corner(picture, rng):
    _, solution = hpr.calibrate(noisy(picture, rng), hpr.FarField(BOX.shape), ["support"], domain="nonnegative")
    assert error(solution.x, picture) < 0.1
