import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import DOUBLE_FIELDS, FIELDS


@pytest.mark.parametrize("dtype", FIELDS)
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_is_torchs_loss_on_the_modulus(rng, dtype, reduction):
    first, second = torch.randn(2, 5, 7, dtype=dtype, generator=rng)
    expected = torch.nn.functional.huber_loss((first - second).abs(), torch.zeros(5, 7), reduction, delta=0.8)
    assert_close(hpr.HuberLoss(0.8, reduction)(first, second), expected)


@pytest.mark.parametrize("dtype", DOUBLE_FIELDS)
def test_first_and_second_derivatives(rng, dtype):
    first, second = torch.randn(2, 3, 4, dtype=dtype, generator=rng)
    second[0] = first[0]
    alpha = 0.5 + torch.rand(4, dtype=torch.float64, generator=rng)
    inputs = [tensor.clone().requires_grad_() for tensor in (first, second, alpha)]
    assert gradcheck(hpr.huber_loss, inputs)
    assert gradgradcheck(hpr.huber_loss, inputs)


@pytest.mark.parametrize("dtype", FIELDS)
@pytest.mark.parametrize("alpha", [0.0, 1e-30, 1.0])
def test_finite_at_the_edges(dtype, alpha):
    x = torch.tensor([0, 1e-30, alpha, -alpha, 1e30] * 4, dtype=dtype, requires_grad=True)
    alpha = torch.tensor(alpha, requires_grad=True)
    loss = hpr.huber_loss(x, torch.zeros(()), alpha)
    assert all(values.isfinite().all() for values in (loss, *torch.autograd.grad(loss, (x, alpha))))


def test_an_infinite_width_is_least_squares():
    assert hpr.huber_loss(torch.tensor([3.0]), torch.zeros(1), torch.inf) == 4.5


def test_refuses_bad_settings():
    with pytest.raises(ValueError, match="alpha must not be negative"):
        hpr.huber_loss(torch.ones(1), torch.ones(1), -1)
    with pytest.raises(ValueError, match="reduction must be one of"):
        hpr.HuberLoss(reduction="average")
