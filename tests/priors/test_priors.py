"""The priors on their own, against closed forms and brute force."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.priors import Absorbing, Denoiser, OneMaterial, PhaseOnly, Sparse, Support

SHAPES = [(200,), (33, 40), (12, 13, 14)]


def blocks(shape):
    """Constant but for a box in its middle."""
    x = torch.ones(1, *shape)
    x[(0, *(slice(size // 4, 3 * size // 4) for size in shape))] = 2
    return x


@pytest.mark.parametrize("frame", ["wavelets", "dct"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_frame_removes_noise_and_keeps_the_signal(frame, shape, dtype, rng):
    x = blocks(shape).to(dtype) * (0.6 + 0.8j if dtype.is_complex else 1)
    noisy, prior = x + 0.1 * torch.randn(x.shape, dtype=dtype, generator=rng), Sparse(frame)
    assert (prior(noisy, 0.1) - x).norm() < 0.7 * (noisy - x).norm()
    assert_close(prior(noisy, 0.0), noisy)
    assert_close(prior(1e4 * noisy, 1e3) / 1e4, prior(noisy, 0.1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("frame", ["wavelets", "dct"])
def test_samples_have_their_own_noise_and_no_global_phase(frame, rng):
    x, sigma = 1 + torch.randn(2, 16, 20, dtype=torch.complex64, generator=rng), torch.tensor([0.1, 0.7])
    together = Sparse(frame)(x, sigma)
    assert_close(together[1:], Sparse(frame)(x[1:], 0.7))
    assert_close(Sparse(frame)(1j * x, sigma), 1j * together)


def test_beyond_its_ramp_it_is_half_thresholding():
    t, cutoff = torch.linspace(-8, 8, 801)[None], 1.5
    mu = (cutoff * 4 / 54 ** (1 / 3)) ** 1.5
    away = (t.abs() < 0.8 * cutoff) | (t.abs() > 1.15 * cutoff)
    result = Sparse("pixels", cutoff)(t, 1.0)
    assert_close(result[away], hpr.half_threshold(t, mu)[away], atol=2e-3, rtol=0)
    assert result.diff().abs().max() < 0.1


def test_a_frame_of_ones_own_thresholds_its_coefficients(rng):
    x = torch.randn(2, 64, dtype=torch.complex64, generator=rng)
    pair = (lambda v: torch.fft.fft(v, norm="ortho"), lambda v: torch.fft.ifft(v, norm="ortho"))
    assert_close(Sparse(pair)(x, 0.3), pair[1](Sparse("pixels")(pair[0](x), 0.3)))


@pytest.mark.parametrize("frame", ["wavelets", "dct"])
def test_gradients_reach_x_and_the_cutoff(frame, rng):
    x = torch.randn(1, 9, 8, dtype=torch.complex128, generator=rng).requires_grad_()
    cutoff = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, cutoff: Sparse(frame, cutoff)(x, 0.5), (x, cutoff), fast_mode=True)


MASK = torch.arange(12) < 5


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        (Support(MASK), lambda x: (x[..., ~MASK] == 0).all()),
        (Support(MASK, "flat"), lambda x: (x[..., ~MASK] == x[..., -1:, -1:]).all()),
        (Absorbing(1.0), lambda x: x.abs().max() < 1 + 1e-6),
        (PhaseOnly(), lambda x: x.abs().std((1, 2)).max() < 1e-6),
        (OneMaterial(3), lambda x: (x.angle() - 3 * x.abs().log()).std((1, 2)).max() < 1e-5),
    ],
)
def test_a_constraint_is_a_projection(constraint, holds, rng):
    x = 1 + 0.2 * torch.randn(2, 10, 12, dtype=torch.complex64, generator=rng)
    assert not holds(x)
    assert holds(constraint(x))
    assert_close(constraint(constraint(x)), constraint(x))


@pytest.mark.parametrize("dark", [0, 10, 900])
def test_the_beam_is_found_among_the_lit_entries(dark, rng):
    x = torch.cat([torch.linspace(1, 2, 101), torch.zeros(dark)])[torch.randperm(101 + dark, generator=rng)][None]
    assert_close(Absorbing()(x), x.clamp(max=1.75), atol=0.011, rtol=0)


def test_cutoffs_may_be_a_tuple(rng):
    x = torch.randn(1, 20, 20, generator=rng)
    assert_close(Sparse("wavelets", (3.4, 2.7, 2.1, 1.7))(x, 0.5), Sparse("wavelets")(x, 0.5))


@pytest.mark.parametrize("prior", [Sparse(), OneMaterial(3), Absorbing(), Denoiser(lambda x, sigma: x)])
def test_an_empty_batch(prior):
    assert prior(torch.ones(0, 4, 4) + 0j, 0.1).shape == (0, 4, 4)


def test_a_denoiser_sees_pictures_in_the_unit_range(rng):
    def halve_the_contrast(pictures, sigma):
        assert (pictures.shape, sigma.shape) == ((4, 1, 8, 9), (4,))
        assert -1e-6 < pictures.min() < pictures.max() < 1 + 1e-6
        mean = pictures.mean((2, 3), keepdim=True)
        return (pictures + mean) / 2

    x = 500 * torch.randn(2, 8, 9, dtype=torch.complex64, generator=rng)
    assert_close(Denoiser(halve_the_contrast)(x, 3.0), (x + x.mean((1, 2), keepdim=True)) / 2, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sparse("curvelets"), "frame must be"),
        (lambda: Sparse("dct", -1.0), "cutoff"),
        (lambda: Sparse("wavelets", ()), "one for each level"),
        (lambda: Absorbing(torch.ones(3)), "one number"),
        (lambda: Denoiser(lambda x, sigma: x * math.nan)(torch.ones(1, 4, 4), 0.1), "returned NaN"),
        (lambda: hpr.HuberL12PR(prior=PhaseOnly), r"Pass PhaseOnly\(\)"),
        (lambda: hpr.HuberL12PR(prior=torch.nn.Sequential(Sparse())), "as a list"),
        (lambda: Sparse()(torch.ones(5), 0.1), r"Try x\[None\]"),
        (lambda: Sparse()(torch.ones(2, 5), torch.ones(3)), "one for each sample"),
        (lambda: Sparse()(torch.ones(1, 2, 2, 2, 2), 0.1), "up to three axes"),
        (lambda: Support(torch.zeros(4)), "false everywhere"),
        (lambda: Support(MASK)(torch.ones(1, 7)), "The support has shape"),
        (lambda: PhaseOnly()(torch.ones(1, 7)), "complex"),
        (lambda: OneMaterial(math.inf), "finite"),
        (lambda: hpr.HuberL12PR(prior="tv"), "prior must be"),
        (lambda: hpr.HuberL12PR(prior=torch.relu), "nn.Module"),
        (lambda: hpr.HuberL12PR(prior=["none", "dct"]), "only with constraints"),
        (lambda: hpr.HuberL12PR(prior=[PhaseOnly(), OneMaterial(2)]), "Give one of them"),
        (lambda: hpr.HuberL12PR(lam=0.1, prior="wavelets"), "lam belongs to the paper's objective"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("frame", ["wavelets", "dct"])
def test_strips_leave_no_seam(frame, rng, monkeypatch):
    x = torch.randn(1, 701, 20, generator=rng)
    whole = Sparse(frame)(x, 0.7)
    monkeypatch.setattr("torch_hpr.priors.sparse._STRIP", 1)
    assert_close(Sparse(frame)(x, 0.7), whole)
