"""The public robust step."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import DOUBLE_FIELDS, image_problem, sparse_problem
from torch_hpr import simulate


def iterated(b, op, valid=None, domain="auto", steps=3):
    data = hpr.DataTerm(b, op, valid, domain)
    x = data.start()
    for _ in range(steps):
        x, sigma = data.step(x)
    return x, sigma, data.loss(x)


@pytest.mark.parametrize("dtype", DOUBLE_FIELDS)
def test_a_step_and_the_loss_follow_their_formulas(rng, dtype):
    b, op, x = sparse_problem(rng, dtype, n=101, p=8, s=8, noise="gaussian")
    x = x + 0.05
    z = op.matrix @ x
    residual = z.abs() - b.clamp(min=0).sqrt()
    width = 4 * 1.4826 * residual.abs().median()
    weights = 1 / (1 + (residual / torch.where(residual > 0, 2 * width, width)) ** 2)
    expected = torch.linalg.lstsq(op.matrix, (weights * residual * z.sgn())[:, None]).solution[:, 0]
    data = hpr.DataTerm(b, op)
    assert hpr.relative_error(x - data.step(x)[0], expected) < 3e-3
    assert_close(data.loss(x), (width**2 / 2 * torch.log1p((residual / width) ** 2)).mean())


@pytest.mark.parametrize("domain", ["auto", "nonnegative"])
def test_steps_alone_recover_an_image_despite_outliers_and_gaps(rng, domain):
    _, _, x = image_problem(rng)
    op = hpr.CodedDiffraction.random(x.shape, 8, rng)
    b = simulate.measure(1e4 * x.expand(2, -1, -1), op, "type3", 0.05, generator=rng)
    valid = torch.rand(b.shape[1:], generator=rng) > 0.1
    found, sigma, loss = iterated(b.masked_fill(~valid, torch.nan), op, valid, domain, steps=120)
    assert hpr.relative_error(found, 1e4 * x, 2).max() < 1e-3
    assert sigma.shape == loss.shape == (2,)


@pytest.mark.parametrize("domain", ["real", "complex"])
@pytest.mark.parametrize("optics", ["masks", "holograms", "binned"])
def test_sigma_is_the_noise_that_a_step_from_the_truth_brings(rng, optics, domain):
    op = hpr.CodedDiffraction.random((32, 32), 4, rng)
    op = {"masks": op, "holograms": hpr.Propagation((32, 32), [90, 300], 0.5, 2), "binned": hpr.Binned(op, 2)}[optics]
    x = 20 + 10 * torch.rand(32, 32, generator=rng)
    moved, sigma = hpr.DataTerm(torch.poisson(op.intensity(x), rng), op, domain=domain).step(x)
    assert 0.85 < (moved - x).abs().square().mean().sqrt() / sigma < 1.15


def test_gradients_match_finite_differences(rng):
    masks = hpr.CodedDiffraction.random((3, 3), 5, rng).masks.cdouble().requires_grad_()
    x = (1 + torch.rand(3, 3, generator=rng)).cdouble()
    b = (hpr.CodedDiffraction(masks.detach()).intensity(x) + 0.1 + torch.rand(5, 3, 3, generator=rng)).requires_grad_()

    def outputs(x, b, masks):
        data = hpr.DataTerm(b, hpr.CodedDiffraction(masks))
        return *data.step(x), data.loss(x)

    assert torch.autograd.gradcheck(lambda x, b: outputs(x, b, masks), (x.requires_grad_(), b), fast_mode=True)
    # The preconditioner is held fixed, and only the loss is free of it.
    assert torch.autograd.gradcheck(lambda masks: outputs(x, b, masks)[2], (masks,), fast_mode=True)


def test_a_whole_method_compiles_into_one_graph(rng):
    b, op, _ = image_problem(rng, shape=(12, 10))
    valid = torch.rand(b.shape, generator=rng) > 0.1
    compiled = torch.compile(iterated, fullgraph=True, backend="eager")
    assert_close(compiled(b, op, valid, steps=1), iterated(b, op, valid, steps=1), atol=1e-4, rtol=1e-3)


def test_darkness_stays_finite_and_a_wrong_shape_is_named(rng):
    b, op, x = image_problem(rng)
    found, sigma, loss = iterated(0 * b, op)
    assert found.abs().max() < 1e-6
    assert sigma.isfinite() & loss.isfinite()
    with pytest.raises(ValueError, match=r"x has shape \(25, 30\)"):
        hpr.DataTerm(b, op).step(x.T)
