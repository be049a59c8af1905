import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import FIELDS, image_problem, sparse_problem
from torch_hpr import simulate
from torch_hpr.data.phase import fix_phase

SOLVERS = {
    "self-tuning": {},
    "given": {"lam": 0.02, "alpha": 0.1345, "max_iter": 300},
    "mm": {"lam": 0.02, "alpha": 0.1345, "method": "mm", "max_iter": 300},
}


@pytest.fixture(params=SOLVERS)
def settings(request):
    return SOLVERS[request.param]


@pytest.fixture
def solver(settings):
    return hpr.HuberL12PR(**settings)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,)])
def test_any_batch_shape(rng, solver, batch):
    b, op, _ = sparse_problem(rng)
    solution = solver.solve(b.expand(*batch, -1), op, history=True)
    assert solution.x.shape == (*batch, 64)
    assert solution.outliers.shape == (*batch, 256)
    assert solution.history.shape[:-1] == batch
    for name in vars(solution).keys() - {"x", "outliers", "history"}:
        assert getattr(solution, name).shape == batch


def test_neighbours_do_not_change_an_answer(rng, solver):
    b, op, _ = sparse_problem(rng, torch.complex128, n=512, batch=4, noise="type2")
    b[0] = 1e3 * torch.rand(512, generator=rng) ** 4
    b[1] = 0
    solution = solver.solve(b, op)
    assert solution.trusted.tolist() == [False, True, True, True]
    assert_close(solution.x[3], solver(b[3], op), atol=1e-6, rtol=0)
    with pytest.warns(hpr.RecoveryWarning, match=r"1 of 4 samples \(0\) are not trusted") as caught:
        solver(b, op)
    assert caught[0].filename == __file__


def test_a_matrix_for_each_sample(rng, solver):
    op = simulate.gaussian_operator(400, 32, 3, generator=rng)
    x = simulate.sparse_signal(32, 4, 6, generator=rng).reshape(2, 3, 32)
    b = op.intensity(x)
    assert_close(solver(b, op)[1, 2], solver(b[1, 2], hpr.DenseOperator(op.matrix[2])), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="holds 3 matrices"):
        solver(b[:, 0], op)


def test_finished_samples_stop_costing_work(rng):
    b, op, _ = sparse_problem(rng, batch=16)
    b[0] = torch.rand(256, generator=rng) ** 4
    sizes = []
    op.register_forward_hook(lambda module, args, result: sizes.append(len(result)))
    iterations = hpr.HuberL12PR().solve(b, op).iterations
    assert sum(sizes) < 2 * iterations.sum() < 0.5 * 16 * iterations.max()


def test_invalid_measurements_are_as_good_as_absent(rng, solver):
    b, op, _ = sparse_problem(rng, torch.float64, n=600)
    valid = torch.rand(600, generator=rng) > 0.3
    solution = solver.solve(torch.where(valid, b, torch.nan), op, valid)
    assert_close(solution.x, solver(b[valid], hpr.DenseOperator(op.matrix[valid])), atol=1e-4, rtol=0)
    assert not solution.outliers[~valid].any()


def test_a_detector_mask_broadcasts(rng):
    b, op, x = image_problem(rng, shape=(48, 40))
    valid = torch.rand(48, 40, generator=rng) > 0.1
    assert hpr.relative_error(hpr.HuberL12PR()(b.masked_fill(~valid, torch.inf), op, valid), x, 2) < 1e-5


@pytest.mark.parametrize("dtype", FIELDS)
def test_darkness_gives_zeros(rng, solver, dtype):
    b, op, _ = sparse_problem(rng, dtype)
    solution = solver.solve(torch.zeros_like(b), op)
    assert not solution.x.any()
    assert solution.trusted
    assert solution.converged
    assert all(value.isfinite().all() for value in vars(solution).values() if value is not None)


def test_no_usable_measurement_is_reported(rng, solver):
    b, op, _ = sparse_problem(rng)
    for solution in (solver.solve(b, op, torch.tensor(False)), solver.solve(-b, op)):
        assert solution.status == hpr.Status.NO_DATA
        assert not solution.x.any()


def test_too_few_measurements_are_not_trusted(rng):
    b, op, _ = sparse_problem(rng, torch.complex64, n=80, s=64, batch=4, noise="none")
    assert not hpr.HuberL12PR().solve(b, op).trusted.any()
    assert (
        hpr.HuberL12PR(0, 1.0, max_iter=100).solve(b, op, x0=torch.ones(64)).status == hpr.Status.UNDERDETERMINED
    ).all()


@pytest.mark.parametrize("limit", [1, 7, 10])
def test_max_iter_is_a_hard_limit(rng, settings, limit):
    b, op, _ = image_problem(rng)
    solution = hpr.HuberL12PR(**{**settings, "max_iter": limit, "tol": 0}).solve(b * 1e3, op)
    assert solution.iterations == limit
    assert not solution.converged
    assert solution.x.isfinite().all()


def test_a_good_start_saves_iterations(rng):
    b, op, x = image_problem(rng)
    solver = hpr.HuberL12PR()
    warm = solver.solve(b, op, x0=x)
    assert warm.iterations < solver.solve(b, op).iterations / 2
    assert hpr.relative_error(warm.x, x, 2) < 1e-5


def test_repeatable_and_leaves_the_random_state_alone(rng, solver):
    b, op, _ = sparse_problem(rng, torch.complex64, n=512)
    state = torch.get_rng_state()
    assert torch.equal(solver(b, op), solver(b, op))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("x", [[1 + 2j, -3j, 0.5], [0, 1j, -1j], [0j, 0j]])
def test_the_phase_rule_undoes_any_rotation(x):
    x = torch.tensor([x])
    assert_close(fix_phase(x * (0.6 - 0.8j)), fix_phase(x))
    assert_close(fix_phase(x).abs(), x.abs())


@pytest.mark.parametrize("dtype", ["uint16", ">u2", "int32", ">f4", "float64"])
def test_numpy_counts(rng, dtype):
    b, op, x = sparse_problem(rng, noise="none")
    gain = 60000 / b.max()
    counts = (b * gain).round().cpu().numpy().astype(dtype)
    op = hpr.DenseOperator(op.matrix.cpu().numpy()[::-1])
    assert hpr.relative_error(hpr.HuberL12PR()(counts[::-1], op), (x * gain.sqrt()).cpu()) < 1e-3


def test_the_progress_bar_is_shown_on_request_only(rng, capsys):
    b, op, _ = sparse_problem(rng)
    hpr.HuberL12PR().solve(b, op)
    assert capsys.readouterr().err == ""
    iterations = hpr.HuberL12PR().solve(b, op, progress=True).iterations
    assert f"Solving: {iterations} iterations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda b: {"b": b.permute(2, 1, 0)}, ValueError, r"reversed.*b\.permute\(2, 1, 0\)"),
        (lambda b: {"b": b.permute(1, 2, 0)}, ValueError, r"b\.permute\(2, 0, 1\)"),
        (lambda b: {"b": b[0]}, ValueError, r"shape \(30, 25\), but CodedDiffraction gives \(4, 30, 25\)"),
        (lambda b: {"b": b / 0}, ValueError, "3000 NaN or infinite values"),
        (lambda b: {"b": b * 1j}, TypeError, "b is complex"),
        (lambda b: {"b": "b.npy"}, TypeError, "array of numbers"),
        (lambda b: {"b": np.ma.array(b.cpu().numpy())}, TypeError, "masked array"),
        (lambda b: {"op": b}, TypeError, "must be a torch_hpr.Operator"),
        (lambda b: {"op": hpr.CodedDiffraction(0 * b)}, ValueError, "measures nothing"),
        (lambda b: {"valid": b}, TypeError, "valid must be boolean"),
        (lambda b: {"valid": b[:2] > 0}, ValueError, "does not broadcast"),
        (lambda b: {"x0": b[0].T}, ValueError, "x0 has shape"),
        (lambda b: {"x0": b[0] / 0}, ValueError, "x0 holds NaN"),
    ],
)
def test_bad_input_is_named(rng, change, error, message):
    b, op, _ = image_problem(rng)
    with pytest.raises(error, match=message):
        hpr.HuberL12PR()(**{"b": b, "op": op, **change(b)})


@pytest.mark.parametrize(
    "settings",
    [
        {"lam": -1},
        {"lam": torch.inf},
        {"lam": "cv"},
        {"alpha": -1.0},
        {"alpha": 0},
        {"alpha": torch.tensor([1.0, torch.nan])},
        {"domain": "positive"},
        {"residual": "l2"},
        {"method": "newton"},
        {"tol": -1},
        {"max_iter": 0},
        {"sparsity": 2.5},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} "):
        hpr.HuberL12PR(**settings)
