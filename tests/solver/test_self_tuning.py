import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import DOUBLE_FIELDS, FIELDS, image_problem, sparse_problem
from torch_hpr import simulate

solver = hpr.HuberL12PR()


@pytest.mark.parametrize("dtype", FIELDS + DOUBLE_FIELDS)
def test_sparse_signals_come_back_to_rounding_level_despite_outliers(rng, dtype):
    b, op, x = sparse_problem(rng, dtype, n=256, p=128, s=12, batch=20)
    solution = solver.solve(b, op)
    assert solution.x.dtype == dtype
    assert hpr.relative_error(solution.x, x).max() < (1e-6 if dtype in FIELDS else 1e-10)
    assert torch.equal(solution.x != 0, x != 0)
    assert (solution.status == hpr.Status.SUCCESS).all()


@pytest.mark.parametrize("dtype", FIELDS)
def test_as_many_measurements_as_entries_mostly_suffice(rng, dtype):
    b, op, x = sparse_problem(rng, dtype, n=128, p=128, s=12, batch=20)
    assert (hpr.relative_error(solver.solve(b, op).x, x) < 5e-3).sum() >= 16


@pytest.mark.parametrize("dtype", FIELDS)
@pytest.mark.parametrize("noise", ["type1", "type2", "gaussian"])
def test_under_noise_it_rivals_a_fit_on_the_true_support(rng, dtype, noise):
    op = simulate.gaussian_operator(768, 128, dtype=dtype, generator=rng)
    x = simulate.sparse_signal(12, 12, 24, dtype=dtype, generator=rng)
    padded = torch.nn.functional.pad(x, (0, 116))
    b = simulate.measure(padded, op, noise, generator=rng)
    centred = b - (b - op.intensity(padded)).mean(-1, keepdim=True)
    oracle = hpr.HuberL12PR(0, torch.inf)(centred, hpr.DenseOperator(op.matrix[:, :12]), x0=x)
    assert hpr.relative_error(solver(b, op), padded).median() < 1.3 * hpr.relative_error(oracle, x).median()


@pytest.mark.parametrize("dtype", FIELDS)
def test_does_no_harm_to_a_dense_signal(rng, dtype):
    b, op, x = sparse_problem(rng, dtype, n=512, s=64, batch=12, noise="gaussian", level=0.05)
    least_squares = hpr.relative_error(hpr.HuberL12PR(0, torch.inf)(b, op, x0=x), x)
    ratios = hpr.relative_error(solver(b, op), x) / least_squares
    assert ratios.median() < 1.1
    assert ratios.max() < 1.5


@pytest.mark.parametrize("domain", ["complex", "real", "nonnegative"])
@pytest.mark.parametrize("kind", ["hi", "star", "cell"])
def test_images_with_a_quarter_of_outliers(rng, kind, domain):
    b, op, x = image_problem(rng, kind, (45, 38), level=0.25)
    solution = hpr.HuberL12PR(domain=domain).solve(b, op)
    assert solution.x.is_complex() == (domain == "complex")
    # No alignment: the phase rule must already give the picture.
    assert (solution.x - x).norm() < 1e-5 * x.norm()
    added = (b - op.intensity(x)) / b.mean()
    assert solution.outliers[added > 1e-3].all()
    assert solution.outliers[added == 0].float().mean() < 0.01
    assert solution.misfit < 1e-5


def test_an_object_with_phase(rng):
    _, op, x = image_problem(rng, shape=(48, 40))
    x = x * torch.exp(1j * simulate.smooth_phase(x.shape, generator=rng))
    assert hpr.relative_error(solver(simulate.measure(x, op, "type3", 0.15, generator=rng), op), x, 2) < 1e-5


@pytest.mark.parametrize(("share", "reading"), [(0.05, 0.0), (0.01, 1e6), (0.01, 1e37), (0.01, -1e6)])
def test_stuck_pixels(rng, share, reading):
    b, op, x = image_problem(rng, shape=(48, 40), noise="none")
    b[torch.rand(b.shape, generator=rng) < share] = reading
    assert hpr.relative_error(solver(b, op), x, 2) < 1e-4


@pytest.mark.parametrize("level", [-0.4, 0.002, 0.05, 5.0])
def test_finds_a_constant_background(rng, level):
    b, op, x = image_problem(rng, noise="none")
    solution = solver.solve(b + level * b.mean(), op)
    assert hpr.relative_error(solution.x, x, 2) < 1e-3
    assert solution.background.item() == pytest.approx(level * b.mean().item(), rel=1e-2)


def test_noise_is_not_trimmed_as_outliers_nor_outliers_fitted_as_noise(rng):
    b, op, x = image_problem(rng, shape=(48, 40), noise="gaussian", level=0.01)
    assert solver.solve(b, op).outliers.float().mean() < 0.02
    spoilt = b + simulate.measure(x, op, "type3", 0.2, generator=rng) - op.intensity(x)
    assert hpr.relative_error(solver(spoilt, op), x, 2) < 0.04


def test_the_residual_follows_the_noise(rng):
    b, op, x = image_problem(rng, shape=(48, 40), noise="gaussian", level=0.02)
    counts = torch.poisson(op.intensity(x) * 2000, generator=rng)
    assert solver.solve(torch.stack([b, counts]), op).amplitude.tolist() == [False, True]
    assert hpr.HuberL12PR(residual="amplitude").solve(b, op).amplitude
    assert not hpr.HuberL12PR(residual="intensity").solve(counts, op).amplitude


@pytest.mark.parametrize("noise", ["type3", "type2"])
@pytest.mark.parametrize(("gain", "size"), [(1e-12, 1), (1e12, 1), (1, 1e-3), (1, 1e3)])
def test_units_do_not_matter(rng, noise, gain, size):
    b, op, _ = sparse_problem(rng, torch.complex64, batch=4, noise=noise)
    rescaled = solver(b * gain, hpr.DenseOperator(op.matrix * size))
    assert_close(rescaled * size / gain**0.5, solver(b, op), atol=1e-4, rtol=0)


@pytest.mark.parametrize("others", [0.0, 0.1, 0.3])
def test_one_bright_point_is_not_mistaken_for_a_background(rng, others):
    op = hpr.CodedDiffraction.random((16, 16), 4, rng)
    x = others * simulate.sparse_signal(256, 8, generator=rng).reshape(16, 16)
    x[3, 4] = 1.0
    solution = solver.solve(op.intensity(x), op)
    assert solution.trusted == (hpr.relative_error(solution.x, x, 2) < 1e-2)


@pytest.mark.parametrize("problem", [sparse_problem, image_problem])
def test_exact_data_need_few_iterations_and_keep_exact_zeros(rng, problem):
    b, op, x = problem(rng, level=0.05)
    solution = solver.solve(b, op)
    assert solution.iterations <= 45
    assert torch.equal(solution.x != 0, x != 0)
    assert hpr.relative_error(solution.x, x, x.ndim) < 3e-6


def test_under_normal_noise_a_dense_fit_is_nearly_as_good_as_least_squares(rng):
    b, op, x = image_problem(rng, "hi", (40, 40), "gaussian", 0.1)
    best = hpr.HuberL12PR(0, torch.inf, tol=1e-5)(b, op, x0=x)
    assert hpr.relative_error(solver(b, op), x, 2) < 1.08 * hpr.relative_error(best, x, 2)


def test_a_dense_fit_through_half_the_readings_does_not_end_the_search(rng):
    b, op, x = sparse_problem(rng, n=256, p=128, s=12, batch=40, noise="gaussian")
    assert hpr.relative_error(solver.solve(b, op).x, x).max() < 0.1


def test_gaps_and_outliers_that_leave_barely_enough_readings(rng):
    op, x = hpr.CodedDiffraction.random((24, 20), 4, rng), torch.rand(3, 24, 20, generator=rng)
    b = simulate.measure(x, op, "type3", 0.15, generator=rng)
    assert hpr.relative_error(solver(b, op, torch.rand(b.shape, generator=rng) > 0.2), x, 2).max() < 1e-5


def test_a_loose_tolerance_does_not_turn_noise_into_outliers(rng):
    b, op, _ = image_problem(rng, noise="gaussian", level=0.01)
    assert hpr.HuberL12PR(tol=1e-3).solve(b, op).outliers.float().mean() < 0.05


def test_a_loose_fit_to_a_few_readings_is_not_trusted(rng):
    op, x = simulate.gaussian_operator(16, 4, 40, generator=rng), torch.randn(40, 4, generator=rng)
    solution = solver.solve(op.intensity(x), op)
    assert hpr.relative_error(solution.x, x)[solution.trusted].max() < 1e-3
