"""What the benchmark scripts share."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torch_hpr import simulate

DATA = Path(os.environ.get("HPR_DATA", Path(__file__).parents[2] / "shared" / "data"))
IMAGE_SETS = ("cells", "letters", "sky")


def seeded(description):
    """A generator from the command line's --seed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0)
    return torch.Generator().manual_seed(parser.parse_args().seed)


def sections(description, *functions):
    """Run those that the command line names, or all. Each gets a generator of its own from --seed."""
    parser = argparse.ArgumentParser(description=description)
    known = {function.__name__: function for function in functions}
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.names or known:
        known[name](torch.Generator().manual_seed(arguments.seed))


def load_images(name, split):
    files = sorted((DATA / "images" / name / split).glob("*.png"))
    if not files:
        raise SystemExit(f"No images in {DATA / 'images' / name / split}. Set HPR_DATA to the data folder.")
    return torch.stack([torch.from_numpy(np.array(Image.open(file).convert("L"))) / 255 for file in files])


def image_sets(rng, split="test"):
    """Eight of each phantom, and the public sets."""
    kinds = ("hi", "star", "cell")
    phantoms = {kind: torch.stack([simulate.phantom(kind, generator=rng) for _ in range(8)]) for kind in kinds}
    return phantoms | {name: load_images(name, split) for name in IMAGE_SETS}


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def fastest(*functions, repeats=5):
    """The best time of each function. They take turns, so that a slow spell of the machine hits them all."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells):
    print(
        "| " + " | ".join(cell if isinstance(cell, str) else f"{cell:.1e}" for cell in cells) + " |",
        flush=True,
    )
