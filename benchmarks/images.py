"""The solver on images under four coded-diffraction masks, in the complex domain: the worst error of each set."""

import torch
from common import image_sets, print_header, print_row, seeded

import torch_hpr as hpr
from torch_hpr import simulate


def outliers(level):
    return lambda x, op, rng: (x, simulate.measure(x, op, "type3", level, generator=rng))


def with_phase(x, op, rng):
    angles = torch.stack([simulate.smooth_phase(op.signal_shape, generator=rng) for _ in x])
    return outliers(0.15)(x * torch.exp(1j * angles), op, rng)


def stuck(share, times_mean):
    def corrupt(x, op, rng):
        b = op.intensity(x)
        reading = times_mean * b.mean((1, 2, 3), keepdim=True)
        return x, torch.where(torch.rand(b.shape, generator=rng) < share, reading, b)

    return corrupt


CASES = {
    "Type III, η = 0.15": outliers(0.15),
    "Type III, η = 0.2": outliers(0.2),
    "Type III, η = 0.25": outliers(0.25),
    "smooth phase, Type III, η = 0.15": with_phase,
    "5% dead": stuck(0.05, 0),
    "1% at 1e6 times the mean": stuck(0.01, 1e6),
}

if __name__ == "__main__":
    rng = seeded(__doc__)
    sets = image_sets(rng)
    print_header("worst error", *sets)
    for case, corrupt in CASES.items():
        errors = []
        for images in sets.values():
            op = hpr.CodedDiffraction.random(images.shape[1:], 4, rng)
            x, b = corrupt(images, op, rng)
            errors.append(hpr.relative_error(hpr.HuberL12PR()(b, op), x, ndim=2).max())
        print_row(case, *errors)
