"""What the benchmarks of the networks share."""

import argparse

import numpy as np
import torch
from common import DATA
from PIL import Image, ImageOps


def network_arguments(description, network):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--network", default=network)
    parser.add_argument("--split", default="test")
    return parser.parse_args()


def load_photos(split, side):
    """The central square of each, resized by Pillow's bicubic filter."""
    files = sorted((DATA / "images" / "photos" / split).glob("*.png"))
    squares = (ImageOps.fit(Image.open(file).convert("L"), (side, side), Image.Resampling.BICUBIC) for file in files)
    return torch.stack([torch.from_numpy(np.array(square)) / 255 for square in squares])


def projections(b, op, nonnegative=False, steps=200):
    """What a user would write: Gerchberg-Saxton with momentum, from a flat object."""
    amplitude = b.clamp(min=0).sqrt()
    x = previous = torch.ones(op.signal_shape, dtype=torch.complex64)
    for _ in range(steps):
        x, previous = op.inverse_gram(op.adjoint(amplitude * op(x + 0.9 * (x - previous)).sgn())), x
        x = x.real.clamp(min=0) if nonnegative else x
    return x


def points(side):
    """Single pixels, far enough apart that a prior takes each alone."""
    marked = torch.zeros(side, side, dtype=torch.bool)
    marked[4::9, 4::9] = True
    return marked
