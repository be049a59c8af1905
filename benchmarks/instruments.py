"""Specimens, instruments and detectors drawn at random, and the projections that a user would write for them."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from skimage import data, transform
from torch.fft import fft2, fftfreq, ifft2

import torch_hpr as hpr
from torch_hpr import simulate

PICTURES = ("camera", "cell", "coins", "moon", "clock", "brick", "gravel", "text")


def between(low, high, rng):
    return low + (high - low) * float(torch.rand((), generator=rng))


def one_of(options, rng):
    return options[int(torch.randint(len(options), (), generator=rng))]


@cache
def picture(name, shape):
    values = torch.tensor(transform.resize(getattr(data, name)().astype(float), shape, anti_aliasing=True)).float()
    return (values - values.min()) / (values.max() - values.min())


def specimen(shape, radians, rng):
    """A photograph as the modulus, and a phase that spans `radians`: a photograph, a phantom or a smooth field."""
    phases = [
        picture("cell", shape),
        picture(one_of(PICTURES[:5], rng), shape),
        simulate.phantom("cell", shape, generator=rng),
        simulate.smooth_phase(shape, generator=rng),
    ]
    phase = one_of(phases, rng)
    phase = (phase - phase.min()) / (phase.max() - phase.min())
    return torch.polar(0.5 + 0.5 * picture(one_of(PICTURES, rng), shape), radians * phase)


@dataclass
class Scene:
    """`inverse` is (AᴴA)⁻¹, and `visible` keeps the part of a signal that is scored."""

    op: hpr.Operator
    x: torch.Tensor
    inverse: object
    visible: object
    band_limited: bool = False

    def error(self, estimate):
        return float(hpr.relative_error(self.visible(estimate), self.visible(self.x), 2))

    def projections(self, b, start=None, steps=500):
        """Gerchberg-Saxton with momentum, on an operator whose tables are computed once."""
        op, amplitude = self.op._prepared(torch.float32), b.clamp(min=0).sqrt()
        x = previous = torch.ones_like(self.x) if start is None else start
        for _ in range(steps):
            x, previous = self.inverse(op.adjoint(amplitude * op(x + 0.9 * (x - previous)).sgn())), x
        return x

    def floor(self, b):
        return self.error(self.projections(b, self.x))


def scene_in_space(op, x):
    """For an operator whose AᴴA is a product in space. It is scored where the light is over a tenth of its peak."""
    light = op.adjoint(op(torch.ones_like(x))).real
    weights = (light > 1e-6 * light.max()) / (light + 1e-6 * light.max())
    return Scene(op, x, lambda v: v * weights, lambda v: v * (light > 0.1 * light.max()))


def holograms(rng, radians=None, side=None, count=None):
    side, count = side or one_of((64, 80, 96), rng), count or one_of((3, 4, 5, 6), rng)
    wavelength, pixel = between(0.4, 0.7, rng), between(1, 3.5, rng)
    # The finest detail spreads by 0.7 to 1.5 frames on its way to the last plane.
    farthest = between(0.7, 1.5, rng) * side * 2 * pixel**2 / wavelength
    distances = farthest * (0.13 ** torch.linspace(1, 0, count)) * (0.9 + 0.2 * torch.rand(count, generator=rng))
    op = hpr.Propagation((side, side), distances, wavelength, pixel)
    return scene_in_space(op, specimen((side, side), radians or between(1, 10, rng), rng))


def bare_holograms(rng, **settings):
    scene = holograms(rng, **settings)
    point = torch.zeros(scene.op.signal_shape)
    point[0, 0] = 1
    transfer = fft2(scene.op(point))
    scene.op = hpr.FunctionOperator(lambda x: ifft2(transfer * fft2(x)[..., None, :, :]), scene.op.signal_shape)
    return scene


def spot(width, rng):
    """A defocused beam with a soft edge, half as wide as its frame or more."""
    grid = torch.arange(width) - width / 2
    radius = between(0.26, 0.34, rng) * width
    radius2 = (grid[:, None] ** 2 + grid**2) / radius**2
    return torch.exp(-(radius2 ** one_of((1, 2, 3), rng)) + 1j * between(2, 6, rng) * radius2)


def raster(count, step, width, rng):
    corners = torch.cartesian_prod(*[torch.arange(count)] * 2) * step + torch.randint(5, (count**2, 2), generator=rng)
    return corners, ((count - 1) * step + 4 + width,) * 2


def scan(rng, radians=None, count=None, step=None):
    probe = spot(32, rng)
    op = hpr.Ptychography(probe, *raster(count or one_of((7, 8, 9), rng), step or one_of((5, 6, 7), rng), 32, rng))
    return scene_in_space(op, specimen(op.signal_shape, radians or between(2, 9, rng), rng))


def near_field(rng, radians=None):
    speckle = torch.exp(1j * simulate.smooth_phase((48, 48), generator=rng) + 0.5j * torch.randn(48, 48, generator=rng))
    transfer = torch.exp(-1j * math.pi * between(15, 40, rng) * (fftfreq(48)[:, None] ** 2 + fftfreq(48) ** 2))
    op = hpr.Ptychography(speckle, *raster(4, 6, 48, rng), transfer)
    return scene_in_space(op, specimen(op.signal_shape, radians or between(1, 6, rng), rng))


def microscope(rng, radians=None):
    """Fourier ptychography, scored on the frequencies that some frame passes."""
    reach, step = one_of((2, 3), rng), between(0.045, 0.07, rng)
    angles = torch.cartesian_prod(*[torch.arange(-reach, reach + 1)] * 2) * step
    op = hpr.FourierPtychography((32, 32), angles, 0.1, 0.5, between(1.4, 2, rng), upsampling=3)
    point = ifft2(torch.ones(op.signal_shape, dtype=torch.complex64))
    cover = fft2(op.adjoint(op(point))).real.round()
    x = specimen(op.signal_shape, radians or between(1, 4, rng), rng)
    band = cover > 0
    return Scene(op, x, lambda v: ifft2(fft2(v) * band / cover.clamp(min=1)), lambda v: fft2(v) * band, True)


def counts(clean, photons, rng):
    gain = photons / clean.mean()
    return torch.poisson(gain * clean, generator=rng) / gain


def zingers(b, share, rng):
    place, height = torch.rand(2, *b.shape, generator=rng)
    return torch.where(place < share, height * b.max(), b)
