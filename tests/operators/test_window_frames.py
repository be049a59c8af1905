"""Probes and pupils against NumPy, and a few frames at a time against all at once."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.operators import Exposure
from torch_hpr.operators import frames as blocks

KINDS = ["whole", "fractions", "near field", "modes", "modes in the near field", "large", "pupil"]


def noise(rng, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=rng)


def make(kind, rng):
    if kind == "pupil":
        return hpr.FourierPtychography(
            (9, 12), [[0, 0], [0, 0.1], [-0.1, 0], [0.1, 0.1]], 0.1, 0.5, 2, 3, noise(rng, 9, 12)
        )
    size = (48, 50) if kind == "large" else (7, 8)
    positions = 5 * torch.rand(4, 2, dtype=torch.float64, generator=rng)
    probe = noise(rng, 3, *size) if "modes" in kind else noise(rng, *size)
    transfer = noise(rng, *size).sgn() if "near" in kind else None
    return hpr.Ptychography(
        probe, positions.round() if kind == "whole" else positions, (size[0] + 5, size[1] + 6), transfer
    )


@pytest.mark.parametrize("kind", KINDS)
def test_some_frames_are_those_of_the_operator(kind, rng):
    op = make(kind, rng)
    x, frames, some = noise(rng, 2, *op.signal_shape), op._frames(), torch.tensor([3, 0])
    assert_close(frames.fields(frames.shared(x), some), op(x)[..., some, :, :])

    z, total = noise(rng, 2, *op.field_shape), torch.zeros_like(x)
    for part in (some, slice(1, 3)):
        frames.add_adjoint_(total, z[..., part, :, :], part)
    (expected,) = torch.autograd.grad(op(x.requires_grad_()), x, z)
    assert_close(frames.signal(total), expected)
    assert_close(op.adjoint(z), expected)


@pytest.mark.parametrize("kind", ["modes", "pupil"])
def test_the_preconditioner_is_the_same_in_blocks(kind, rng, monkeypatch):
    op = make(kind, rng)
    x = noise(rng, *op.signal_shape)
    whole = op.inverse_gram(x)
    monkeypatch.setattr(blocks, "MOST_IN_ONE_BLOCK", 1)
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 1)
    assert len(blocks.frame_blocks(op)) == 4
    assert_close(op._prepared(torch.float64).inverse_gram(x), whole)


def test_modes_add_their_intensities(rng):
    probe, x, positions = noise(rng, 3, 4, 5), noise(rng, 6, 8), [[0, 0], [2, 3], [1, 1]]
    op = hpr.Ptychography(probe, positions, x.shape)
    waves = np.stack([probe.numpy() * x.numpy()[row : row + 4, column : column + 5] for row, column in positions])
    assert op(x).shape == (3, 3, 4, 5)
    assert_close(op.intensity(x).numpy(), (abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum(1))
    columns = op(torch.eye(48, dtype=x.dtype).reshape(48, 6, 8))
    assert_close(op._light().flatten(), columns.abs().square().flatten(1).sum(1))


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoints_in_the_window_and_the_corners_are_autograds(kind, rng):
    op, some = make(kind, rng), torch.tensor([3, 0, 1])
    windows, x = op._windows(), noise(rng, *op.signal_shape)
    image, moves = windows.shared(x), windows.corners.is_floating_point()
    exposure = Exposure(replace(windows, true_phase=False), image, some)
    assert_close(exposure.fields.abs(), op(x)[..., some, :, :].abs())
    weights = noise(rng, *exposure.fields.shape).real
    found = exposure.adjoints(weights * exposure.fields, True, moves)

    image.requires_grad_()
    window, corners = windows.window.clone().requires_grad_(), windows.corners.clone().requires_grad_(moves)
    (replace(windows, window=window, corners=corners).fields(image, some).abs().square() * weights / 2).sum().backward()
    assert_close(windows.patches.overlay(found.patches, some), image.grad)
    assert_close(found.window, window.grad)
    assert_close(found.corners, corners.grad[some] if moves else None)
