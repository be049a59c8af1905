import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import FIELDS, image_problem, sparse_problem
from torch_hpr import baselines, simulate


@pytest.fixture(params=["l0l1_pr", "l12_lad", "lad_admm", "m_mraf", "m_rwf"])
def method(request):
    return getattr(baselines, request.param)


@pytest.mark.parametrize("dtype", FIELDS)
def test_recovers_clean_and_mildly_corrupted_signals(method, rng, dtype):
    clean, op, x = sparse_problem(rng, dtype, n=320, p=32, s=4, batch=2, noise="none")
    b = torch.stack([clean, simulate.measure(x, op, "type3", 0.05, generator=rng)])
    assert hpr.relative_error(method(b, op), x).max() < 1e-4


def test_recovers_an_image_around_gaps_in_any_units(method, rng):
    b, op, x = image_problem(rng, shape=(16, 14), level=0.03)
    valid = torch.rand(b.shape, generator=rng) > 0.05
    found = method((1e8 * b).masked_fill(~valid, torch.nan), op, valid, domain="nonnegative")
    assert hpr.relative_error(found, 1e4 * x, 2) < 1e-2


def test_darkness_gives_zeros_and_nonsense_a_warning(method, rng):
    b, op, _ = sparse_problem(rng, n=320, p=32)
    with pytest.warns(hpr.RecoveryWarning, match="2 of 3"):
        found = method(torch.stack([0 * b, b.flip(0), -b]), op, max_iter=20)
    assert found.isfinite().all()
    assert not found[0].any()


def test_divergence_is_reported_and_is_not_nan(rng):
    b, op, _ = sparse_problem(rng)
    with pytest.warns(hpr.RecoveryWarning):
        assert baselines.lad_admm(b, op, step=50).isfinite().all()
    with pytest.raises(ValueError, match="step must be a finite positive"):
        baselines.m_rwf(b, op, step=0)


@pytest.mark.filterwarnings("ignore::torch_hpr.RecoveryWarning")
def test_a_step_of_m_rwf_is_the_published_one(rng):
    b, op, _ = sparse_problem(rng, torch.float64, n=321, p=32)
    matrix = op.matrix / op.matrix.square().mean(0).sqrt()
    b = hpr.DenseOperator(matrix).intensity(torch.randn(32, dtype=torch.float64, generator=rng))
    x, after = (baselines.m_rwf(b, hpr.DenseOperator(matrix), start="truncated", max_iter=steps) for steps in (1, 2))
    z = matrix @ x
    residual = z.abs() - b.sqrt()
    kept = residual.abs() <= 3 * residual.abs().median()
    assert_close(hpr.align_phase(x - 0.8 / 321 * matrix.T @ (kept * residual * z.sign()), after), after)
