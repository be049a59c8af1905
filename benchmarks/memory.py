"""Peak memory, and how the time of an iteration grows with the image. Linux only. Run it alone."""

import argparse
import multiprocessing
import os
import re
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import torch
from calibration_cases import scan_of, specimen
from common import fastest, print_header, print_row

import torch_hpr as hpr
from torch_hpr import simulate
from torch_hpr.core import passes
from torch_hpr.operators.frames import fields_in_blocks
from torch_hpr.verdict import error_bars, trial

CASES = {"32 × 128 × 128, Type III": (32, 128, "type3"), "512 × 512, Gaussian": (1, 512, "gaussian")}
STORES = ("tensor", "memmap", "hdf5")
CALLS = ("calibrate", "solve", "uncertainty")
# The mean count of the brightest reading. It leaves room for noise in 16 bits.
BRIGHTEST = 30_000
# Every iteration allocates what the one before it did, so each loop is cut short after so many.
FEW = 2


def problem(count, side, noise):
    rng = torch.Generator().manual_seed(0)
    x = simulate.phantom("cell", (side, side), generator=rng).expand(count, -1, -1)
    op = hpr.CodedDiffraction.random((side, side), 4, rng)
    return simulate.measure(x, op, noise, generator=rng), op


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_copies(case):
    solver = hpr.HuberL12PR(prior="pixels")
    solver(*problem(1, 32, case[2]))  # pages in the code
    b, op = problem(*case)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    solver(b, op)
    return (resident("VmHWM") - before) / (8 * b.numel())


def seconds_an_iteration(sides):
    calls = [partial(hpr.HuberL12PR().solve, *problem(1, side, "type3")) for side in sides]
    return [seconds / int(call().iterations) for seconds, call in zip(fastest(*calls, repeats=1), calls, strict=True)]


def in_a_fresh_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def scan(rng):
    """1,444 patterns of 128 × 128, and what is refined."""
    axis = (torch.arange(128) - 64) / 32
    squares = axis[:, None] ** 2 + axis**2
    raster = 10 * torch.cartesian_prod(torch.arange(38), torch.arange(38))
    positions = raster + torch.randint(10, raster.shape, generator=rng)
    return scan_of(torch.exp(-(squares**4) + 25j * squares), positions), ["probe", "positions", "gains"]


def microscope(rng):
    """361 frames of 256 × 256, and what is refined."""
    leds = 0.02 * torch.cartesian_prod(torch.arange(-9, 10), torch.arange(-9, 10))
    leds = leds + 0.004 * torch.randn(leds.shape, generator=rng)
    return hpr.FourierPtychography((256, 256), leds, 0.1, 0.5, 1.5, upsampling=3), ["pupil", "gains"]


def write_counts(op, folder, rng):
    x = specimen(op.signal_shape, 1.0, rng)
    clean = [z.abs().square() for z in fields_in_blocks(op, x)]
    scale = BRIGHTEST / max(block.max() for block in clean)
    counts = torch.cat([torch.poisson(scale * block, rng) for block in clean]).numpy().astype(np.uint16)
    np.save(folder / "b.npy", counts)
    with h5py.File(folder / "b.h5", "w") as file:
        file["b"] = counts
    return 4 * counts.size


def peaks(op, refine, folder, store, calls):
    """The peak of each call in bytes, above what the process held before it had the data."""
    before, found, solution = resident("VmRSS"), [], None
    with (
        h5py.File(folder / "b.h5") as file,
        mock.patch.object(passes, "_MOST_PASSES_A_STAGE", FEW),
        mock.patch.object(trial, "range", return_value=range(FEW), create=True),
        mock.patch.object(error_bars, "_LEAST_ITERATIONS", FEW),
        mock.patch.object(error_bars, "_SHARE_OF_ITERATIONS", 0),
    ):
        b = np.load(folder / "b.npy", mmap_mode="r") if store == "memmap" else file["b"]
        b = torch.from_numpy(b[:].astype(np.float32)) if store == "tensor" else b
        for call in calls:
            Path("/proc/self/clear_refs").write_text("5")
            if call == "calibrate":
                op, solution = hpr.calibrate(b, op, refine)
            elif call == "solve":
                solution = hpr.HuberL12PR(max_iter=3 * FEW).solve(b, op)
            else:
                hpr.uncertainty(b, op, solution, draws=FEW)
            found.append(resident("VmHWM") - before)
    return found


def many_frames(instrument, arguments):
    """`calibrate` and `solve` include the verdict. A tensor is float32 and counts. Files are uint16."""
    rng, calls = torch.Generator().manual_seed(0), [call for call in CALLS if call in arguments.calls]
    op, refine = instrument(rng)
    print_header(instrument.__name__, "as float32 (MB)", "4 × that + 200", *(f"`{call}`" for call in calls))
    with tempfile.TemporaryDirectory() as folder:
        size = write_counts(op, Path(folder), rng)
        for store in arguments.stores:
            found = in_a_fresh_process(peaks, op, refine, Path(folder), store, calls)
            print_row(store, *(f"{value / 1e6:.0f}" for value in (size, 4 * size + 200e6, *found)))


def masks(arguments):
    print_header("4 masks", "peak, in complex copies of b")
    # Every block is then mapped on its own, so that the heap hides none that was freed before.
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):
        for name, case in CASES.items():
            print_row(name, f"{in_a_fresh_process(peak_copies, case):.1f}")


def growth(arguments):
    print_header("ten times the pixels", "time of an iteration")
    sides = 64, 200, 640
    times = seconds_an_iteration(sides)
    for place in (0, 1):
        print_row(f"{sides[place]}² to {sides[place + 1]}²", f"× {times[place + 1] / times[place]:.1f}")


if __name__ == "__main__":
    parts = {"masks": masks, "growth": growth} | {one.__name__: partial(many_frames, one) for one in (scan, microscope)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--stores", nargs="+", choices=STORES, default=STORES, help="where many frames are kept")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS, help="what runs on them")
    arguments = parser.parse_args()
    if set(arguments.calls) == {"uncertainty"}:
        parser.error("uncertainty needs a solution: add calibrate or solve to --calls")
    for name in arguments.parts or parts:
        parts[name](arguments)
