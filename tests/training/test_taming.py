import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.training.taming import tamed


def gradient_through(run, gains):
    """Of ten steps, each of which multiplies a sample's distance from x by its gain."""
    op, x = hpr.DenseOperator(torch.eye(3)), torch.ones(len(gains), 3, requires_grad=True)

    def steps(b, op):
        y = 1 * x
        for _ in range(10):
            y = b + torch.tensor(gains)[:, None] * (op(y) - b)
        return y

    return torch.autograd.grad(run(steps, x.detach(), op).sum(), x)[0]


def test_a_chaotic_sample_is_limited_and_its_neighbour_is_left_alone():
    plain = gradient_through(lambda steps, b, op: steps(b, op), [0.9, 3.0])
    limited = gradient_through(tamed, [0.9, 3.0])
    assert plain[1, 0] == 3**10
    assert_close(limited[0], plain[0])
    assert limited[1].tolist() == pytest.approx([4] * 3)
