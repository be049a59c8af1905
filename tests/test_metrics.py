import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr


def test_error_is_the_minimum_over_all_phases(rng):
    estimate, truth = torch.randn(2, 6, 4, 5, dtype=torch.complex128, generator=rng)
    turns = torch.exp(1j * torch.linspace(0, 2 * torch.pi, 5000)).reshape(-1, 1, 1, 1)
    searched = (turns * estimate - truth).norm(dim=(-2, -1)).amin(0) / truth.norm(dim=(-2, -1))
    assert_close(hpr.relative_error(estimate, truth, ndim=2), searched, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_rotated_copy_has_no_error_at_any_scale(rng, scale):
    truth = scale * torch.randn(8, generator=rng)
    assert hpr.relative_error(truth * (0.6 + 0.8j), truth) < 1e-6
    assert_close(hpr.align_phase(-truth, truth), truth)
    assert hpr.relative_error(2 * truth, truth).item() == pytest.approx(1)


def test_zeros_give_no_nan():
    zero, one = torch.zeros(3), torch.ones(3)
    assert [hpr.relative_error(*pair).item() for pair in [(zero, zero), (zero, one), (one, zero)]] == [
        0,
        1,
        torch.inf,
    ]


def test_refuses_signals_of_different_shapes():
    with pytest.raises(ValueError, match="must agree"):
        hpr.relative_error(torch.ones(3, 1), torch.ones(3))
