"""Peak memory above the input, and how the time of an iteration grows with the image. Linux only. Run it alone."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from common import fastest, print_header, print_row

import torch_hpr as hpr
from torch_hpr import simulate

CASES = {"32 × 128 × 128, Type III": (32, 128, "type3"), "512 × 512, Gaussian": (1, 512, "gaussian")}


def problem(count, side, noise):
    rng = torch.Generator().manual_seed(0)
    x = simulate.phantom("cell", (side, side), generator=rng).expand(count, -1, -1)
    op = hpr.CodedDiffraction.random((side, side), 4, rng)
    return simulate.measure(x, op, noise, generator=rng), op


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_copies(case):
    hpr.HuberL12PR()(*problem(1, 32, case[2]))  # pages in the code
    b, op = problem(*case)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    hpr.HuberL12PR()(b, op)
    return (resident("VmHWM") - before) / (8 * b.numel())


def seconds_an_iteration(sides):
    calls = [partial(hpr.HuberL12PR().solve, *problem(1, side, "type3")) for side in sides]
    return [seconds / int(call().iterations) for seconds, call in zip(fastest(*calls, repeats=1), calls, strict=True)]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(f"{peak_copies(CASES[sys.argv[1]]):.1f}")
        sys.exit()
    print_header("4 masks", "peak, in complex copies of b")
    # Every block is then mapped on its own, so that the heap hides none that was freed before.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}
    for name in CASES:
        print_row(name, subprocess.check_output([sys.executable, __file__, name], env=environment, text=True).strip())
    print_header("ten times the pixels", "time of an iteration")
    sides = 64, 200, 640
    times = seconds_an_iteration(sides)
    for place in (0, 1):
        print_row(f"{sides[place]}² to {sides[place + 1]}²", f"× {times[place + 1] / times[place]:.1f}")
