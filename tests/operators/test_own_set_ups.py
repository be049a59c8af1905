"""Masks and distances that differ from sample to sample give what a loop over the samples gives."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.operators import frames

SHAPE = (16, 12)


@pytest.fixture(params=["masks", "holograms"])
def case(request, rng):
    """What builds the operator, its tensor for three samples, and their objects."""
    x = torch.polar(1 - 0.3 * torch.rand(3, *SHAPE, generator=rng), 0.5 * torch.rand(3, *SHAPE, generator=rng))
    sizes = torch.tensor([1, 1.6, 0.7])
    if request.param == "masks":
        masks = torch.randn(3, 6, *SHAPE, dtype=torch.complex64, generator=rng)
        return hpr.CodedDiffraction, masks * sizes.view(3, 1, 1, 1), x
    return lambda d: hpr.Propagation(SHAPE, d, 0.5, 0.4), torch.tensor([3.0, 7, 12, 20]) * sizes[:, None], x


def test_products_broadcast_and_a_wrong_batch_is_named(case):
    build, own, x = case
    op, alone = build(own), [build(one) for one in own]
    assert_close(z := op(x), torch.stack([one(sample) for one, sample in zip(alone, x, strict=True)]))
    with torch.no_grad():
        assert_close(op.adjoint(z[0]), torch.stack([one.adjoint(z[0]) for one in alone]))
    assert_close(op.inverse_gram(x)[1], alone[1].inverse_gram(x[1]))
    for call in (lambda: op(x[:2]), lambda: hpr.HuberL12PR()(z[:2].abs(), op)):
        with pytest.raises(ValueError, match="holds 3"):
            call()


@pytest.mark.filterwarnings("ignore:The solver did not converge")
@pytest.mark.parametrize("method", [hpr.HuberL12PR(0, 1.0, max_iter=60), hpr.UnrolledHPR(2)], ids=["solver", "network"])
def test_results_and_gradients_are_those_of_a_loop(case, method, device):
    build, own, x = case
    method, b, own = method.to(device), build(own).intensity(x), own.requires_grad_()
    together = method(b, build(own), x0=x + 0.01)[1]
    alone = method(b[1], build(own[1]), x0=x[1] + 0.01)
    assert_close(together, alone, atol=1e-3, rtol=0)
    found, expected = (torch.autograd.grad(result.abs().var(), own)[0] for result in (together, alone))
    assert (found - expected).norm() < 0.02 * expected.norm()


def test_the_solver_takes_them_in_blocks_too(case, monkeypatch):
    build, own, x = case
    monkeypatch.setattr(frames, "MOST_IN_ONE_BLOCK", 400)
    monkeypatch.setattr(frames, "BLOCK_SIZE", 400)
    found = hpr.HuberL12PR(0, 1.0, max_iter=60).solve(build(own).intensity(x), build(own), x0=x + 0.05).x
    assert hpr.relative_error(found, x, 2).max() < 2e-3
