"""The shipped "field" and "scalar" networks on objects with phase, beside the solver and plain projections."""

import numpy as np
import torch
from common import DATA, load_images, print_header, print_row
from network_common import load_photos, network_arguments, points, projections

import torch_hpr as hpr
from torch_hpr.training import counted, seeded, specimen, well_lit, with_zingers

SIDE, PHOTONS, ZINGERS, CONTRAST = 128, 20, 0.02, 0.5
RADIANS = (1, 2, 3)


def scan():
    """A defocused spot at 13 × 13 places. Training never has more than 6 × 6."""
    offsets = torch.arange(32) - 16
    squared_radius = offsets[:, None] ** 2 + offsets**2
    raster = torch.cartesian_prod(torch.arange(13), torch.arange(13)) * 7
    probe = torch.exp(-((squared_radius / 120) ** 2) + 0.03j * squared_radius)
    return hpr.Ptychography(probe, raster + 4 + torch.randint(5, raster.shape), (SIDE, SIDE))


def microscope():
    sines = torch.arange(-3, 4) * 0.065
    return hpr.FourierPtychography((SIDE // 4, SIDE // 4), torch.cartesian_prod(sines, sines), 0.1, 0.5, 2.0)


INSTRUMENTS = {
    "4 masks": lambda: hpr.CodedDiffraction.random((SIDE, SIDE), 4),
    "4 holograms": lambda: hpr.Propagation((SIDE, SIDE), [200, 450, 800, 1500], 0.5, 2.0),
    "scan": scan,
    "Fourier ptychography": microscope,
}


def specimens(split):
    """Each photograph gives a modulus. The phase is another photograph's, or that of nuclei."""
    photos, cells = load_photos(split, SIDE), load_images("cells", split)
    phases = [cells[index] if index % 2 else photos[index - 1] for index in range(min(len(photos), 9))]
    return torch.stack([specimen(photos[i], phase, CONTRAST, RADIANS[i % 3]) for i, phase in enumerate(phases)])


def errors(estimate, x, op):
    return hpr.relative_error(estimate * well_lit(op), x * well_lit(op), 2)


def simulated(methods, x):
    print_header(f"mean error at {PHOTONS} photons, 2% zingers", *methods, "projections, no zingers", "field / solver")
    worst = []
    for name, build in INSTRUMENTS.items():
        op = build()
        counts = torch.stack([counted(clean, PHOTONS) for clean in op.intensity(x)])
        b = torch.stack([with_zingers(frame, ZINGERS) for frame in counts])
        found = {label: errors(method(b, op), x, op) for label, method in methods.items()}
        cells = [*found.values(), errors(projections(counts, op), x, op)]
        ratio = found["field"].mean() / found["solver"].mean()
        print_row(name, *(f"{cell.mean():.3f}" for cell in cells), f"{ratio:.2f}")
        worst.append(float((found["scalar"] / errors(flat(x, op), x, op)).max()))
    print(f"\nscalar's error over that of the best flat object is at most {', '.join(f'{w:.2f}' for w in worst)}")

    print_header("mean error on clean data", *methods)
    for name, build in INSTRUMENTS.items():
        op = build()
        print_row(name, *(float(errors(method(op.intensity(x), op), x, op).mean()) for method in methods.values()))


def flat(x, op):
    return x[:, well_lit(op)].mean(-1)[:, None, None].expand_as(x)


def erased_detail(methods):
    heights, marked, op = (0.1, 0.3, 1.0), points(SIDE), INSTRUMENTS["4 holograms"]()
    print_header(f"share kept of one pixel's phase: 4 holograms, {PHOTONS} photons", *(f"{h} rad" for h in heights))
    ground = specimen(*(hpr.simulate.phantom("cell", (SIDE, SIDE)) for _ in range(2)), CONTRAST, 1)
    readings = [counted(op.intensity(ground * torch.exp(1j * height * marked)), PHOTONS) for height in heights]
    for name in ("field", "solver"):
        ratios = [methods[name](b, op) / ground for b in readings]
        turns = [(ratio[marked].mean() / ratio[~marked].mean()).angle() for ratio in ratios]
        print_row(name, *(f"{turn / height:.0%}" for turn, height in zip(turns, heights, strict=True)))


def measured(methods):
    """The cell of ralfmouthaan/DHM (MIT), at its 21 planes within 100 µm of the focus."""
    stack = np.load(DATA / "measured" / "defocus_cell" / "stack.npz")
    near = np.abs(stack["z_um"]) <= 100
    b, distances = (
        torch.tensor(stack["b"][near] / stack["reference"]).float(),
        torch.tensor(stack["z_um"][near]).float(),
    )
    b = b / b.mean((1, 2), keepdim=True)
    print_header("misfit on the other planes, from those at (µm)", *methods, "flat")
    for fitted in ([1, 9, 19], [3, 11, 17], [5, 13, 20], [0, 4, 15]):
        others = [index for index in range(len(b)) if index not in fitted]
        op, unseen = (hpr.Propagation(b.shape[1:], distances[planes], 0.532, 0.64) for planes in (fitted, others))
        estimates = [*(method(b[fitted], op) for method in methods.values()), torch.ones(b.shape[1:])]
        misfits = [(unseen(x).abs() - b[others].sqrt()).norm() / b[others].sqrt().norm() for x in estimates]
        print_row(", ".join(f"{z:.0f}" for z in distances[fitted]), *(f"{misfit:.4f}" for misfit in misfits))


if __name__ == "__main__":
    arguments = network_arguments(__doc__, "field")
    methods = {
        "field": hpr.UnrolledHPR.from_pretrained(arguments.network),
        "scalar": hpr.UnrolledHPR.from_pretrained("scalar"),
        "solver": lambda b, op: hpr.HuberL12PR(prior="pixels").solve(b, op).x,
        "projections": projections,
    }
    with seeded(arguments.seed):
        simulated(methods, specimens(arguments.split))
        erased_detail(methods)
        measured(methods)
