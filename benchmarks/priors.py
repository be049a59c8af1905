"""Few readings, and what a prior makes of them. Run it alone. `peers` needs hotopy and deepinv."""

import math
import resource
import warnings
from itertools import product
from statistics import median

import measured_sets
import torch
from common import load_images, print_header, print_row, sections, timed
from instruments import counts, scene_in_space, zingers
from network_common import load_photos

import torch_hpr as hpr
from torch_hpr.priors import PhaseOnly

SIDE, WAVELENGTH, PIXEL = 96, 0.5, 2.0
# The distances of holograms, or the number of masks, and the photons a pixel.
SET_UPS = {
    "1 hologram, 1,000 photons": ([600], 1000),
    "2 holograms, 1,000 photons": ([300, 900], 1000),
    "4 holograms, 20 photons": ([200, 450, 800, 1500], 20),
    "1 mask, 1,000 photons": (1, 1000),
    "4 masks, 20 photons": (4, 20),
}


def specimens(count=4):
    """Two photographs as modulus and phase, and nuclei that absorb and delay."""
    photos, nuclei = load_photos("test", SIDE), load_images("cells", "test")[:count, :SIDE, :SIDE]
    nuclei = nuclei - nuclei.amin((1, 2), keepdim=True)
    nuclei = nuclei / nuclei.amax((1, 2), keepdim=True)
    return {
        "photographs": torch.polar(0.5 + photos[:count] / 2, 1.5 * photos[count : 2 * count]),
        "nuclei": torch.polar(1 - 0.3 * nuclei, 1.5 * nuclei),
    }


def phase_masks(count, side, rng):
    return hpr.CodedDiffraction(torch.exp(2j * math.pi * torch.rand(count, side, side, generator=rng)))


def measured_as(set_up, x, rng):
    optics, photons = SET_UPS[set_up]
    is_coded = isinstance(optics, int)
    op = phase_masks(optics, SIDE, rng) if is_coded else hpr.Propagation(x.shape, optics, WAVELENGTH, PIXEL)
    return zingers(counts(op.intensity(x), photons, rng), 0.02, rng), op


def error(estimate, x):
    return float(hpr.relative_error(estimate, x, ndim=2))


def projections(b, op):
    return scene_in_space(op, torch.ones(op.signal_shape, dtype=torch.complex64)).projections(b)


def few_readings(rng):
    print_header("median error: photographs / nuclei", "default", "trusted", "expected over true", "pixels", "time")
    for set_up in SET_UPS:
        ours, plain, trusted, expected, times = [], [], [], [], []
        for group in specimens().values():
            ours.append([]), plain.append([])
            for x in group:
                b, op = measured_as(set_up, x, rng)
                solution, seconds = timed(hpr.HuberL12PR().solve, b, op)
                times.append(seconds / timed(projections, b, op)[1])
                ours[-1].append(error(solution.x, x))
                plain[-1].append(error(hpr.HuberL12PR(prior="pixels", max_iter=500).solve(b, op).x, x))
                trusted.append(bool(solution.trusted))
                expected.append(float(hpr.uncertainty(b, op, solution).error) / ours[-1][-1])
        pairs = [" / ".join(f"{median(errors):.3f}" for errors in method) for method in (ours, plain)]
        spread = f"{min(expected):.1f} to {max(expected):.1f}"
        print_row(set_up, pairs[0], f"{sum(trusted)} of {len(trusted)}", spread, pairs[1], f"{median(times):.1f}")


def under_shot_noise(x, level, masks, rng):
    op = phase_masks(masks, x.shape[-1], rng)
    return hpr.simulate.measure(x, op, "shot", level, generator=rng).clamp(min=0), op


def photographs(rng):
    x, cases = load_photos("test", 128), ((9, 4), (27, 4), (81, 4), (27, 1))
    problems = [under_shot_noise(x, *case, rng) for case in cases]
    print_header("PSNR in dB", "a = 9", "a = 27", "a = 81", "1 mask, a = 27")
    for prior, most in (("auto", None), ("pixels", 500)):
        results = [hpr.HuberL12PR(domain="nonnegative", prior=prior, max_iter=most).solve(*p).x for p in problems]
        errors = [(result.clamp(0, 1) - x).square().mean((1, 2)) for result in results]
        print_row(f'`"{prior}"`', *(f"{-10 * squares.log10().mean():.1f}" for squares in errors))


def points(rng):
    ground, marked = 0.2 + load_photos("test", 128)[:4] / 2, torch.zeros(128, 128, dtype=torch.bool)
    marked[10::27, 10::27] = True
    plain = hpr.HuberL12PR(domain="nonnegative", prior="pixels").solve(*under_shot_noise(ground, 27, 4, rng)).x
    height = 5 * (plain - ground).std()
    x = hpr.HuberL12PR(domain="nonnegative").solve(*under_shot_noise(ground + height * marked, 27, 4, rng)).x
    print(f"\nPoints of 5 deviations keep {(x - ground)[:, marked].mean() / height:.0%} of their height.")


def thick_cell(rng):
    cells = measured_sets.read("phase_cell/data.npz", "x")[[0, 2, 6]]
    print_header("holograms: median error (trusted, of 3)", "default", "`PhaseOnly`", '`"pixels"`')
    for distances in ([3, 7, 12, 20], [4, 11], [8]):
        op = hpr.Propagation(cells.shape[1:], distances, 0.485, 0.278)
        b = torch.stack([zingers(counts(op.intensity(x), 1000, rng), 0.02, rng) for x in cells])
        solvers = hpr.HuberL12PR(), hpr.HuberL12PR(prior=[PhaseOnly()]), hpr.HuberL12PR(prior="pixels", max_iter=500)
        solutions = [solver.solve(b, op) for solver in solvers]
        figures = (f"{hpr.relative_error(s.x, cells, 2).median():.3f} ({int(s.trusted.sum())})" for s in solutions)
        print_row(f"{len(distances)} of them", *figures)


def by_hotopy(b, distance):
    """Alternating projections and nonlinear Tikhonov, each with and without constraints."""
    from hotopy import holo

    shape, fresnel = tuple(b.shape[1:]), PIXEL**2 / (WAVELENGTH * distance)
    limits = (
        holo.WaveConstraints(amp_min=0.0, amp_max=0.0),
        holo.WaveConstraints(amp_max=0.0),
        holo.WaveConstraints(amp_max=0.0, phase_min=0.0),
    )
    for constraints, steps in product(limits, (20, 200)):
        yield holo.AP(shape, fresnel, npad=1)(b[0], constraints=constraints, max_iter=steps)
    for tie, weight, positive in product((0.0, -0.2, -0.5), (1e-3, 1e-1), (None, holo.Constraints(phase_min=0.0))):
        phase = holo.Tikhonov(shape, fresnel, betadelta=tie, alpha=(weight, 0.3))(b[0], constraints=positive)
        yield torch.exp(phase * (tie + 1j))


def by_deepinv(b, op):
    """Plug-and-play proximal gradient on the amplitudes, with total variation on the real and imaginary parts."""
    import deepinv

    light = deepinv.physics.LinearPhysics(A=lambda x, **_: op(x), A_adjoint=lambda z, **_: op.adjoint(z))
    physics, fidelity = deepinv.physics.PhaseRetrieval(light), deepinv.optim.AmplitudeLoss()
    for strength in (0.003, 0.01, 0.03, 0.1):
        denoiser = deepinv.models.TVDenoiser(n_it_max=5)
        x = previous = torch.full((1, *op.signal_shape), b.median().sqrt().item(), dtype=torch.complex64)
        for _ in range(200):
            ahead = x + 0.9 * (x - previous)
            moved = ahead - 0.5 * fidelity.grad(ahead, b[None], physics)
            parts = denoiser(torch.stack([moved.real, moved.imag]), strength)
            x, previous = torch.complex(*parts), x
        yield x[0]


def peers(rng):
    """One hologram. A peer gets its best setting for each specimen, which only the truth can tell."""
    print_header("median error", "ours", "HoToPy", "deepinv")
    for share, (name, group) in product((0, 0.02), specimens().items()):
        rows = []
        for x in group:
            op = hpr.Propagation(x.shape, [600], WAVELENGTH, PIXEL)
            b = zingers(counts(op.intensity(x), 1000, rng), share, rng)
            with warnings.catch_warnings(action="ignore"):
                methods = [hpr.HuberL12PR().solve(b, op).x], by_hotopy(b, 600), by_deepinv(b, op)
                rows.append([min(error(estimate.nan_to_num(), x) for estimate in method) for method in methods])
        print_row(f"{name}, {share:.0%} zingers", *(f"{median(column):.3f}" for column in zip(*rows, strict=True)))


def distance_from(shape, row, column):
    return torch.hypot(torch.arange(shape[0])[:, None] - float(row), torch.arange(shape[1]) - float(column))


def bead(rng):
    b, flat = (measured_sets.read("hologram_bead/data.npz", name).float() for name in ("b", "flat"))
    b, op = (b / flat.mean(0))[None], hpr.Propagation(b.shape, [17], 0.496, 0.0851)
    radius, solution = 0.0851 * distance_from(b.shape[1:], 284, 256), hpr.HuberL12PR().solve(b, op)
    print_header("the bead", "peak phase", "rms of the empty ring")
    for name, result in (("default", solution.x), ("back-propagation", op.adjoint(b.sqrt() + 0j))):
        x = result / result[radius > 5].mean()
        ring = (x - 1)[(radius > 2.5) & (radius < 12)].abs().square().mean().sqrt()
        print_row(name, f"{x.angle()[radius < 1].max():.2f}", f"{ring:.4f}")


def lenses(rng):
    b, depths = (measured_sets.read("defocus_lenses/data.npz", name).float() for name in ("b", "z_um"))
    solution = hpr.HuberL12PR().solve(b, hpr.Propagation(b.shape[1:], depths, 0.55, 0.2325))
    slopes = (solution.x[:, 1:] * solution.x[:, :-1].conj()).angle()
    # From each side of a lens to its middle, along a row.
    heights = [
        float(slopes[row, column - 140 : column].sum() - slopes[row, column : column + 140].sum()) / 2
        for row, column in product((314, 640), (330, 656, 980))
    ]
    print("\nThe lenses, in radians:", *(f"{height:.0f}" for height in heights), hpr.Status(int(solution.status)).name)


def vortices(x):
    loop = torch.stack([x[:-1, :-1], x[:-1, 1:], x[1:, 1:], x[1:, :-1]])
    return int(((loop.roll(1, 0) * loop.conj()).angle().sum(0).abs() > math.pi).sum())


def cell(rng):
    (odd, odd_op), (even, even_op) = measured_sets.cell()
    depths, order = torch.cat([odd_op.distances, even_op.distances]).sort()
    b = torch.cat([odd, even])[order]
    print_header("planes, in µm: misfit on the others (vortices)", "default", '`"pixels"`', "projections")
    for fitted in ([1, 9, 19], [3, 11, 17], [5, 13, 20], [0, 4, 15], list(range(1, 21, 2))):
        others = [plane for plane in range(len(b)) if plane not in fitted]
        op, scoring = (hpr.Propagation(b.shape[1:], depths[part], 0.532, 0.64) for part in (fitted, others))
        results = [hpr.HuberL12PR(prior=prior).solve(b[fitted], op).x for prior in ("auto", "pixels")]
        results.append(projections(b[fitted], op))
        name = ", ".join(f"{depth:.0f}" for depth in depths[fitted]) if len(fitted) == 3 else "every other one"
        print_row(name, *(f"{measured_sets.misfit(x, b[others], scoring):.3f} ({vortices(x)})" for x in results))


def large(rng):
    """Run it on its own, since the peak is that of the process."""
    nuclei = load_images("cells", "test")[0].repeat(16, 16)
    x, op = torch.polar(1 - 0.3 * nuclei, 1.5 * nuclei), hpr.Propagation(nuclei.shape, [600], WAVELENGTH, PIXEL)
    b = counts(op.intensity(x), 1000, rng)
    solution, seconds = timed(hpr.HuberL12PR().solve, b, op)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nOne hologram of 2048 × 2048: {peak:.2f} GiB, {seconds:.0f} s, error {error(solution.x, x):.3f}.")


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    sections(__doc__, few_readings, photographs, points, thick_cell, peers, bead, lenses, cell, large)
