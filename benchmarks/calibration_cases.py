"""The measured and simulated set-ups that `calibrate` is scored on, and the scores."""

from typing import NamedTuple

import numpy as np
import torch
from common import DATA, load_images
from torch.nn.functional import interpolate

import torch_hpr as hpr
from torch_hpr.calibration.waves import mean_slope, tilted
from torch_hpr.io.cxi_reader import read_cxi_geometry
from torch_hpr.operators import Detected

MEASURED = DATA / "measured"
P25, P25_FOCUS = DATA / "formats" / "cxi" / "PETRAIII_P25_Near_Field_Ptycho.cxi", 3.65e-3


class Case(NamedTuple):
    """`near_field` is the wavelength, the pixel and the distance of a scan that has one."""

    b: torch.Tensor
    op: hpr.Operator
    valid: torch.Tensor | None = None
    near_field: tuple[float, float, float] | None = None


def read(path, name=None):
    return torch.from_numpy(hpr.io.read_array(path, name))


def star():
    file = MEASURED / "siemens_star" / "siemens-star-small.npz.bz2"
    b, scan, probe = (read(file, name).squeeze() for name in ("data", "scan", "probe"))
    return Case(b.float(), scan_of(probe, (scan - scan.amin(0)).round()))


def p25():
    b, geometry = read(P25).float(), read_cxi_geometry(P25)
    pixel, distance = geometry.near_field(P25_FOCUS)
    point = torch.zeros(b.shape[1:])
    point[0, 0] = 1
    transfer = torch.fft.fft2(hpr.Propagation(point.shape, [distance], geometry.wavelength, pixel)(point)[0])
    op = scan_of(torch.ones_like(transfer), torch.from_numpy(geometry.positions(pixel)).float(), transfer)
    valid = read(P25, "entry_1/instrument_1/detector_1/mask").long() == 0
    return Case(b, op, valid, (geometry.wavelength, pixel, distance))


def blood():
    b = read(MEASURED / "fpm_blood" / "bloodsmear_green.mat", "imlow_HDR").permute(2, 0, 1).float().square()
    leds = np.load(MEASURED / "fpm_blood" / "illumination.npy")
    return Case(b.contiguous(), hpr.FourierPtychography(b.shape[1:], leds, 0.1, 0.532, 1.845))


def rings():
    b, leds = (read(MEASURED / "fpm_rings" / "fpm.npz", name).float() for name in ("b", "na_rowcol"))
    return Case((b - 2.2).clamp(min=0), hpr.FourierPtychography(b.shape[1:], leds, 0.1, 0.523, 1.0, upsampling=3))


def ring():
    amplitude, mask = (read(MEASURED / "cdi_ring" / "ring.h5", name)[..., 0] for name in ("real", "mask"))
    return Case(amplitude.square(), hpr.FarField(amplitude.shape), (mask == 1) & amplitude.any(1, keepdim=True))


def scan_of(probe, positions, transfer=None):
    shape = positions.amax(0).round().long() + torch.tensor(probe.shape[-2:])
    return hpr.Ptychography(probe, positions, shape.tolist(), transfer)


def specimen(shape, radians, rng):
    """Two photographs, as the modulus and the phase."""
    files = sorted((DATA / "images" / "photos" / "test").glob("*.png"))
    picked = [read(files[index]).float() for index in torch.randperm(len(files), generator=rng)[:2]]
    modulus, phase = (interpolate(image[None, None] / image.max(), shape, mode="area")[0, 0] for image in picked)
    return torch.polar(0.5 + 0.5 * modulus, radians * phase)


def rough_scan(rng, count=12, width=32, step=5):
    """The case, and the true operator. The probe that is given is too wide and lacks its curvature."""
    axis = torch.arange(width) - width / 2
    squares = axis[:, None] ** 2 + axis**2
    raster = step * torch.cartesian_prod(torch.arange(count), torch.arange(count))
    given = raster + 3 + torch.randint(4, raster.shape, generator=rng)
    shape, errors = (step * (count - 1) + width + 10,) * 2, 0.8 * torch.randn(given.shape, generator=rng)
    optics = hpr.Ptychography(
        torch.exp(-((squares / 100) ** 2) + 0.03j * squares), given + errors - errors.mean(0), shape
    )
    gains = 1 + 0.15 * torch.randn(len(given), generator=rng)
    truth = Detected(optics, gains / gains.mean(), torch.zeros(width, width))
    b = with_zingers(counted(truth.intensity(specimen(shape, 2.0, rng)), rng), rng)
    return Case(b, hpr.Ptychography(torch.exp(-((squares / 130) ** 2)), given, shape)), truth


def mixed_scan(rng, count=12, width=32, step=5, powers=(0.7, 0.2, 0.1)):
    """The case with a constant probe, the true operator and x. The modes are random aberrations of one beam."""
    axis = (torch.arange(width) - width / 2) / (width / 3)
    rows, columns = axis[:, None].expand(-1, width), axis.expand(width, -1)
    squares = rows**2 + columns**2
    terms = torch.stack([torch.ones_like(rows), rows, columns, rows * columns, rows**2 - columns**2, squares]) + 0j
    mixture = torch.randn(len(powers), len(terms), dtype=terms.dtype, generator=rng)
    mixture[0] = 0.15 * mixture[0] + torch.eye(len(terms))[0]
    beam = torch.exp(-(squares**2) + 1j * (2 + 3 * torch.rand((), generator=rng)) * squares)
    modes = torch.linalg.qr((mixture @ (terms * beam).flatten(1)).T).Q.T.reshape(-1, width, width)
    raster = step * torch.cartesian_prod(torch.arange(count), torch.arange(count))
    positions = raster + torch.randint(4, raster.shape, generator=rng)
    truth = scan_of(modes * torch.tensor(powers).sqrt()[:, None, None], positions)
    x = specimen(truth.signal_shape, 2.0, rng)
    b = with_zingers(counted(truth.intensity(x), rng, 1e4), rng)
    return Case(b, scan_of(torch.ones(width, width), positions)), truth, x


def scan_error(estimate, x, rim=16, reach=4):
    """Inside the rim, and up to what a refined probe leaves open: a factor, a phase ramp and whole pixels of shift."""
    x, errors = x[rim:-rim, rim:-rim], []
    for shift in torch.cartesian_prod(*[torch.arange(-reach, reach + 1)] * 2).tolist():
        moved = estimate.roll(shift, (0, 1))[rim:-rim, rim:-rim]
        moved = tilted(moved, mean_slope(x * moved.conj()))
        errors.append(float(hpr.relative_error(moved * x.norm() / moved.norm(), x, ndim=2)))
    return min(errors)


def single_pattern(kind, rng, size=64, width=26):
    """The case with its box, and the object. A beam stop hides the 5 central readings."""
    if kind == "letter":
        letters = load_images("letters", "test")
        letter = letters[torch.randint(len(letters), (), generator=rng)]
        shape = interpolate(letter[None, None], (width, width), mode="area")[0, 0]
    else:
        shape = torch.ones(width, width)
    if kind == "island":
        axis = torch.linspace(-1, 1, width)
        place = torch.complex(axis[:, None].expand(-1, width), axis.expand(width, -1))
        turns = 6.3 * torch.rand(2, generator=rng)
        shape = (
            place.abs() < 0.8 + 0.1 * (2 * place.angle() + turns[0]).cos() + 0.1 * (3 * place.angle() + turns[1]).cos()
        )
    x, box = torch.zeros(size, size, dtype=torch.complex64), torch.zeros(size, size, dtype=torch.bool)
    x[:width, :width], box[:width, :width] = shape * specimen((width, width), 1.5, rng), True
    op, frequencies = hpr.FarField(x.shape, box), size * torch.fft.fftfreq(size)
    valid = frequencies[:, None] ** 2 + frequencies**2 > 1
    return Case(with_zingers(counted(op.intensity(x), rng, 1e4), rng), op, valid), x


def counted(clean, rng, photons=1e3):
    """With shot noise, for this mean count."""
    return torch.poisson(clean * (photons / clean.mean()), rng)


def with_zingers(b, rng, share=0.01):
    height, place = torch.rand(2, *b.shape, generator=rng)
    return torch.where(place < share, height * b.max(), b)


def misfit(predicted, b, valid=None):
    """Over the valid readings, outliers included."""
    weights = 1 if valid is None else valid
    return float(((predicted.sqrt() - b.sqrt()) * weights).norm() / (b.sqrt() * weights).norm())
