"""Implicit gradients against central differences."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import image_problem, sparse_problem
from torch_hpr import simulate


def assert_matches_differences(function, inputs, rng, step=1e-6, rel=1e-4):
    """Along one random direction for each input, and for a random linear readout of the result."""
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    result = function(*leaves)
    readout = torch.randn(result.shape, dtype=result.dtype, generator=rng)
    for index, gradient in enumerate(torch.autograd.grad(result, leaves, readout)):
        direction = torch.randn(gradient.shape, dtype=gradient.dtype, generator=rng) * inputs[index].abs()
        ahead, behind = (
            function(*inputs[:index], inputs[index] + sign * step * direction, *inputs[index + 1 :]) for sign in (1, -1)
        )
        expected = (readout.conj() * (ahead - behind)).sum().real / (2 * step)
        assert expected.abs() > 1e-7
        assert (gradient.conj() * direction).sum().real.item() == pytest.approx(expected.item(), rel=rel)


def dense_case(rng, domain):
    dtype = torch.complex128 if domain == "complex" else torch.float64
    op = simulate.gaussian_operator(160, 16, dtype=dtype, generator=rng)
    x = simulate.sparse_signal(16, 4, 2, dtype=dtype, generator=rng)
    x = x.abs() if domain == "nonnegative" else x
    return hpr.DenseOperator, op.matrix, simulate.measure(x, op, "gaussian", 0.05, generator=rng)


def coded_case(rng, domain):
    op = hpr.CodedDiffraction.random((5, 6), 6, rng).double()
    x = 4 * simulate.sparse_signal(30, 10, 2, dtype=torch.float64, generator=rng).abs().reshape(2, 5, 6)
    return hpr.CodedDiffraction, op.masks, simulate.measure(x, op, "gaussian", 0.05, generator=rng)


@pytest.mark.parametrize("residual", ["intensity", "amplitude"])
@pytest.mark.parametrize("domain", ["real", "complex", "nonnegative"])
@pytest.mark.parametrize("case", [dense_case, coded_case])
def test_gradients_reach_every_input(rng, case, domain, residual):
    build, tensor, b = case(rng, domain)
    start = hpr.HuberL12PR(2e-3, 0.2, domain, residual)(b, build(tensor))

    def solve(b, tensor, lam, alpha):
        return hpr.HuberL12PR(lam, alpha, domain, residual, tol=1e-15)(b, build(tensor), x0=start)

    assert_matches_differences(solve, [b, tensor, *torch.tensor([2e-3, 0.2], dtype=torch.float64)], rng)


def optics_case(name, rng):
    """A way to build an operator from a tensor, and that tensor."""
    window = 1 + 0.5 * torch.randn(6, 6, dtype=torch.complex128, generator=rng)
    places = torch.cartesian_prod(*[torch.arange(3.0, dtype=torch.float64)] * 2)
    fractions = places + 0.1 + 0.3 * torch.rand(9, 2, dtype=torch.float64, generator=rng)
    distances = torch.tensor([9.0, 17, 31, 44, 70, 95], dtype=torch.float64)
    support = (torch.arange(12)[:, None] < 3) & (torch.arange(12) < 3)
    return {
        "distances": (lambda d: hpr.Propagation((6, 6), d, 0.5, 1.0), distances),
        "positions": (lambda p: hpr.Ptychography(window, p, (8, 8)), fractions),
        "transfer": (lambda t: hpr.Ptychography(window, places, (8, 8), t), window.T.sgn()),
        "pupil": (lambda p: hpr.FourierPtychography((6, 6), (places - 1) / 12, 0.2, 0.5, 1.0, 2, p), window),
        "far field": (lambda _: hpr.FarField((12, 12), support).double(), None),
    }[name]


@pytest.mark.filterwarnings("ignore:.*not trusted")
@pytest.mark.parametrize("name", ["distances", "positions", "transfer", "pupil", "far field"])
def test_gradients_through_optics(rng, name):
    build, tensor = optics_case(name, rng)
    op = build(tensor)
    x = op.adjoint(op(1 + 0.5 * torch.randn(op.signal_shape, dtype=torch.complex128, generator=rng)))
    b = op.intensity(x) * (1 + 0.002 * torch.randn(op.measurement_shape, dtype=torch.float64, generator=rng))
    solver = hpr.HuberL12PR(0, torch.inf, residual="amplitude", tol=1e-15)
    start = solver(b, op, x0=x)

    def solve(b, tensor=None):
        return solver(b, build(tensor), x0=start)

    assert_matches_differences(solve, [b] if tensor is None else [b, tensor], rng, rel=1e-3)


def test_the_papers_method_is_differentiable_too(rng):
    _, matrix, b = dense_case(rng, "complex")
    solver, op = hpr.HuberL12PR(0.02, 0.5, method="mm", tol=1e-13), hpr.DenseOperator(matrix)
    start = solver(b, op)
    assert_matches_differences(lambda b: solver(b, op, x0=start), [b], rng, step=1e-4, rel=1e-3)


@pytest.mark.parametrize("stale_adjoint", [False, True])
def test_gradients_reach_what_a_function_closes_over(rng, stale_adjoint):
    _, matrix, b = dense_case(rng, "complex")

    def solve(matrix):
        adjoint = (lambda z: matrix.detach().mH @ z) if stale_adjoint else None
        op = hpr.FunctionOperator(lambda x: matrix @ x, 16, adjoint, matrix.dtype, matrix.device)
        return hpr.HuberL12PR(0.02, 0.5)(b, op)

    assert_matches_differences(solve, [matrix], rng)


def test_an_operator_outside_torch_passes_gradients_to_b():
    rng = torch.Generator().manual_seed(0)
    with torch.device("cpu"):
        _, matrix, b = dense_case(rng, "real")
        op = hpr.FunctionOperator(
            lambda x: torch.from_numpy(np.dot(x.numpy(), matrix.numpy().T)),
            16,
            lambda z: torch.from_numpy(np.dot(z.numpy(), matrix.numpy())),
            torch.float64,
        )
        assert_matches_differences(lambda b: hpr.HuberL12PR(0.02, 0.5)(b, op), [b], rng)


def test_self_tuning_differentiates_its_final_fit(rng):
    """One sample with outliers and a background and one with photon noise, so the residuals differ too."""
    b, op, x = sparse_problem(rng, torch.complex128, n=400, p=24, s=4, batch=2, noise="shot", level=5)
    b[0] = simulate.measure(x[0], op, "type3", generator=rng) + 0.2 * torch.rand(400, generator=rng)
    solver = hpr.HuberL12PR()
    assert solver.solve(b, op).amplitude.tolist() == [False, True]
    # The differences also see alpha follow the median of b, which the gradient leaves out.
    assert_matches_differences(lambda b, a: solver(b, hpr.DenseOperator(a)), [b, op.matrix], rng, rel=2e-2)


@pytest.mark.parametrize("settings", [{}, {"lam": 0.01}, {"alpha": 1.0}, {"method": "mm"}])
def test_a_fitted_background_takes_up_a_constant_in_the_gradient_too(rng, settings):
    b, op, _ = sparse_problem(rng, torch.float64, n=512, noise="type1")
    hpr.HuberL12PR(**settings)(b.requires_grad_(), op).square().sum().backward()
    assert b.grad.sum().abs() < 1e-6 * b.grad.abs().sum()


def test_outliers_and_invalid_measurements_get_no_gradient(rng):
    b, op, _ = image_problem(rng)
    valid = torch.rand(b.shape, generator=rng) > 0.05
    b = b.masked_fill(~valid, torch.nan).requires_grad_()
    solution = hpr.HuberL12PR().solve(b, op, valid)
    solution.x.abs().square().sum().backward()
    assert not b.grad[~valid | solution.outliers].any()
    # ‖x‖² is proportional to b, so Euler's identity gives the gradient's sum.
    assert_close((b.grad * b.nan_to_num()).sum(), solution.x.abs().square().sum(), rtol=1e-3, atol=0)


def test_a_solver_that_starts_at_the_answer_still_has_gradients(rng):
    b, op, _ = sparse_problem(rng, torch.float64, noise="type2")
    solver, b = hpr.HuberL12PR(0.02, 1.345), b.requires_grad_()
    x = solver(b, op)
    warm = solver.solve(b, op, x0=x)
    assert warm.iterations <= 5
    assert_close(*(torch.autograd.grad(result.sum(), b) for result in (warm.x, x)))


@pytest.mark.parametrize("settings", [{}, {"lam": 1e-5, "alpha": 0.1}])
def test_without_convergence_gradients_are_finite_and_warned_of(rng, settings):
    b, op, x = image_problem(rng)
    result = hpr.HuberL12PR(**settings, max_iter=2).solve(b.requires_grad_(), op).x
    with pytest.warns(hpr.RecoveryWarning, match="did not converge on 1 of 1"):
        (result - x).abs().square().sum().backward()
    assert b.grad.isfinite().all()


@pytest.mark.parametrize("settings", [{}, {"lam": 0.02, "alpha": 1.0}, {"lam": 0.0, "alpha": 1.0}])
def test_a_dark_sample_does_not_spoil_the_gradients(rng, settings):
    b, op, _ = sparse_problem(rng, torch.complex64, n=512, batch=2, noise="type2")
    b[0] = 0
    op.matrix.requires_grad_()
    hpr.HuberL12PR(**settings)(b.requires_grad_(), op).real.sum().backward()
    assert op.matrix.grad.isfinite().all()
    assert not b.grad[0].any()
    assert b.grad[1].any()


def test_the_graph_does_not_grow_with_the_iterations(rng):
    b, op, _ = sparse_problem(rng, noise="type2")

    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            hpr.HuberL12PR(0.02, 1.0, tol=0, max_iter=iterations)(b.requires_grad_(), op)
        return sum(sizes)

    assert saved(50) == saved(500) > 0
