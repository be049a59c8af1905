import pytest
import torch
from pylops.optimization.cls_sparsity import _halfthreshold
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import DOUBLE_FIELDS, FIELDS
from torch_hpr.ops.threshold import shrink

CUTOFF = 54 ** (1 / 3) / 4


@pytest.mark.parametrize("dtype", DOUBLE_FIELDS)
def test_no_point_of_a_fine_grid_is_better(rng, dtype):
    x = torch.randn(40, 1, dtype=dtype, generator=rng)
    mu = 3 * torch.rand(40, 1, dtype=torch.float64, generator=rng)
    line = torch.arange(-150, 151, dtype=torch.float64) / 50
    grid = (line + 1j * line[:, None]).flatten() if dtype.is_complex else line

    def cost(v):
        return (v - x).abs() ** 2 + mu * v.abs().sqrt()

    assert (cost(hpr.half_threshold(x, mu)) <= cost(grid).amin(1, keepdim=True) + 1e-12).all()


@pytest.mark.parametrize("mu", [0.01, 0.5, 3.0])
def test_agrees_with_pylops(rng, mu):
    x = 2 * torch.randn(500, dtype=torch.float64, generator=rng)
    assert_close(hpr.half_threshold(x, mu).cpu().numpy(), _halfthreshold(x.cpu().numpy(), mu))


def test_jumps_to_two_thirds_of_the_cutoff():
    x = torch.tensor([CUTOFF, CUTOFF + 1e-12], dtype=torch.float64)
    assert hpr.half_threshold(x, 1.0).tolist() == pytest.approx([0, 2 * CUTOFF / 3])


@pytest.mark.parametrize("dtype", FIELDS)
def test_the_inner_loop_form_is_the_same_function(rng, dtype):
    x = torch.randn(1000, dtype=dtype, generator=rng) * torch.tensor([0, 1e-6, 1, 1e6]).repeat(250)
    for mu in torch.tensor([0, 1e-9, 1, 1e9]):
        assert_close(shrink(x, mu), hpr.half_threshold(x, mu), rtol=1e-5, atol=0)


@pytest.mark.parametrize("dtype", DOUBLE_FIELDS)
def test_first_and_second_derivatives(rng, dtype):
    x = (2 * torch.randn(3, 4, dtype=dtype, generator=rng)).requires_grad_()
    mu = (0.1 + torch.rand(4, dtype=torch.float64, generator=rng)).requires_grad_()
    assert gradcheck(hpr.half_threshold, (x, mu), check_forward_ad=True)
    assert gradgradcheck(hpr.half_threshold, (x, mu))


@pytest.mark.parametrize("dtype", FIELDS + DOUBLE_FIELDS)
@pytest.mark.parametrize("mu", [0.0, 1e-30, 1.0])
def test_finite_at_the_edges(dtype, mu):
    x = torch.tensor([0, 1e-30, -1e-30, CUTOFF * mu ** (2 / 3), 1, 1e30] * 4, dtype=dtype, requires_grad=True)
    mu = torch.tensor(mu, requires_grad=True)
    result = hpr.half_threshold(x, mu)
    gradients = torch.autograd.grad(result, (x, mu), torch.ones_like(result))
    assert all(values.isfinite().all() for values in (result, *gradients))


def test_is_the_identity_without_a_penalty():
    x = torch.tensor([0.0, 1e-30, -2.0], requires_grad=True)
    result = hpr.half_threshold(x, 0)
    assert torch.equal(result, x)
    assert torch.autograd.grad(result.sum(), x)[0].tolist() == [1, 1, 1]


def test_nan_is_not_hidden():
    assert hpr.half_threshold(torch.tensor(torch.nan), 1.0).isnan()


@pytest.mark.parametrize("mu", [-1.0, torch.nan, torch.tensor([1.0, -1.0])])
def test_refuses_a_negative_mu(mu):
    with pytest.raises(ValueError, match="mu must not be negative"):
        hpr.half_threshold(torch.ones(2), mu)


def test_the_module_learns_a_parameter():
    module = hpr.HalfThreshold(torch.nn.Parameter(torch.tensor(1.0)))
    module(torch.tensor([4.0])).sum().backward()
    rho = hpr.half_threshold(torch.tensor(4.0), 1.0)
    assert_close(dict(module.named_parameters())["mu"].grad, -(rho**-0.5) / 4 / (1 - rho**-1.5 / 8))
