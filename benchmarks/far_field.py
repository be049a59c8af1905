"""One far-field pattern: photographs, complex objects with zingers, and two measured sets. Times are CPU seconds."""

import argparse
import time
import warnings

import calibration_cases as cases
import numpy as np
import torch
from common import DATA, print_header, print_row
from network_common import load_photos

import torch_hpr as hpr
from torch_hpr import baselines

SIDE, NOISE = 64, 3


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def distance(x, reference):
    return float(hpr.relative_error(x / x.norm(), reference / reference.norm(), x.ndim, up_to="shift and twin"))


def photos(rng, split="test"):
    """The standard protocol: z = fft2(x)/2 of x padded to twice its size, and shot noise that is clipped at 0."""
    box = torch.zeros(2 * SIDE, 2 * SIDE, dtype=torch.bool)
    box[:SIDE, :SIDE] = True
    op = hpr.FarField(box.shape, box)
    rows = {"`hio`": [], "`hio`, `reduction=200`": [], '`HuberL12PR(prior="pixels")`': [], "`HuberL12PR`": []}
    rows |= {'`"image"`': [], '`"image"`, from the solver\'s result': []}
    network = hpr.UnrolledHPR.from_pretrained("image").requires_grad_(False)
    for x in load_photos(split, SIDE):
        padded = torch.nn.functional.pad(x, (0, SIDE, 0, SIDE))
        b = 4 * hpr.simulate.measure(padded / 2, op, "shot", NOISE, generator=rng).clamp(min=0)
        results = [(*timed(baselines.hio, b, op, domain="nonnegative", reduction=steps), False) for steps in (0, 200)]
        for prior in ("pixels", "auto"):
            solution, seconds = timed(hpr.HuberL12PR(domain="nonnegative", prior=prior).solve, b, op)
            results.append((solution.x, seconds, solution.trusted))
        results.append((*timed(network, b, op), False))
        refined, more = timed(network, b, op, x0=solution.x)
        results.append((refined, seconds + more, False))
        for row, (found, seconds, trusted) in zip(rows.values(), results, strict=True):
            # Only the twin is chosen against the truth.
            error = min((image - x).square().mean() for image in (found[:SIDE, :SIDE], found[:SIDE, :SIDE].flip(0, 1)))
            row.append([-10 * error.log10(), seconds, float(trusted), distance(found, padded)])
    print_header("method", "mean PSNR", "worst", "seconds", "trusted", "worst error that is trusted")
    for label, row in rows.items():
        psnr, seconds, trusted, errors = torch.tensor(row).T
        verdicts = [f"{int(trusted.sum())} of {len(row)}", f"{(errors * trusted).max():.2f}"]
        print_row(label, f"{psnr.mean():.1f}", f"{psnr.min():.1f}", f"{seconds.mean():.2f}", *verdicts)


def objects(rng, trials=6):
    print_header("object", "method", "median error", "worst", "trusted", "worst that is trusted", "seconds")
    for kind in ("letter", "island", "square"):
        rows = {"`hio` in the box": [], "`HuberL12PR` in the box": [], "`calibrate`, no support": []}
        for _ in range(trials):
            case, x = cases.single_pattern(kind, rng)
            plain, first = timed(baselines.hio, case.b, case.op, case.valid, reduction=200)
            boxed, second = timed(hpr.HuberL12PR().solve, case.b, case.op, case.valid)
            (_, free), third = timed(hpr.calibrate, case.b, hpr.FarField(x.shape), ["support"], case.valid)
            results = [(plain, False, first), (boxed.x, boxed.trusted, second), (free.x, free.trusted, third)]
            for row, (found, trusted, seconds) in zip(rows.values(), results, strict=True):
                row.append([distance(found, x), float(trusted), seconds])
        for label, row in rows.items():
            errors, trusted, seconds = torch.tensor(row).T
            verdicts = [f"{int(trusted.sum())} of {trials}", f"{(errors * trusted).max():.3f}", f"{seconds.mean():.1f}"]
            print_row(kind, label, f"{errors.quantile(0.5):.3f}", f"{errors.max():.3f}", *verdicts)


def measured(name, b, valid, **settings):
    """With no support. The searches are seeded, so another start comes from the pattern with two axes swapped."""
    print_header(name, "misfit", "support (px)", "distance between two starts", "status", "seconds")
    for label in ("`hio` with shrink-wrap", "`calibrate`"):
        found = []
        for turned in (lambda v: v.mT, lambda v: v):
            op = hpr.FarField(turned(b).shape)
            if label == "`calibrate`":
                (_, solution), seconds = timed(hpr.calibrate, turned(b), op, ["support"], turned(valid))
                x, status = solution.x, hpr.Status(int(solution.status)).name
            else:
                (x, seconds), status = timed(baselines.hio, turned(b), op, turned(valid), reduction=200, **settings), ""
            found.append(turned(x))
        misfit = cases.misfit(op.intensity(x), b, valid)
        print_row(
            label, f"{misfit:.3f}", str(int(x.count_nonzero())), f"{distance(*found):.2f}", status, f"{seconds:.0f}"
        )


def ring(rng):
    case = cases.ring()
    # Of ten settings of hio, these fit this very pattern best.
    measured("the ring", case.b, case.valid, threshold=0.12, max_iter=4000)


def crystal(rng):
    b = torch.fft.ifftshift(torch.from_numpy(np.load(DATA / "measured" / "cdi_crystal" / "data.npz")["b"].astype("f")))
    measured("the crystal", b, torch.ones_like(b, dtype=torch.bool))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (photos, objects, ring, crystal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hpr.RecoveryWarning)
    for name in arguments.parts:
        parts[name](torch.Generator().manual_seed(arguments.seed))
