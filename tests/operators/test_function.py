import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import FIELDS, sparse_problem


@pytest.mark.parametrize("dtype", FIELDS)
@pytest.mark.parametrize("given", [False, True])
def test_solves_like_the_matrix_that_it_wraps(rng, dtype, given):
    b, dense, x = sparse_problem(rng, dtype, batch=3)
    adjoint = (lambda z: dense.matrix.mH @ z) if given else None
    op = hpr.FunctionOperator(lambda x: dense.matrix @ x, 64, adjoint, dtype, rng.device)
    result = hpr.HuberL12PR()(b, op)
    assert result.dtype == dtype
    assert hpr.relative_error(result, x).max() < 1e-5


def test_a_real_signal_with_a_complex_field(rng):
    masks, x = torch.randn(6, 40, generator=rng), torch.randn(40, generator=rng)
    op = hpr.FunctionOperator(lambda x: torch.fft.rfft(masks * x), 40, dtype=torch.float32, device=rng.device)
    assert hpr.relative_error(hpr.HuberL12PR()(op.intensity(x), op), x) < 1e-5


def test_a_function_that_would_mix_a_batch_is_not_given_one():
    op = hpr.FunctionOperator(lambda x: x.cumsum(0), 2, dtype=torch.float32)
    assert op(np.array([[1, 2], [3, 4]])).tolist() == [[1, 3], [3, 7]]


def test_a_function_outside_torch_needs_its_adjoint():
    def forward(x):
        return torch.from_numpy(np.fft.fft(x.detach().numpy(), norm="ortho"))

    x = np.arange(8.0).reshape(2, 4)
    op = hpr.FunctionOperator(forward, 4, lambda z: torch.fft.ifft(z, norm="ortho"))
    assert_close(op.adjoint(op(x)).real.numpy(), x, check_dtype=False, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="Pass adjoint="):
        hpr.FunctionOperator(forward, 4)


@pytest.mark.parametrize("wrong", [torch.fft.ifft, torch.fft.fft, lambda z: 1.01 * 64 * torch.fft.ifft(z)])
def test_refuses_a_wrong_adjoint(wrong):
    with pytest.raises(ValueError, match="not the adjoint"):
        hpr.FunctionOperator(torch.fft.fft, 64, wrong)


@pytest.mark.parametrize("forward", [torch.abs, torch.conj, lambda x: x + 1])
def test_refuses_a_function_that_is_not_linear(forward):
    with pytest.raises(ValueError, match="not linear"):
        hpr.FunctionOperator(forward, 8)


def test_names_the_input_on_which_the_function_fails():
    with pytest.raises(ValueError, match=r"fails on a torch.complex64 tensor of shape \(8,\)"):
        hpr.FunctionOperator(lambda x: torch.ones(3, 8) @ x, 8)
