"""How often `trusted` tells failures from recoveries, on problems that straddle the limits of the solver."""

from itertools import product

import torch
from common import print_header, print_row, seeded
from study.problems import FIELDS

import torch_hpr as hpr
from torch_hpr import simulate

# Measurements and non-zeros, for signals of 128 entries.
SHAPES = [(64, 12), (96, 12), (128, 12), (128, 24), (256, 12), (256, 48), (256, 128), (384, 128), (768, 12)]
NOISES = [("type3", 0.1), ("type3", 0.35), ("type2", 0.1), ("gaussian", 0.3)]


def signals(rng):
    for dtype, (count, sparsity), (noise, level) in product(FIELDS.values(), SHAPES, NOISES):
        op = simulate.gaussian_operator(count, 128, dtype=dtype, generator=rng)
        x = simulate.sparse_signal(128, sparsity, 16, dtype=dtype, generator=rng)
        yield simulate.measure(x, op, noise, level, generator=rng), op, x


def images(rng):
    for masks, (noise, level) in product((1, 2, 3, 4), NOISES):
        op = hpr.CodedDiffraction.random((32, 32), masks, rng)
        x = torch.stack([simulate.phantom(kind, (32, 32), generator=rng) for kind in ("hi", "star", "cell") * 2])
        yield simulate.measure(x, op, noise, level, generator=rng), op, x


if __name__ == "__main__":
    rng = seeded(__doc__)
    print_header("problems", "error > 0.5", "not trusted", "error < 0.1", "trusted")
    for family in (signals, images):
        errors, trusted = [], []
        for b, op, x in family(rng):
            solution = hpr.HuberL12PR().solve(b, op)
            errors.append(hpr.relative_error(solution.x, x, len(op.signal_shape)))
            trusted.append(solution.trusted.float())
        errors, trusted = torch.cat(errors), torch.cat(trusted)
        bad, good = trusted[errors > 0.5], trusted[errors < 0.1]
        print_row(
            family.__name__,
            f"{len(bad)} runs",
            f"{1 - bad.mean():.1%}",
            f"{len(good)} runs",
            f"{good.mean():.1%}",
        )
