"""The shipped "field" network on objects with phase, beside "scalar", the solver and plain projections."""

import measured_sets
import priors
import torch
from common import load_images, print_header, print_row
from network_common import load_photos, network_arguments, points, projections

import torch_hpr as hpr
from torch_hpr.training import counted, seeded, specimen, well_lit, with_zingers

SIDE, PHOTONS, ZINGERS, CONTRAST = 128, 20, 0.02, 0.5
RADIANS = (1, 2, 3)
# What a frame that is cut from a wider field lacks on each side.
MARGIN = 16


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
    phases = [cells[index] if index % 2 else photos[index - 1] for index in range(min(len(photos), 6))]
    return torch.stack([specimen(photos[i], phase, CONTRAST, RADIANS[i % 3]) for i, phase in enumerate(phases)])


def errors(estimate, x, op):
    return hpr.relative_error(estimate * well_lit(op), x * well_lit(op), 2)


def few_readings(methods):
    """On the specimens and set-ups of `priors.py`."""
    pair, rng = (methods["field"], methods["solver"]), torch.default_generator
    groups = priors.specimens()
    print_header("median error: field / solver (ratio)", *groups)
    for set_up in priors.SET_UPS:
        cells = []
        for group in groups.values():
            problems = [(x, *priors.measured_as(set_up, x, rng)) for x in group]
            cells.append(compared(*(torch.stack([errors(one(b, op), x, op) for x, b, op in problems]) for one in pair)))
        print_row(set_up, *cells)

    print_header("the thick cell, median error: field / solver (ratio)", "1,000 photons")
    x = measured_sets.read("phase_cell/data.npz", "x")[[0, 2, 6]]
    for distances in ([3, 7, 12, 20], [4, 11], [8]):
        op = hpr.Propagation(x.shape[1:], distances, 0.485, 0.278)
        b = noisy(op.intensity(x), 1000)
        print_row(f"{len(distances)} holograms", compared(*(errors(one(b, op), x, op) for one in pair)))


def compared(ours, theirs):
    ours, theirs = ours.quantile(0.5), theirs.quantile(0.5)
    return f"{ours:.3f} / {theirs:.3f} ({ours / theirs:.2f})"


def noisy(clean, photons=PHOTONS):
    return torch.stack([with_zingers(counted(frames, photons), ZINGERS) for frames in clean])


def simulated(methods, x):
    problems = {name: (noisy(op.intensity(x)), op, x) for name, build in INSTRUMENTS.items() for op in [build()]}
    b, op, _ = problems["4 holograms"]
    problems["4 holograms, 3 dead rows"] = (b.index_fill(2, torch.arange(50, 53), 0), op, x)
    inside = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))
    near = hpr.Propagation((SIDE - 2 * MARGIN,) * 2, [50, 110, 200, 350], 0.5, 2.0)
    wide = hpr.Propagation((SIDE, SIDE), near.distances, 0.5, 2.0)
    problems["4 holograms, cut from a wider field"] = (noisy(wide.intensity(x)[inside]), near, x[inside])
    print_header(f"mean error at {PHOTONS} photons, 2% zingers", *methods, "flat")
    for name, (b, op, truth) in problems.items():
        estimates = [*(method(b, op) for method in methods.values()), flat(truth, op)]
        print_row(name, *(f"{errors(estimate, truth, op).mean():.3f}" for estimate in estimates))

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
    (odd, odd_op), (even, even_op) = measured_sets.cell()
    distances, order = torch.cat([odd_op.distances, even_op.distances]).sort()
    b = torch.cat([odd, even])[order]
    print_header("misfit on the other planes, from those at (µm)", *methods, "flat")
    for fitted in ([1, 9, 19], [3, 11, 17], [5, 13, 20], [0, 4, 15]):
        others = [index for index in range(len(b)) if index not in fitted]
        op, unseen = (hpr.Propagation(b.shape[1:], distances[planes], 0.532, 0.64) for planes in (fitted, others))
        estimates = [*(method(b[fitted], op) for method in methods.values()), torch.ones(b.shape[1:])]
        misfits = [(unseen(x).abs() - b[others].sqrt()).norm() / b[others].sqrt().norm() for x in estimates]
        print_row(", ".join(f"{z:.0f}" for z in distances[fitted]), *(f"{misfit:.4f}" for misfit in misfits))


if __name__ == "__main__":
    arguments = network_arguments(__doc__, "field")
    torch.set_grad_enabled(False)
    methods = {
        "field": hpr.UnrolledHPR.from_pretrained(arguments.network),
        "scalar": hpr.UnrolledHPR.from_pretrained("scalar"),
        "solver": lambda b, op: hpr.HuberL12PR().solve(b, op).x,
        "projections": projections,
    }
    with seeded(arguments.seed):
        few_readings(methods)
        simulated(methods, specimens(arguments.split))
        erased_detail(methods)
        measured(methods)
