"""A large scan from a file, with its probe unknown: the command's CPU time, peak memory and error. Linux only.

At the default size the file takes 1.3 GB, in a temporary folder unless --folder is given.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch
from calibration_cases import specimen
from common import print_header, print_row
from scipy.ndimage import fourier_shift
from skimage.registration import phase_cross_correlation

import torch_hpr as hpr

# Of the specimen, at white.
RADIANS = 2.0
# Of the probe, as a share of a pattern's side: the speckle is then sampled twice over.
RADIUS = 1 / 4
# Of the scan, likewise: neighbouring spots overlap by about 80%.
STEP = 1 / 12
# The probe's curvature spreads its light over this share of the detector's side.
SPREAD = 1 / 2
# The mean count of the brightest pixel without a specimen.
BRIGHTEST = 5_000
# The most that a zinger adds, which still fits in 16 bits.
ZINGER = 30_000
# The command reports its own peak: what the system tells a parent includes the parent's own.
COMMAND = """
import pathlib, sys
from torch_hpr.cli import main
status = main(sys.argv[2:])
pathlib.Path(sys.argv[1]).write_text(pathlib.Path("/proc/self/status").read_text())
sys.exit(status)
"""


def defocused_probe(side):
    axis = (torch.arange(side) - side / 2) / (RADIUS * side)
    squares = axis[:, None] ** 2 + axis**2
    return torch.exp(-(squares**4) + 0.5j * torch.pi * SPREAD * RADIUS * side * squares)


def write_scan(path, rows, side, zingers, rng):
    """A row of the raster at a time, centred as a detector sees it. Returns the object."""
    step = max(2, round(STEP * side))
    raster = step * torch.cartesian_prod(torch.arange(rows), torch.arange(rows))
    # A regular raster would leave a periodic pattern undetermined.
    positions = raster + torch.randint(step, raster.shape, generator=rng)
    positions -= positions.amin(0)
    x, probe = specimen((positions.amax(0) + side).tolist(), RADIANS, rng), defocused_probe(side)
    probe *= BRIGHTEST**0.5 / torch.fft.fft2(probe, norm="ortho").abs().max()
    with h5py.File(path, "w") as file:
        file["positions"] = positions.numpy()
        counts = file.create_dataset("b", (rows**2, side, side), np.uint16)
        for row, corners in enumerate(positions.split(rows)):
            patches = torch.stack([x[top : top + side, left : left + side] for top, left in corners.tolist()])
            clean = torch.fft.fftshift(torch.fft.fft2(probe * patches, norm="ortho").abs().square(), (1, 2))
            height, chance = torch.rand(2, *clean.shape, generator=rng)
            noisy = torch.poisson(clean, rng) + ZINGER * height * (chance < zingers)
            counts[row * rows : (row + 1) * rows] = noisy.clamp(max=2**16 - 1).numpy().astype(np.uint16)
    return x.numpy()


def errors(x, truth, side):
    """Of x and of its modulus, in the scanned area. An unknown probe leaves open a shift, a ramp and a factor."""
    inner = np.s_[side // 2 : -side // 2, side // 2 : -side // 2]
    moduli = [abs(image[inner]) - abs(image[inner]).mean() for image in (x, truth)]
    shift = phase_cross_correlation(*moduli, upsample_factor=50)[0]
    x, truth = x[inner], np.fft.ifft2(fourier_shift(np.fft.fft2(truth), shift))[inner]
    rows, columns = np.indices(x.shape)
    # Neighbours give the ramp without wrapping, and distant pixels then give it precisely.
    for lag in (1, min(x.shape) // 8, min(x.shape) // 2):
        ratio = x * truth.conj()
        down, across = (np.angle(np.vdot(image[:-lag], image[lag:])) / lag for image in (ratio, ratio.T))
        x = x * np.exp(-1j * (down * rows + across * columns))
    pairs = (x, truth), (abs(x), abs(truth))
    return [np.linalg.norm(u * np.vdot(u, v) / np.vdot(u, u) - v) / np.linalg.norm(v) for u, v in pairs]


def reconstruct(folder):
    """Its CPU seconds, its peak in bytes, and its report."""
    scan, status, report = folder / "scan.h5", folder / "status.txt", folder / "report.json"
    words = ["reconstruct", f"{scan}:b", "--positions", f"{scan}:positions", "--centred", "--refine", "probe"]
    words += ["--mask-axis", "first", "--device", "cpu", "--overwrite", "-o", folder / "x.h5", "--json", report]
    finished = subprocess.run([sys.executable, "-c", COMMAND, status, *words, "--figure", folder / "x.png"])
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    # 3 is a result that is not trusted, which the table shows.
    if finished.returncode not in (0, 3):
        raise SystemExit(f"The command ended with status {finished.returncode}.")
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return used.ru_utime + used.ru_stime, peak, json.loads(report.read_text())["frames"][0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100, help="of the square raster (default: %(default)s)")
    parser.add_argument("--side", type=int, default=256, help="of a pattern (default: %(default)s)")
    parser.add_argument("--zingers", type=float, default=1e-3, help="their share (default: %(default)s)")
    parser.add_argument("--folder", type=Path, help="keep the scan, the result and its figure here")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rows, side, rng = arguments.rows, arguments.side, torch.Generator().manual_seed(arguments.seed)
    if rows < 8 or side < 16:
        parser.error("a scan needs at least 8 --rows and a --side of 16")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        truth = write_scan(folder / "scan.h5", rows, side, arguments.zingers, rng)
        seconds, peak, report = reconstruct(folder)
        distances = errors(hpr.io.read_array(folder / "x.h5"), truth, side)
    as_float = 4 * rows**2 * side**2
    print_header(
        "scan", "object", "as float32", "CPU time", "peak memory", "passes", "verdict", "misfit", "error", "of |x|"
    )
    print_row(
        f"{rows**2:,} × {side} × {side}",
        " × ".join(map(str, truth.shape)),
        f"{as_float / 1e6:,.0f} MB",
        f"{seconds:.0f} s",
        f"{peak / 1e6:,.0f} MB",
        str(report["iterations"]),
        report["status"],
        report["misfit"],
        *distances,
    )


if __name__ == "__main__":
    main()
