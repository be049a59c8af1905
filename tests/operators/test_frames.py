"""Blocks of frames give what the whole operator gives."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.operators.test_contract import normal
from torch_hpr.operators import Detected, frame_blocks, frames


def with_gains(op):
    gains = torch.linspace(0.3, 2, op.measurement_shape[0], dtype=torch.float64)
    return Detected(op, gains, torch.ones(op.measurement_shape[1:]))


OPERATORS = {
    "masks": lambda rng: hpr.CodedDiffraction(normal(rng, 5, 4, 6)),
    "holograms": lambda rng: hpr.Propagation((4, 6), [3, 5, -4, 7, 9], 1, 0.45).to(rng.device).double(),
    "a margin": lambda rng: hpr.Propagation((4, 6), [3, 5, -4, 7, 9], 1, 0.45, margin=1).to(rng.device).double(),
    "gains": lambda rng: with_gains(OPERATORS["holograms"](rng)),
    "binned": lambda rng: hpr.Binned(OPERATORS["holograms"](rng), 2),
    "binned with gains": lambda rng: with_gains(hpr.Binned(hpr.Binned(OPERATORS["masks"](rng), 2), 1)),
}


@pytest.fixture(params=OPERATORS)
def op(request, rng):
    return OPERATORS[request.param](rng)


def assert_frames_match(op, rng):
    x, z = normal(rng, 2, *op.signal_shape), normal(rng, 2, *op.field_shape)
    parts, total = op._frames(), torch.zeros_like(x)
    for some in (slice(0, 2), torch.arange(2, op.measurement_shape[0]).flip(0)):
        assert_close(parts.fields(parts.shared(x), some), op(x)[..., some, :, :])
        parts.add_adjoint_(total, z[..., some, :, :], some)
    assert_close(parts.signal(total), op.adjoint(z))


@pytest.mark.parametrize("in_blocks", [False, True])
def test_frames_add_up_to_the_operator(op, rng, in_blocks, request):
    if in_blocks:
        request.getfixturevalue("small_blocks")
    assert_frames_match(op, rng)
    assert_frames_match(op._prepared(torch.float64), rng)


def test_probing_never_forms_the_whole_field(op, rng, small_blocks, monkeypatch):
    size = op.signal_shape[0] * op.signal_shape[1]
    matrix = op(torch.eye(size, dtype=op.dtype).reshape(size, *op.signal_shape)).flatten(1).T
    x = normal(rng, 2, *op.signal_shape)
    monkeypatch.setattr(type(op), "forward", None)
    monkeypatch.setattr(type(op), "adjoint", None)
    assert len(frame_blocks(op)) > 1
    assert_close(frames.gram_product(op, x).flatten(1), x.flatten(1) @ (matrix.mH @ matrix).T)
    assert hpr.Operator._lit_rows(op).tolist() == [[True] * (len(matrix) // (op._modes or 1))]
    power = matrix.abs().square().sum(0) / len(matrix) * (op._modes or 1)
    assert_close(hpr.Operator._column_power(op).mean(), power.mean(), rtol=0.3, atol=0)
    steps = op._inverse_gram(False, True)(torch.eye(size, dtype=op.dtype)).T @ matrix.mH @ matrix
    assert 0.7 < torch.linalg.eigvals(steps).abs().max() < 1.1


def test_holograms_in_blocks_keep_no_table_as_large_as_their_field(rng, small_blocks):
    op = OPERATORS["holograms"](rng)._prepared(torch.float64)
    assert {table.shape for table in op._derived} == {op.signal_shape}
