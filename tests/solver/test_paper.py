"""With lam and alpha given: the paper's algorithm, its claims, and its authors' answers."""

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import DOUBLE_FIELDS, paper_gradient, paper_objective, sparse_problem
from torch_hpr import simulate

LAM, ALPHA = 0.02, 1.345
METHODS = ["mm", "accelerated"]


@pytest.fixture(params=DOUBLE_FIELDS)
def problem(request, rng):
    return sparse_problem(rng, request.param, n=512, noise="type2")


def paper_step(x, matrix, b):
    tau = 1.0
    while True:
        new = hpr.half_threshold(x - 2 * tau * paper_gradient(x, matrix, b, ALPHA), 2 * LAM * tau)
        fall = paper_objective(x, matrix, b, LAM, ALPHA) - paper_objective(new, matrix, b, LAM, ALPHA)
        if fall >= 1e-4 * (new - x).norm() ** 2:
            return new
        tau /= 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["real_laplace", "complex_outliers"])
def test_matches_the_authors_program(data, name, method):
    file = loadmat(data / "reference" / f"{name}.mat", squeeze_me=True)
    x = hpr.HuberL12PR(file["lam"], file["alpha"], method=method)(file["b"], hpr.DenseOperator(file["A"]))
    assert hpr.relative_error(x, file["x_reference"]) < 1e-4


@pytest.mark.parametrize("gain", [1.0, 3000.0])
def test_mm_is_the_papers_algorithm_step_for_step(problem, gain):
    b, op, _ = problem
    b = gain * b
    x = torch.linalg.eigh(op.matrix.mH @ (b[:, None] * op.matrix)).eigenvectors[:, -1] * b.mean().sqrt()
    if x.is_complex():
        x = x * (x.abs() >= x.abs().topk(12).values[-1])
    for _ in range(7):
        x = paper_step(x, op.matrix, b)
    solution = hpr.HuberL12PR(LAM, ALPHA, method="mm", max_iter=7, sparsity=6).solve(b, op)
    assert solution.iterations == 7
    assert hpr.relative_error(solution.x, x) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_the_objective_falls_to_a_fixed_point(problem, method):
    b, op, _ = problem
    solution = hpr.HuberL12PR(LAM, ALPHA, method=method, tol=1e-10).solve(b, op, history=True)
    x, tau = solution.x, 1e-3
    assert solution.converged
    assert len(solution.history) == solution.iterations + 1
    assert solution.history.diff().max() < 1e-13
    assert solution.history[-1] < solution.history[0]
    assert_close(solution.objective, paper_objective(x, op.matrix, b, LAM, ALPHA))
    stepped = hpr.half_threshold(x - 2 * tau * paper_gradient(x, op.matrix, b, ALPHA), 2 * LAM * tau)
    assert (stepped - x).norm() / tau < 1e-5


def test_the_rate_is_linear(problem):
    b, op, _ = problem

    def after(steps):
        return hpr.HuberL12PR(LAM, ALPHA, method="mm", tol=0, max_iter=steps).solve(b, op).x

    limit, steps = after(200), np.arange(35, 61, 5)
    logs = [hpr.relative_error(after(int(count)), limit).log().item() for count in steps]
    assert np.corrcoef(steps, logs)[0, 1] < -0.98


def test_the_error_falls_as_the_root_of_n(rng):
    counts, errors = [400, 1600, 6400], []
    for n in counts:
        b, op, x = sparse_problem(rng, n=n, p=16, s=4, batch=100, noise="type2")
        errors.append(hpr.relative_error(hpr.HuberL12PR(0.3 / n**0.5, ALPHA)(b, op), x).median().item())
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.12)


@pytest.mark.parametrize("method", METHODS)
def test_the_amplitude_residual_is_minimised_in_the_given_units(problem, method):
    b, op, _ = problem
    solution = hpr.HuberL12PR(LAM, 0.1, residual="amplitude", method=method, tol=1e-10).solve(b, op)
    values = solution.x[solution.x != 0].requires_grad_()
    field = op.matrix[:, solution.x != 0] @ values
    value = torch.nn.functional.huber_loss(field.abs(), b.clamp(min=0).sqrt(), delta=0.1)
    value = value + LAM * values.abs().sqrt().sum()
    assert_close(solution.objective, value.detach())
    assert torch.autograd.grad(value, values)[0].norm() < 1e-6


def test_each_sample_can_have_its_own_lam(rng):
    b, op, _ = sparse_problem(rng, torch.float64, batch=2, noise="type2")
    both = hpr.HuberL12PR(torch.tensor([0.25, 0.5]), ALPHA)(b, op)
    assert_close(both[1], hpr.HuberL12PR(0.5, ALPHA)(b[1], op))


@pytest.mark.parametrize("settings", [{"lam": LAM}, {"alpha": ALPHA}, {"method": "mm"}])
def test_what_is_not_given_is_tuned(problem, settings):
    b, op, x = problem
    solution = hpr.HuberL12PR(**settings).solve(b, op)
    assert hpr.relative_error(solution.x, x) < 0.04
    for name in settings.keys() - {"method"}:
        assert getattr(solution, name).item() == pytest.approx(settings[name])


def test_cross_validation_avoids_too_little_and_too_much_penalty(rng):
    op = simulate.gaussian_operator(160, 48, generator=rng)
    x = simulate.sparse_signal(48, 4, 3, generator=rng)
    b = simulate.measure(2 * x / x.norm(dim=-1, keepdim=True), op, "type2", generator=rng)
    lam, alpha = hpr.cross_validate(b, op, [0, 0.1, 20], [ALPHA], folds=3)
    assert lam.tolist() == pytest.approx([0.1] * 3)
    assert alpha.tolist() == pytest.approx([ALPHA] * 3)
