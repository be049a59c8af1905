"""How often `--distances auto` finds the focus of one hologram: simulated from the test pictures, and measured."""

import numpy as np
import torch
from common import DATA, print_header, print_row
from torch.nn.functional import interpolate

import torch_hpr as hpr
from torch_hpr.calibration import find_foci

FRAME, MARGIN = 128, 48
WAVELENGTH, PIXEL = 0.5, 2.0
DISTANCES = 200, 500, 1200
PICTURES = 6
PHOTONS = 1000
ZINGERS = 0.02
# A distance counts as found within this share.
TOLERANCE = 0.05
SPECIMENS = {"absorbing": lambda g: 1 - 0.7 * g + 0j, "phase of 2 rad": lambda g: torch.exp(2j * g)}


def pictures(kind):
    side = FRAME + 2 * MARGIN
    for path in sorted((DATA / "images" / kind / "test").glob("*.png"))[:PICTURES]:
        image = interpolate(hpr.io.read_picture(path).float()[None, None], (side, side), mode="bicubic", antialias=True)
        yield image[0, 0].clamp(min=0) / image.max()


def outcome(x, distance, rng):
    clean = hpr.Propagation((FRAME, FRAME), [distance], WAVELENGTH, PIXEL, MARGIN).intensity(x)[0]
    b = torch.poisson(PHOTONS * clean / clean.mean(), rng)
    height, chance = torch.rand(2, *b.shape, generator=rng)
    foci = find_foci(torch.where(chance < ZINGERS, height * b.max(), b), WAVELENGTH, PIXEL)
    if not foci:
        return "refused"
    if abs(foci[0] / distance - 1) < TOLERANCE:
        return "found"
    return "wrong, with a warning" if foci[1:] else "wrong"


def main():
    rng, columns = torch.Generator().manual_seed(0), ("found", "refused", "wrong, with a warning", "wrong")
    print_header("pictures", "specimen", *columns)
    for kind in ("photos", "sky", "letters", "cells"):
        for name, specimen in SPECIMENS.items():
            outcomes = [outcome(specimen(image), distance, rng) for image in pictures(kind) for distance in DISTANCES]
            print_row(kind, name, *(str(outcomes.count(column)) for column in columns))

    def row(name, hologram, stated, *optics):
        foci = find_foci(torch.tensor(hologram), *optics)
        print_row(name, f"{stated} µm", ", ".join(f"{focus:.1f} µm" for focus in foci) or "refused")

    print_header("measured", "stated", "found, and its rivals")
    bead = np.load(DATA / "measured" / "hologram_bead" / "data.npz")
    row("bead", bead["b"] / bead["flat"].mean(0), 17, 0.496, 0.0851)
    cell = np.load(DATA / "measured" / "defocus_cell" / "stack.npz")
    for plane in range(2, 43, 4):
        row("cell", cell["b"][plane] / cell["reference"], cell["z_um"][plane], 0.532, 0.64)


if __name__ == "__main__":
    main()
