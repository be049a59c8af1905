"""Holograms, scans and microscopes with default arguments, beside 500 projections. Run it alone."""

from statistics import median

import instruments
import torch
from common import fastest, print_header, print_row, sections
from instruments import counts, zingers

import torch_hpr as hpr

TRIALS = 16
# Each with the error that counts as exact.
FAMILIES = {
    "holograms, 1 to 10 rad": (instruments.holograms, 1e-4),
    "the same as a `FunctionOperator`": (instruments.bare_holograms, 1e-4),
    "scans, 2 to 9 rad": (instruments.scan, 2e-3),
    "near-field scans, 1 to 6 rad": (instruments.near_field, 2e-3),
    "Fourier ptychography, 1 to 4 rad": (instruments.microscope, 1e-4),
}


def race(scene, b):
    """The errors of the solver and of the projections, and the ratio of their times."""
    results = {}
    ours, theirs = fastest(
        lambda: results.update(ours=hpr.HuberL12PR().solve(b, scene.op).x),
        lambda: results.update(theirs=scene.projections(b)),
        repeats=1,
    )
    return scene.error(results["ours"]), scene.error(results["theirs"]), ours / theirs


def print_family(name, runs, limit, form):
    ours, theirs, times = zip(*runs, strict=True)
    figures = (f"{value:{form}}" for value in (median(ours), max(ours), median(theirs)))
    reached = f"{sum(error <= limit for error in ours)} of {len(ours)}"
    print_row(name, reached, *figures, f"{median(times):.1f}", f"{max(times):.1f}")


def without_noise(rng):
    print_header("5% zingers: error", "exact", "median", "worst", "projections", "time: median", "worst")
    for name, (draw, limit) in FAMILIES.items():
        scenes = [draw(rng) for _ in range(TRIALS)]
        print_family(name, [race(s, zingers(s.op.intensity(s.x), 0.05, rng)) for s in scenes], limit, ".0e")


def with_noise(rng):
    title = "1,000 photons, 2% zingers: error over the floor"
    print_header(title, "within 1.25", "median", "worst", "projections", "time: median", "worst")
    for name, (draw, _) in FAMILIES.items():
        runs = []
        for scene in [draw(rng) for _ in range(TRIALS)]:
            b = counts(scene.op.intensity(scene.x), 1000, rng)
            floor, (ours, theirs, time) = scene.floor(b), race(scene, zingers(b, 0.02, rng))
            runs.append((ours / floor, theirs / floor, time))
        print_family(name, runs, 1.25, ".2f")


def giving_up(rng):
    print_header("most iterations", "2 photons a pixel", "readings shuffled")
    for name, draw in (("holograms", instruments.holograms), ("scans", instruments.scan)):
        most = torch.zeros(2, dtype=torch.int64)
        for scene in [draw(rng) for _ in range(TRIALS // 2)]:
            b = scene.op.intensity(scene.x)
            shuffled = b.flatten()[torch.randperm(b.numel(), generator=rng)].view_as(b)
            most = most.maximum(hpr.HuberL12PR().solve(torch.stack([counts(b, 2, rng), shuffled]), scene.op).iterations)
        print_row(name, *map(str, most.tolist()))


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    sections(__doc__, without_noise, with_noise, giving_up)
