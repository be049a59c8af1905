"""Readings that sum several intensities."""

import math

import pytest
import torch
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

import torch_hpr as hpr
from tests.operators.test_contract import normal
from torch_hpr.operators import Detected


def binned(light, factor):
    return avg_pool2d(light, factor, divisor_override=1)


def test_the_readings_are_sums_of_those_inside(rng):
    op, x = hpr.CodedDiffraction(normal(rng, 3, 6, 12)), normal(rng, 2, 6, 12)
    light = op.intensity(x)
    assert_close(hpr.Incoherent(op).intensity(x), light.sum(1))
    assert_close(hpr.Binned(op, 3).intensity(x), binned(light, 3))
    assert_close(hpr.Binned(hpr.Binned(op, 3), 2).intensity(x), binned(light, 6))
    assert_close(hpr.simulate.measure(x, hpr.Binned(hpr.Incoherent(op), 2), "gaussian", 0), binned(light, 2).sum(1))


def test_a_binned_far_field_is_the_binned_centred_pattern_shifted_back(rng):
    op, x = hpr.FarField((8, 12)).double(), normal(rng, 8, 12)
    centred = binned(torch.fft.fftshift(op.intensity(x))[None], 2)[0]
    assert_close(hpr.Binned(op, 2).intensity(x), torch.fft.ifftshift(centred))


@pytest.mark.parametrize("probed", [False, True])
@pytest.mark.parametrize(
    "wrap", [hpr.Incoherent, lambda op: hpr.Binned(op, 2), lambda op: hpr.Binned(hpr.Incoherent(op), 2)]
)
def test_facts_are_those_of_the_matrix(wrap, probed, rng):
    masks = normal(rng, 3, 4, 6)
    masks[:, :2, :2] = masks[0, 2:] = 0
    op = wrap(hpr.FunctionOperator(lambda x: masks * x, (4, 6), dtype=masks.dtype, device=rng.device))
    readings, kind = math.prod(op.measurement_shape), hpr.Operator if probed else type(op)
    light = op.intensity(torch.eye(24, dtype=masks.dtype).reshape(24, 4, 6)).flatten(1)
    weights = normal(rng, 2, readings).real
    assert_close(kind._column_power(op)[0], light.sum(1) / readings)
    assert torch.equal(kind._lit_rows(op)[0], light.any(0))
    assert_close(kind._weighted_diagonal(op, weights), weights @ light.T)


def test_the_tensors_inside_can_be_refined():
    assert set(hpr.Binned(hpr.Propagation((4, 4), [9], 0.5, 1), 2)._refinable()) >= {"distances", "wavelength"}
    assert not hpr.Binned(hpr.FarField((4, 4)), 2)._refinable()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hpr.Incoherent(hpr.DenseOperator(torch.ones(4, 2))), "has no other"),
        (lambda: hpr.Binned(hpr.DenseOperator(torch.ones(4, 2)), 2), "two last axes"),
        (lambda: hpr.Binned(hpr.FarField((4, 5)), 2), "multiples of the factor"),
        (lambda: hpr.Binned(hpr.FarField((4, 4)), 0), "factor"),
        (lambda: hpr.Binned(Detected(hpr.FarField((4, 4)), torch.ones(()), torch.ones(4, 4)), 2), "op.optics"),
        (lambda: hpr.UnrolledHPR(2)(torch.ones(2, 2), hpr.Binned(hpr.FarField((4, 4)), 2)), "4 incoh.*HuberL12PR"),
    ],
)
def test_refusals_name_the_cure(build, message):
    with pytest.raises(ValueError, match=message):
        build()
