"""The parts of a layer, against autograd."""

import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.data import read_inputs
from torch_hpr.unrolled import settings
from torch_hpr.unrolled.loss import FoldedReadings, Loss
from torch_hpr.unrolled.scene import survey
from torch_hpr.unrolled.turn import Turner

SHAPE = (12, 10)


def near_the_truth(rng, angles):
    """A scene of clean holograms, its object turned by these angles, and untrained settings."""
    op = hpr.Propagation(SHAPE, [20, 50, 90], 0.5, 2).double()
    x = 1 + 0.3 * torch.randn(SHAPE, dtype=torch.complex128, generator=rng)
    inputs, scene = survey(read_inputs(op.intensity(x), op, None, x, "complex"), fill_holes=False)
    untrained = settings.log_range(settings.count_for("complex"))[:1].double()
    return scene, inputs.x0 * torch.exp(1j * angles.flatten()), settings.unpack(untrained, x.dtype)[0]


def test_the_slope_of_later_steps_is_that_of_the_fit(rng):
    scene, x, chosen = near_the_truth(rng, torch.rand(SHAPE, generator=rng))
    readings, z = FoldedReadings(scene), scene.problem.forward(x)
    loss = Loss(readings, readings.fit(z, scene.problem.full(0.1), chosen), chosen)
    assert loss.slope.abs().max() > 0.1
    assert_close(loss.slope_at(z), loss.slope)


def test_a_whole_turn_ends_at_the_least_loss_along_its_direction(rng):
    scene, x, chosen = near_the_truth(rng, 1e-4 * torch.arange(10).mul(torch.pi / 5).sin().expand(SHAPE))
    problem = scene.problem

    def loss(x):
        return (problem.forward(x).abs().square() - problem.b).square().sum() / 4

    one = problem.full(1)
    chosen, stiffness = chosen._replace(turn=one, damping=0 * one), torch.ones_like(problem.b)
    rotation = Turner(problem).rotation(x, problem.forward(x), torch.func.grad(loss)(x), stiffness, chosen)
    short, whole, long = (loss(x * rotation**share) for share in (0.98, 1, 1.02))
    assert whole < min(short, long, 0.5 * loss(x))
