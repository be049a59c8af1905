"""Kills one long frame, or a training, at random moments, and then lets it finish. Linux only.

It prints the most work that a kill lost, the files that did not open, and whether the result is an unbroken run's.
The loss is how much longer a killed run and its repetition take than an unbroken run, less one start-up.
"""

import argparse
import json
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from common import print_header, print_row
from large_scan import write_scan

FRAME = "reconstruct scan.h5:b --positions scan.h5:positions --centred --refine probe --mask-axis first -o out/x.npy"
TRAIN = "train --model.layers=2 --data.crop=32 --data.steps_per_epoch=20 --data.validation_steps=1 -o out"


def cpu_seconds(words, kill_after=None):
    """Also the seconds on the clock."""
    before, begun = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), os.times().elapsed
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(kill_after)
        process.kill()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, os.times().elapsed - begun


def damaged_files():
    readers = {
        ".npz": lambda path: dict(np.load(path)),
        ".ckpt": torch.load,
        ".json": lambda p: json.loads(p.read_text()),
    }
    count = 0
    for path in Path("out").rglob("[!.]*"):
        try:
            readers.get(path.suffix, id)(path)
        except Exception:
            count += 1
    return count


def afresh():
    shutil.rmtree("out", ignore_errors=True)
    Path("out").mkdir()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("frame", "train"))
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--rows", type=int, default=40, help="of the scan (default: %(default)s)")
    parser.add_argument("--side", type=int, default=128, help="of its patterns (default: %(default)s)")
    parser.add_argument("--epochs", type=int, default=10)
    arguments, rng = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if arguments.case == "frame":
            write_scan("scan.h5", arguments.rows, arguments.side, 1e-3, torch.Generator().manual_seed(0))
            flags, result = FRAME, Path("out/x.npy")
        else:
            flags, result = f"{TRAIN} --trainer.max_epochs={arguments.epochs}", Path("out/network/model.safetensors")
        command, start_up = ["-m", "torch_hpr", *flags.split()], cpu_seconds(["-c", "import torch_hpr.cli.solving"])[0]
        afresh()
        (unbroken, clock), expected = cpu_seconds(command), result.read_bytes()
        lost, damaged, same = [], 0, 0
        for _ in range(arguments.kills):
            afresh()
            first = cpu_seconds(command, rng.uniform(0, clock))[0]
            damaged += damaged_files()
            lost.append(first + cpu_seconds(command)[0] - unbroken - start_up)
            same += result.exists() and result.read_bytes() == expected and not any(Path("out").rglob(".partial*"))
        print_header("case", "unbroken (CPU s)", "most lost (CPU s)", "damaged files", "same result, nothing left")
        print_row(arguments.case, f"{unbroken:.0f}", f"{max(lost):.0f}", str(damaged), f"{same} of {arguments.kills}")
