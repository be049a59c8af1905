"""The optical operators against closed forms, NumPy and finite differences."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j1
from torch import nn
from torch.testing import assert_close

import torch_hpr as hpr


@pytest.fixture(autouse=True)
def _on_device():
    """The references are NumPy's."""
    torch.manual_seed(0)


def squared_radius(size, centre=(0, 0)):
    grid = torch.arange(size, dtype=torch.float64) - size // 2
    return (grid[:, None] - centre[0]) ** 2 + (grid - centre[1]) ** 2


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_gaussian_beam_spreads_and_curves_as_it_should(unit):
    waist, wavelength, pixel, distances = 12.0, 0.5, 2.0, torch.tensor([-700.0, 0, 300, 1500])
    radius2 = squared_radius(96) * pixel**2
    op = hpr.Propagation((96, 96), distances * unit, wavelength * unit, pixel * unit)
    growth = 1 + 1j * distances[:, None, None] * wavelength / (math.pi * waist**2)
    beam = torch.exp(-radius2 / (waist**2 * growth)) / growth
    assert_close(op(torch.exp(-radius2 / waist**2)), beam, atol=2e-4, rtol=0)


def test_steep_waves_are_not_paraxial_and_evanescent_ones_vanish():
    op, columns = hpr.Propagation((1, 20), [3.0], wavelength=1, pixel_size=0.25), torch.arange(20.0)[None]
    steep, evanescent = (torch.exp(2j * math.pi * cycles * columns / 20) for cycles in (4, 6))
    assert_close(op(steep)[0], steep * np.exp(2j * math.pi * 3 * (0.6 - 1)), atol=1e-4, rtol=0)
    assert op(evanescent).abs().max() < 1e-5


def airy(radius):
    return np.where(radius > 0, 2 * j1(radius) / np.maximum(radius, 1e-9), 1) ** 2


def test_a_round_hole_gives_airy_rings():
    pattern = hpr.FarField((256, 256), squared_radius(256) <= 20**2).intensity(torch.ones(256, 256))
    line = pattern[0, :30].double()
    assert_close((line / line[0]).numpy(), airy(2 * np.pi * 20 * np.arange(30) / 256), atol=3e-3, rtol=0)


def test_the_microscope_images_a_point_as_airy_rings():
    op, point = hpr.FourierPtychography((128, 128), [[0.05, -0.1]], 0.1, 0.5, 1.0, 2), torch.zeros(256, 256)
    point[0, 0] = 1
    line = op.intensity(point)[0, 0, :12].double()
    assert_close((line / line[0]).numpy(), airy(2 * np.pi * 0.2 * np.arange(12)), atol=3e-3, rtol=0)


@pytest.mark.parametrize(("frame", "upsampling"), [((8, 10), 4), ((7, 9), 3), ((7, 8), 4)])
def test_the_microscope_follows_its_formula(frame, upsampling):
    angles, pupil = np.array([[0, 0], [0.11, -0.2], [-0.17, 0.04]]), torch.randn(frame, dtype=torch.complex128)
    op = hpr.FourierPtychography(frame, angles, 0.11, 0.5, 2.0, upsampling, pupil)
    x = torch.randn(op.signal_shape, dtype=torch.complex128).numpy()
    rows, columns = (np.fft.fftshift(np.fft.fftfreq(size, 2.0)) for size in frame)
    pupil = pupil.numpy() * (np.hypot(rows[:, None], columns) <= 0.11 / 0.5)
    spectrum = np.fft.fftshift(np.fft.fft2(x, norm="ortho"))
    for angle, z in zip(angles, op(x), strict=True):
        top, left = np.array(x.shape) // 2 + np.rint(angle / 0.5 * 2.0 * frame).astype(int) - np.array(frame) // 2
        window = spectrum[top : top + frame[0], left : left + frame[1]]
        assert_close(z.numpy(), np.fft.ifft2(np.fft.ifftshift(pupil * window), norm="ortho"))


@pytest.mark.parametrize("near", [False, True])
def test_fractional_positions_sample_a_smooth_object_between_its_pixels(near):
    def specimen(size, corner=(0, 0)):
        rows, columns = (torch.arange(size, dtype=torch.float64) + start for start in corner)
        return torch.exp(1j * (torch.sin(0.3 * rows)[:, None] + torch.cos(0.2 * columns)))

    probe, positions = torch.exp(-squared_radius(32) / 18), [[0.25, 7.5], [3.7, 0], [8.4, 2.9]]
    transfer = torch.exp(0.02j * torch.fft.ifftshift(squared_radius(32))) if near else None
    spectra = torch.fft.fft2(torch.stack([probe * specimen(32, corner) for corner in positions]), norm="ortho")
    expected = torch.fft.ifft2(transfer * spectra, norm="ortho") if near else spectra
    assert_close(hpr.Ptychography(probe, positions, (40, 40), transfer)(specimen(40)), expected, atol=1e-5, rtol=0)


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def field(*shape):
    return torch.randn(shape, dtype=torch.complex128)


BUILDERS = {
    "holograms": lambda: (lambda *t: hpr.Propagation((4, 5), *t), [double(3, 8), double(1.0)[0], double(0.55)[0]]),
    "microscope": lambda: (
        lambda pupil: hpr.FourierPtychography((4, 5), [[0, 0], [0.1, 0.1]], 0.1, 0.5, 2, 2, pupil),
        [field(4, 5)],
    ),
    "near field": lambda: (
        lambda probe, positions, transfer: hpr.Ptychography(probe, positions, (6, 6), transfer),
        [field(4, 3), double([0, 1], [1.3, 2.8]), field(4, 3)],
    ),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_differentiable_in_every_tensor(name):
    build, tensors = BUILDERS[name]()
    x = field(*build(*tensors).signal_shape)

    def both_ways(*tensors):
        op = build(*tensors)
        return op(x), op.adjoint(op.intensity(x))

    assert torch.autograd.gradcheck(both_ways, [t.requires_grad_() for t in tensors], fast_mode=True)


@pytest.mark.parametrize("name", BUILDERS)
def test_parameters_are_followed_saved_and_never_halved(name):
    build, tensors = BUILDERS[name]()
    op, other = build(*(nn.Parameter(t.clone()) for t in tensors)), build(*tensors)
    x = field(*op.signal_shape)
    op(x)
    for parameter in op.parameters():
        parameter.data *= 1.01
    other.load_state_dict(op.state_dict())
    assert len(list(op.parameters())) == len(tensors)
    assert_close(other(x), op(x))
    assert_close(other.half()(x), op(x), atol=1e-4, rtol=0)


def test_saved_fractions_are_not_dropped():
    whole, fractional = (hpr.Ptychography(torch.ones(2, 2), [[0, step]], (4, 4)) for step in (1, 1.25))
    whole.load_state_dict(fractional.state_dict())
    assert whole.positions.tolist() == [[0, 1.25]]


def test_geometry_from_numpy_leaves_the_work_in_single_precision():
    ops = [
        hpr.Propagation((8, 8), np.array([50.0]), np.float64(0.5), 2),
        hpr.FourierPtychography((8, 8), np.zeros((1, 2)), 0.1, 0.5, 2),
        hpr.Ptychography(torch.ones(4, 4), np.array([[0.5, 1]]), (8, 8)),
    ]
    assert {op.dtype for op in ops} == {torch.complex64}


@pytest.mark.parametrize(
    ("lengths", "cause"),
    [
        (([1000], 532, 3.45), "evanescent"),
        (([1, 2, 4], 0.532, 3.45), "no phase"),
        (([1000], 532e-9, 3.45), "no phase"),
        (([1, 2], 532e-9, 3.45e-6), "beyond the frame"),
    ],
)
def test_mixed_units_are_warned_of(lengths, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*one unit"):
        hpr.Propagation((256, 256), *lengths)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hpr.Propagation((8, 8), [], 0.5, 2), "distances has shape"),
        (lambda: hpr.Propagation((8, 8), [math.nan], 0.5, 2), "distances holds NaN"),
        (lambda: hpr.Propagation((8, 8), [50], 0, 2), "wavelength must be one positive"),
        (lambda: hpr.Propagation((2, 8, 8), [50], 0.5, 2), r"\(H, W\)"),
        (lambda: hpr.FourierPtychography((16, 16), [[0, 0.5]], 0.1, 0.5, 2), "outside the spectrum.*from 4 to 5"),
        (lambda: hpr.FourierPtychography((16, 16), [[0, 12]], 0.1, 0.5, 2), "not degrees"),
        (lambda: hpr.FourierPtychography((16, 16), [[0, 0]], 0.1, 0.5, 6.5), "pupil is 2.6 times as wide"),
        (lambda: hpr.FourierPtychography((16, 16), [[0, 0]], 0.1, 532, 2), "smaller than a pixel.*one unit"),
        (lambda: hpr.FourierPtychography((16, 16), [[0, 0]], 0.1, 0.5, 2, 4, torch.ones(64, 64)), "pupil has shape"),
        (lambda: hpr.FourierPtychography((16, 16), nn.Parameter(torch.zeros(1, 2)), 0.1, 0.5, 2), "no gradient"),
        (lambda: hpr.FarField((4, 4), torch.ones(2, 2)), "support has shape"),
        (lambda: hpr.FarField((4, 4), torch.rand(4, 4)), "must be boolean"),
        (lambda: hpr.FarField((4, 4), torch.zeros(4, 4)), "no room"),
        (lambda: hpr.Ptychography(torch.ones(4, 4), [[0, 0]], (4, 4), torch.ones(2, 2)), "transfer has shape"),
    ],
)
def test_bad_geometry_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
