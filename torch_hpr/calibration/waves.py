"""Ramps, shifts and centres of complex images. Pairs are (row, column), in pixels or in radians a pixel."""

import math

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from .._common import ratio, squared_modulus


def angular_frequencies(image: Tensor) -> list[Tensor]:
    """For each of the two axes, with zero first."""
    return [2 * math.pi * torch.fft.fftfreq(n, dtype=image.real.dtype, device=image.device) for n in image.shape[-2:]]


def outer_phase(slopes: Tensor, axes: list[Tensor]) -> Tensor:
    """exp(i slopes · (row, column)), for slopes of shape (..., 2)."""
    rows, columns = (torch.exp(1j * slopes[..., axis, None] * axes[axis]) for axis in (0, 1))
    return rows[..., :, None] * columns[..., None, :]


def tilted(image: Tensor, slope: Tensor) -> Tensor:
    return image * outer_phase(slope, [torch.arange(size, device=image.device) for size in image.shape[-2:]])


def shifted(image: Tensor, shift: Tensor) -> Tensor:
    """By Fourier interpolation, over the last two axes."""
    return ifft2(fft2(image) * outer_phase(-shift, angular_frequencies(image)))


def exponential(like: Tensor, rate: Tensor, origin: Tensor) -> Tensor:
    """exp(rate · (r − origin)) on the pixels r of an image."""
    rows, columns = (
        rate[axis] * (torch.arange(like.shape[axis - 2], device=like.device) - origin[axis]) for axis in (0, 1)
    )
    return (rows[:, None] + columns).exp()


def mean_slope(image: Tensor) -> Tensor:
    """The slope of the phase, weighted by the intensity."""
    return torch.stack([pair.sum() for pair in _neighbours(image)]).angle()


def zernike_tilt(pupil: Tensor) -> Tensor:
    """The slope of the plane that best fits the phase of a disc. Weighting slopes by 1 − r² spares unwrapping it."""
    rows, columns = (torch.fft.fftshift(axis).square() for axis in angular_frequencies(pupil))
    squares = (rows[:, None] + columns) * (pupil != 0)
    weighted = pupil.sgn() * (squares.max() - squares).sqrt()
    return torch.stack([ratio((pair.abs() * pair.angle()).sum(), pair.abs().sum()) for pair in _neighbours(weighted)])


def phase_bend(image: Tensor) -> Tensor:
    """From each pixel's phase to the mean of its four neighbours'. An axis with a zero on it adds nothing."""
    bends = [image.roll(1, axis) * image.roll(-1, axis) * image.conj().square() for axis in (0, 1)]
    return (bends[0].angle() * (bends[0] != 0) + bends[1].angle() * (bends[1] != 0)) / 4


def _neighbours(image: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel times the conjugate of the one before it, along each axis."""
    return image[1:] * image[:-1].conj(), image[:, 1:] * image[:, :-1].conj()


def centre_of_light(image: Tensor) -> Tensor:
    """Of all its modes together, if it has any."""
    light = squared_modulus(image).reshape(-1, *image.shape[-2:]).sum(0)
    sums = [(light.sum(1 - axis) * torch.arange(light.shape[axis], device=light.device)).sum() for axis in (0, 1)]
    return torch.stack(sums) / light.sum()


def best_shift(image: Tensor, reference: Tensor) -> Tensor:
    """The whole pixels by which to roll the image, so that it is most like the reference."""
    place = ifft2(fft2(reference) * fft2(image).conj()).abs().argmax()
    height, width = image.shape
    rows, columns = place // width, place % width
    return torch.stack([(rows + height // 2) % height - height // 2, (columns + width // 2) % width - width // 2])


def shift_to_the_middle(mass: Tensor) -> list[int]:
    """The whole pixels by which to roll a periodic array, so that its centre of mass is in the middle."""
    shifts = []
    for axis, size in enumerate(mass.shape):
        # The phase of the lowest harmonic is the centre of mass on a circle.
        harmonic = torch.fft.fft(mass.movedim(axis, 0).flatten(1).sum(1))[1 % size]
        shifts.append(size // 2 + round(float(harmonic.angle()) / math.tau * size))
    return shifts


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """1 for images that differ by a factor, and 0 for orthogonal ones."""
    return (first.conj() * second).sum().abs() / (first.norm() * second.norm())
