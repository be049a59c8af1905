"""The memory that `reconstruct` allows for a job, against the peak that the job then takes. Linux only.

Each job has a process of its own. Its peak is counted from the start of the command, without the pages of libraries.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from calibration_cases import specimen
from common import print_header, print_row

import torch_hpr as hpr
from torch_hpr.cli import main, memory
from torch_hpr.core import loop, passes
from torch_hpr.solver import single_pattern
from torch_hpr.verdict import error_bars

OPTICS = "--wavelength 500nm --pixel-size 2um"
SET_UPS = {
    "masks": "--masks masks.npz:masks",
    "hologram": f"--distances 400um {OPTICS}",
    "holograms": f"--distances 200,450,800um {OPTICS}",
    "planes": f"--distances planes.npz:distances --unit um {OPTICS}",
    "scan": "--probe scan.npz:probe --positions scan.npz:positions --mask-axis first",
    "microscope": f"--illumination microscope.npz:illumination --na 0.1 {OPTICS} --mask-axis first",
    "pattern": "--support pattern.npz:support",
}
JOBS = [
    *(("masks", f"--method {name}") for name in ("solver", "field", "image", "m-rwf", "l12-lad", "lad-admm")),
    ("masks", "--refine gains"),
    *(("hologram", f"--method {name}") for name in ("solver", "field", "ctf", "back-propagation")),
    ("hologram", "--method ctf --figure x.png"),
    ("hologram", "--method ctf --distances auto"),
    ("hologram", "--prior dct --constraint absorbing"),
    ("hologram", "--prior wavelets --constraint phase-only --deviation d.npy"),
    ("holograms", "--deviation d.npy --figure x.png"),
    ("holograms", "--refine distances"),
    ("planes", ""),
    ("planes", "--refine distances,gains"),
    ("scan", ""),
    ("scan", "--fractional --dark 0.1"),
    ("scan", "--refine probe,positions,gains"),
    ("scan", "--refine probe --modes 3"),
    ("scan", "--fractional --method field"),
    ("scan", "--fractional --method gerchberg-saxton"),
    ("microscope", ""),
    ("microscope", "--refine pupil"),
    ("microscope", "--method field"),
    ("pattern", ""),
    ("pattern", "--support auto"),
    ("pattern", "--method hio"),
]


def write_files(side):
    rng = torch.Generator().manual_seed(0)
    axis = (torch.arange(64) - 32) / 16
    squares = axis[:, None] ** 2 + axis**2
    raster = 10 * torch.cartesian_prod(*[torch.arange(side // 12)] * 2)
    positions = raster + torch.randint(8, raster.shape, generator=rng)
    positions -= positions.amin(0)
    probe, distances = torch.exp(-(squares**2) + 8j * squares), torch.linspace(100, 900, 20)
    leds = 0.04 * torch.cartesian_prod(*[torch.arange(-3, 4)] * 2)
    support = torch.zeros(side // 2, side // 2, dtype=torch.bool)
    support[: side // 6, : side // 5] = True
    masks = hpr.CodedDiffraction.random((side, side), 4, rng)
    set_ups = {
        "masks": (masks, {"masks": masks.masks}),
        "hologram": (hpr.Propagation((side, side), [400], 0.5, 2, margin=20), {}),
        "holograms": (hpr.Propagation((side, side), [200, 450, 800], 0.5, 2, margin=20), {}),
        "planes": (hpr.Propagation((side, side), distances, 0.5, 2), {"distances": distances}),
        "scan": (
            hpr.Ptychography(probe, positions, (positions.amax(0) + 64).tolist()),
            {"probe": probe, "positions": positions + 0.01},
        ),
        "microscope": (hpr.FourierPtychography((side // 4,) * 2, leds, 0.1, 0.5, 2), {"illumination": leds}),
        "pattern": (hpr.FarField(support.shape, support), {"support": support}),
    }
    for name, (op, arrays) in set_ups.items():
        clean = op.intensity(specimen(op.signal_shape, 1.0, rng))
        np.save(f"{name}.npy", torch.poisson(clean * 200 / clean.mean(), rng).numpy())
        np.savez(f"{name}.npz", **arrays)


def cut_loops_short():
    """Every stage still runs, and each iteration allocates what the one before it did."""
    exhausted = loop.Monitor.exhausted

    def soon(monitor, ids):
        in_a_loop = sys._getframe(1).f_locals.get("elapsed", 0) > 0
        return exhausted(monitor, ids) | in_a_loop

    loop.Monitor.exhausted = soon
    passes._MOST_PASSES_A_STAGE, single_pattern._MOST_ROUNDS = 2, 1
    error_bars._LEAST_ITERATIONS, error_bars._SHARE_OF_ITERATIONS = 2, 0


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def allowed_and_taken(name, flags):
    words = f"reconstruct {name}.npy {SET_UPS[name]} {flags} --device cpu -o x.h5 --overwrite".split()
    Path("/proc/self/clear_refs").write_text("5")
    before, begun = resident("RssAnon"), time.process_time()
    with (
        mock.patch.object(memory, "check_memory", wraps=memory.check_memory) as check,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as complaints,
    ):
        if main(words) not in (0, 3):
            raise RuntimeError(complaints.getvalue())
    allowed = max(call.args[0] for call in check.call_args_list)
    return allowed, resident("VmHWM") - resident("RssFile") - before, time.process_time() - begun


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="of the images (default: %(default)s)")
    parser.add_argument("--only", default="", help="a regular expression for the jobs to run")
    parser.add_argument("--short", action="store_true", help="end every loop after a few iterations")
    arguments = parser.parse_args()
    if arguments.short:
        cut_loops_short()
    print_header("job", "allowed (MB)", "taken (MB)", "share", "CPU time (s)")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            pool.apply(write_files, [arguments.side])
            for job in (job for job in JOBS if re.search(arguments.only, " ".join(job))):
                allowed, taken, seconds = pool.apply(allowed_and_taken, job)
                figures = f"{allowed / 1e6:.0f}", f"{taken / 1e6:.0f}", f"{taken / allowed:.2f}", f"{seconds:.0f}"
                print_row(" ".join(job), *figures)
