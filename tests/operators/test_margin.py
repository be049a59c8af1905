"""Holograms that are cut from a wider field."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.operators.test_contract import normal
from torch_hpr.data import read_inputs
from torch_hpr.operators import Detected

OPTICS = [0, 12, -30], 0.5, 1


@pytest.fixture
def op(rng):
    return hpr.Propagation((6, 5), *OPTICS, margin=4).to(rng.device).double()


def matrix_of(op):
    size = op.signal_shape[0] * op.signal_shape[1]
    return op(torch.eye(size, dtype=op.dtype).reshape(size, *op.signal_shape)).flatten(1).T


def test_the_frame_is_the_middle_of_the_wider_field(op, rng):
    x = normal(rng, 2, 14, 13)
    assert_close(op(x), hpr.Propagation((14, 13), *OPTICS).to(rng.device).double()(x)[..., 4:10, 4:9])
    assert_close(op(torch.ones_like(x)), torch.ones_like(op(x)))


def test_a_beam_that_leaves_the_frame_does_not_come_back():
    axis = torch.arange(96.0) - 48
    beam = torch.exp(-(axis[:, None] ** 2 + axis**2) / 36 + 1.5j * axis)
    periodic, open_ = (hpr.Propagation((32, 32), [265], 0.5, 1, margin) for margin in (0, 32))
    assert open_.intensity(beam).sum() < 1e-2 * periodic.intensity(beam[32:64, 32:64]).sum()


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_power_of_the_columns_is_that_of_the_matrix_above_a_floor(op, in_blocks, request):
    if in_blocks:
        request.getfixturevalue("small_blocks")
    power = matrix_of(op).abs().square().mean(0)
    assert_close(op._column_power()[0], power.clamp(min=0.01 * power.max()))


@pytest.mark.parametrize("readable", [True, False])
def test_steps_never_overshoot(op, readable):
    matrix = matrix_of(op)
    assert 0.85 < torch.linalg.eigvals(op._preconditioner(False, readable)(matrix.mH @ matrix)).abs().max() <= 1


def test_all_is_seen_and_only_the_frame_is_well_lit(op):
    for each in (op, Detected(op, torch.ones(3), torch.zeros(6, 5))):
        problem = read_inputs(torch.ones(3, 6, 5), each, None, None, "complex").problem
        lit = problem.is_well_lit.reshape(14, 13)
        assert problem.seen.all()
        assert lit[4:10, 4:9].all()
        assert lit.sum() == 30


def test_an_empty_beam_stays_flat():
    data = hpr.DataTerm(torch.full((1, 16, 16), 4.0), hpr.Propagation((16, 16), [5], 0.5, 1, margin=24))
    x = data.step(data.start())[0]
    assert_close(x, x[0, 0].expand_as(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("margin", [-1, 2.5, "auto"])
def test_a_margin_is_a_whole_number(margin):
    with pytest.raises((ValueError, TypeError), match="margin"):
        hpr.Propagation((6, 5), *OPTICS, margin=margin)
