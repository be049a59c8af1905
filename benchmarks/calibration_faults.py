"""Faults of a detector that nobody marked, against the same faults marked through `valid`."""

import calibration_cases as cases
import torch
from common import print_header, print_row, sections

import torch_hpr as hpr

DISTANCES = [100, 230, 490, 900]


def holograms(rng, distances=DISTANCES, side=64):
    return hpr.Propagation((side, side), distances, 0.532, 2.0), cases.specimen((side, side), 1.5, rng)


def two_holograms(rng):
    return holograms(rng, DISTANCES[1:3])


def masks(rng):
    return hpr.CodedDiffraction.random((48, 48), 6, rng), cases.specimen((48, 48), 1.5, rng)


def scan(rng, width=32):
    axis = torch.arange(width) - width / 2
    squares = axis[:, None] ** 2 + axis**2
    raster = 5 * torch.cartesian_prod(torch.arange(7), torch.arange(7))
    probe = torch.exp(-((squares / 100) ** 2) + 0.06j * squares)
    op = cases.scan_of(probe, raster + torch.randint(4, raster.shape, generator=rng))
    return op, cases.specimen(op.signal_shape, 1.5, rng)


def microscope(rng):
    leds = 0.05 * torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2)
    op = hpr.FourierPtychography((32, 32), leds, 0.1, 0.532, 2.0, upsampling=2)
    return op, cases.specimen(op.signal_shape, 1.5, rng)


def faults(b, rng):
    """For each name, the readings that it spoils and what they become. They lie where the detector has light."""
    light = b.mean(0)
    lit = (light > light.mean() / 2)[2:-10, 2:-10].nonzero() + 2
    row, column = lit[torch.randint(len(lit), (), generator=rng)].tolist()
    rows, columns, block, one_frame = torch.zeros(4, *b.shape, dtype=torch.bool)
    rows[:, row : row + 3] = columns[..., column : column + 2] = one_frame[0, row : row + 3] = True
    block[:, row : row + 8, column : column + 8] = True
    pixels = (torch.rand(b.shape[1:], generator=rng) < 0.02).expand_as(b)
    noise, ceiling = torch.randn(b.shape, generator=rng), b.flatten().quantile(0.75).round()
    return {
        "three dead rows": (rows, 0 * b),
        "the same, with read noise": (rows, 3 * noise),
        "the same, in one frame": (one_frame, 0 * b),
        "gaps of -1": (rows | columns, 0 * b - 1),
        "two columns at half gain": (columns, b / 2),
        "a block stuck high": (block, 0 * b + 2 * b.max()),
        "a block with dark current": (block, torch.poisson(b + 3 * b.mean(), rng)),
        "2% hot pixels": (pixels, torch.poisson(b + 3 * b.mean(), rng)),
        "25% clipped": (b >= ceiling, 0 * b + ceiling),
    }


def error(b, op, x, valid=None):
    lit = op._column_power().reshape(-1) > 0.1 * op._column_power().max()
    found = hpr.HuberL12PR().solve(b, op, valid).x
    found, x = (one.flatten() * lit for one in (found, x))
    return float(hpr.relative_error(found * x.norm() / found.norm(), x))


def unmarked(rng):
    """Each cell has the error with the fault unmarked, and then marked."""
    instruments, rows = (holograms, two_holograms, masks, scan, microscope), {}
    for instrument in instruments:
        op, x = instrument(rng)
        clean = cases.counted(op.intensity(x), rng)
        for name, (where, values) in faults(clean, rng).items():
            b = torch.where(where, values, clean)
            rows.setdefault(name, []).append(f"{error(b, op, x):.3f} / {error(b, op, x, ~where):.3f}")
    print_header("fault", *(instrument.__name__.replace("_", " ") for instrument in instruments))
    for name, cells in rows.items():
        print_row(name, *cells)


if __name__ == "__main__":
    sections(__doc__, unmarked)
