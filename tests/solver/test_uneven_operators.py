"""Operators and data that are far from the random matrices of the theory."""

import pytest
import torch

import torch_hpr as hpr
from tests.helpers import sparse_problem
from torch_hpr import simulate

solver = hpr.HuberL12PR()


def test_readings_outside_a_pupil_are_ignored(rng):
    masks, x = hpr.CodedDiffraction.random((16, 16), 16, rng).masks, torch.rand(2, 16, 16, generator=rng)
    frequencies = torch.fft.fftfreq(16)
    pupil = frequencies[:, None] ** 2 + frequencies**2 < 0.35**2
    op = hpr.FunctionOperator(lambda v: torch.fft.fft2(masks * v) * pupil, (16, 16), device=x.device)
    assert hpr.relative_error(solver(op.intensity(x), op), x, 2).max() < 1e-5


def test_rows_of_zeros_are_ignored(rng):
    b, op, x = sparse_problem(rng, s=64, n=400, batch=4)
    op = hpr.DenseOperator(torch.nn.functional.pad(op.matrix, (0, 0, 0, 500)))
    assert hpr.relative_error(solver(torch.nn.functional.pad(b, (0, 500)), op), x).max() < 1e-5


def test_photons_among_mostly_dark_pixels_are_not_outliers(rng):
    x, op = torch.rand(16, 16, generator=rng), hpr.CodedDiffraction.random((16, 16), 40, rng)
    x = x * (0.5 / x.square().mean()).sqrt()
    solution = hpr.HuberL12PR(domain="nonnegative").solve(torch.poisson(op.intensity(x), generator=rng), op)
    assert solution.outliers.float().mean() < 0.02
    assert hpr.relative_error(solution.x, x, 2) < 0.5


@pytest.mark.parametrize("as_function", [False, True])
def test_columns_of_very_different_sizes(rng, as_function):
    matrix, x = torch.randn(256, 32, generator=rng) * torch.logspace(0, 3, 32), torch.randn(8, 32, generator=rng)
    op = hpr.DenseOperator(matrix)
    if as_function:
        op = hpr.FunctionOperator(op, 32, dtype=torch.float32)
    assert hpr.relative_error(solver(op.intensity(x), op), x).max() < 1e-3


def test_pixels_that_no_mask_sees_are_zero(rng):
    masks, x = torch.rand(5, 16, 16, generator=rng) > 0.5, torch.rand(16, 16, generator=rng)
    op, seen = hpr.CodedDiffraction(masks), masks.any(0)
    result = hpr.HuberL12PR(domain="real")(op.intensity(x), op)
    assert not seen.all()
    assert hpr.relative_error(result, x * seen, 2) < 1e-5


def test_a_start_of_zeros_does_not_end_the_search(rng):
    b, op, x = sparse_problem(rng)
    assert hpr.relative_error(solver(b, op, x0=torch.zeros(64)), x) < 1e-5


def test_an_empty_batch_of_images(rng):
    assert solver(torch.zeros(0, 4, 8, 8), hpr.CodedDiffraction.random((8, 8), 4, rng)).shape == (0, 8, 8)


def test_tiny_problems(rng):
    op, x = simulate.gaussian_operator(8, 2, 20, generator=rng), torch.randn(20, 2, generator=rng)
    solution = solver.solve(op.intensity(x), op)
    assert (hpr.relative_error(solution.x, x) < 1e-4).sum() >= 17


def test_a_real_function_with_a_complex_field_has_no_complex_domain():
    op = hpr.FunctionOperator(torch.fft.fft, 8, dtype=torch.float32, device=torch.get_default_device())
    with pytest.raises(ValueError, match="built for real signals"):
        hpr.HuberL12PR(domain="complex")(torch.ones(8), op)


def test_a_module_in_half_precision_still_serves(rng):
    _, dense, x = sparse_problem(rng)
    linear = torch.nn.Linear(64, 256, bias=False).requires_grad_(False)
    linear.weight.copy_(dense.matrix)
    op = hpr.FunctionOperator(linear, 64, dtype=torch.float32).half()
    assert hpr.relative_error(hpr.HuberL12PR(tol=1e-3, max_iter=100)(dense.intensity(x), op), x) < 1e-2
