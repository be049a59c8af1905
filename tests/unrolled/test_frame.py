"""The parts of the prior "frame", against explicit patches, autograd and the contrast transfer function."""

import math

import pytest
import torch
from scipy.fft import dctn
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import image_problem
from torch_hpr.data import read_inputs
from torch_hpr.unrolled import settings
from torch_hpr.unrolled.frame import SlidingDCT
from torch_hpr.unrolled.scene import survey
from torch_hpr.unrolled.slow_phase import SlowPhase, _contrast

ONE = torch.ones(1, 1, 1, device="cpu")


def cosines(patch):
    return torch.from_numpy(dctn(patch.numpy(), norm="ortho")).flatten()[1:]


def test_the_bands_of_a_real_image_are_the_cosines_of_its_patches(rng):
    x = torch.rand(1, 16, 24, generator=rng).cpu()
    bands = SlidingDCT(1).cpu().analyse(x, ONE)
    assert_close(bands[0, :, 3, 5], cosines(x[0, 3:11, 7:15]), atol=1e-4, rtol=0)


def test_those_of_a_complex_image_are_of_its_modulus_and_its_unwrapped_phase(rng):
    modulus, bumps = 1 + 0.01 * torch.rand(2, 1, 16, 24, generator=rng).cpu()
    # The phase wraps within the patch.
    phase = 3 + 0.05 * torch.arange(24, device="cpu") - 0.5 + 0.01 * bumps
    bands = SlidingDCT(2).cpu().analyse(torch.polar(modulus, phase), ONE)[0, :, 3, 6]
    assert_close(bands, torch.cat([cosines(part[0, 4:10, 10:16]) for part in (modulus, phase)]), atol=3e-3, rtol=0)


def test_without_its_bands_an_image_is_the_mean_of_the_patches_around_each_pixel(rng):
    x, frame = torch.rand(1, 24, 24, generator=rng).cpu(), SlidingDCT(1).cpu()
    rest = x - frame.synthesise(frame.analyse(x, 3 * ONE), x, 3 * ONE)
    means = [x[0, row : row + 8, column : column + 8].mean() for row in (5, 7, 9, 11) for column in (3, 5, 7, 9)]
    assert_close(rest[0, 11, 10], torch.stack(means).mean(), atol=1e-4, rtol=0)


def holograms(x, distances):
    op = hpr.Propagation(x.shape, distances, 0.5, 2).double()
    return survey(read_inputs(op.intensity(x), op, None, None, "complex"), fill_holes=False)[1]


def test_the_probed_contrast_is_the_contrast_transfer_function():
    distances = torch.tensor([100.0, 300.0], dtype=torch.float64)
    scene = holograms(torch.ones(64, 64, dtype=torch.complex128), distances)
    (alone, joint), absorption, _ = _contrast(scene, (64, 64))
    # Two periods across the frame.
    turns = math.pi * 0.5 * distances * (2 / 128) ** 2
    sines, cosines = turns.sin(), turns.cos()
    hidden = (sines @ cosines) / (cosines @ cosines)
    assert_close(alone[0, 0, 0, 2], sines.square().mean(), rtol=1e-3, atol=0)
    assert_close(joint[0, 0, 2, 0], (sines - hidden * cosines).square().mean(), rtol=1e-3, atol=0)
    assert_close(absorption[0, 0, 0, 2], -hidden, rtol=1e-3, atol=0)


@pytest.mark.parametrize("move", ["alone", "joint"])
def test_one_move_finds_a_wide_weak_phase(move):
    places = torch.arange(64, dtype=torch.float64) - 32
    truth = torch.exp(0.05j * torch.exp(-(places[:, None] ** 2 + places**2) / 200))
    scene = holograms(truth, [30, 90])
    problem, x = scene.problem, torch.ones(1, 64**2, dtype=torch.complex128)
    x = x * scene.flat

    def gradient(x):
        return torch.func.grad(lambda x: (problem.forward(x).abs().square() - problem.b).square().sum() / 4)(x)

    # Plain steps explain what they can by absorption.
    for _ in range(5 * (move == "joint")):
        x = x - scene.inverse_gram(gradient(x)) / 2
    chosen = settings.unpack(settings.log_range(settings.count_for("complex"))[:1].double(), x.dtype)[0]
    slow, one = SlowPhase(scene), problem.full(1)
    gain = slow.gains(chosen._replace(damping=0 * one), 0 * one)[int(move == "joint")]
    moved = x * getattr(slow, move)(x, problem.forward(x), gradient(x), gain, torch.ones_like(problem.b), one)
    before, after = (hpr.relative_error(v / scene.flat, truth.view(1, -1)) for v in (x, moved))
    assert after < 0.15 * before


def test_only_training_works_in_bfloat16(rng, device):
    b, op, _ = image_problem(rng, noise="gaussian")
    net = hpr.UnrolledHPR(2, "frame", "nonnegative")
    plain = net(b, op)
    with torch.autocast(device.type, torch.bfloat16):
        assert 0 < hpr.relative_error(net(b, op), plain, 2) < 1e-3
        assert torch.equal(net.eval()(b, op), plain)
