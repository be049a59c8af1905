"""Lenses, free space and focused probes, where a plain descent ends in a wrong basin."""

import pytest
import torch
from torch.fft import fft2, ifft2

import torch_hpr as hpr
from torch_hpr import simulate

SHAPE = (40, 40)


def specimen(rng, shape, radians):
    modulus = 0.6 + 0.4 * simulate.phantom("hi", shape, generator=rng)
    return torch.polar(modulus, radians * simulate.phantom("cell", shape, generator=rng))


def with_zingers(rng, b, share):
    place, height = torch.rand(2, *b.shape, generator=rng)
    return torch.where(place < share, height * b.max(), b)


def holograms():
    return hpr.Propagation(SHAPE, [90.0, 200.0, 400.0, 750.0], 0.5, 2.0)


def own_holograms():
    transfer = fft2(holograms()(ifft2(torch.ones(SHAPE))))
    return hpr.FunctionOperator(lambda x: ifft2(transfer * fft2(x)[..., None, :, :]), SHAPE)


def microscope():
    return hpr.FourierPtychography((20, 20), torch.cartesian_prod(*[torch.arange(-2, 3) * 0.05] * 2), 0.1, 0.5, 1.8, 2)


@pytest.mark.parametrize(("make", "radians"), [(holograms, 1), (holograms, 7), (own_holograms, 4), (microscope, 3)])
def test_zingers_cost_nothing(rng, make, radians):
    op = make()
    x = specimen(rng, SHAPE, radians)
    solution = hpr.HuberL12PR().solve(with_zingers(rng, op.intensity(x), 0.05), op)
    # On the fields, since a microscope does not pass all of x.
    assert hpr.relative_error(op(solution.x), op(x), 3) < 1e-4
    assert solution.trusted


def test_counts_with_zingers_are_fitted_as_well_as_projections_fit_those_without(rng):
    op, x = holograms(), 30 * specimen(rng, SHAPE, 3)
    b, floor = torch.poisson(op.intensity(x), rng), x
    for _ in range(300):
        floor = op.adjoint(b.sqrt() * op(floor).sgn()) / len(b)
    found = hpr.HuberL12PR()(with_zingers(rng, b, 0.02), op)
    assert hpr.relative_error(found, x, 2) < 1.25 * hpr.relative_error(floor, x, 2)


@pytest.mark.parametrize(
    "make", [holograms, lambda: hpr.CodedDiffraction.random(SHAPE, 4, torch.Generator().manual_seed(1))]
)
def test_data_that_nothing_explains_are_given_up_soon(rng, make):
    op = make()
    b = op.intensity(specimen(rng, SHAPE, 5))
    solution = hpr.HuberL12PR().solve(b.flatten()[torch.randperm(b.numel(), generator=rng)].view_as(b), op)
    assert not solution.trusted
    assert solution.iterations <= 500


def test_a_good_start_is_kept_where_the_search_would_fail(rng):
    op, x = holograms(), 30 * torch.randn(SHAPE, dtype=torch.complex64, generator=rng)
    assert hpr.relative_error(hpr.HuberL12PR()(torch.poisson(op.intensity(x), rng), op, x0=x), x, 2) < 0.05
