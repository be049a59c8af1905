"""The measured sets, as problems. docs/results.md credits their sources."""

import math

import torch
from common import DATA
from torch.fft import fftfreq, fftshift

import torch_hpr as hpr

FOLDER = DATA / "measured"


def read(path, name=None):
    return torch.from_numpy(hpr.io.read_array(FOLDER / path, name))


def cell():
    """The planes within 100 µm of focus: (b, op) for those that are fitted, and for those held out."""
    b, reference, depths = (read("defocus_cell/stack.npz", name).float() for name in ("b", "reference", "z_um"))
    near = depths.abs() <= 100
    b, depths = (b / reference)[near], depths[near]
    b = b / b.mean((1, 2), keepdim=True)
    return [(b[part::2], hpr.Propagation(b.shape[1:], depths[part::2], 0.532, 0.64)) for part in (1, 0)]


def rings(side=384):
    """Fourier ptychography, with the dark level taken off and the known defocus of 175 µm."""
    b, angles = (read("fpm_rings/fpm.npz", name).float() for name in ("b", "na_rowcol"))
    first, wavelength = (b.shape[1] - side) // 2, 0.523
    frequencies = fftshift(fftfreq(side, dtype=torch.float64))
    axial = (wavelength**-2 - frequencies[:, None] ** 2 - frequencies**2).sqrt() - 1 / wavelength
    pupil = torch.exp(2j * math.pi * 175 * axial).cfloat()
    b = (b[:, first : first + side, first : first + side] - 2.2).clamp(min=0)
    return b, hpr.FourierPtychography((side, side), angles, 0.1, wavelength, 1.0, pupil=pupil)


def star(patterns=None):
    """Far-field ptychography, with a probe that was refined elsewhere."""
    b, scan = (read("siemens_star/siemens-star-small.npz.bz2", name)[0, :patterns] for name in ("data", "scan"))
    corners = (scan - scan.amin(0)).round()
    return b.float(), hpr.Ptychography(
        read("siemens_star/refined_probe.npy"), corners, (corners.amax(0) + 128).int().tolist()
    )


def misfit(x, b, op):
    return float((op(x).abs() - b.clamp(min=0).sqrt()).norm() / b.clamp(min=0).sqrt().norm())
