"""`calibrate` on measured and simulated data. Times are CPU seconds.

The part "scans" needs cdtools-py, and "race" needs that and ptychi.
"""

import argparse
import statistics
import time
import warnings
from itertools import islice
from unittest import mock

import calibration_cases as cases
import calibration_ptychi
import cdtools_peer
import torch
from calibration_cases import misfit
from common import print_header, print_row
from torch.fft import fft2, fftshift, ifft2, ifftshift

import torch_hpr as hpr
from torch_hpr.core import Passes
from torch_hpr.data.field import intensity
from torch_hpr.operators import Detected

ALL = ("probe", "positions", "gains")
# (epochs, learning rate, batch size): the best of the schedules that were tried on these very data.
PEER = {"star": [(14, 0.02, 10), (6, 0.005, 10)], "P25": [(50, 0.04, 10), (25, 0.005, 50)]}
# Likewise for pty-chi, which takes the far field only.
PTYCHI = {"method": "LSQML", "batch_size": 10}
PTYCHI_EPOCHS = 6
HELD_OUT_EVERY = 10


def ours(case, refine=ALL):
    start = time.process_time()
    op, solution = hpr.calibrate(case.b, case.op, refine, case.valid)
    seconds = time.process_time() - start
    return op, solution.x, op.intensity(solution.x), seconds


def peer(name):
    return lambda case: cdtools_peer.reconstruct(case.b, case.op, case.valid, PEER[name], case.near_field)


def held_out(method, case):
    """The misfit of patterns that the method has not seen. Only the position and the gain of each are fitted."""
    out = torch.arange(len(case.b)) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
    given, shape = case.op.positions.float(), case.op.signal_shape
    seen = hpr.Ptychography(case.op.probe, given[~out], shape, case.op.transfer)
    op, x, *_ = method(case._replace(b=case.b[~out], op=seen))
    # Each starts with the correction of the pattern before it.
    corrections = (op.positions - given[~out])[(~out).cumsum(0)[out] - 1]
    positions, roots = (given[out] + corrections).requires_grad_(), torch.ones(int(out.sum()), requires_grad=True)
    optics = hpr.Ptychography(op.probe.detach(), positions, op.signal_shape, op.transfer)
    background = getattr(op, "background", torch.zeros_like(case.b[0]))
    level = getattr(op, "gains", roots).detach().mean()
    optimiser = torch.optim.Adam([{"params": positions, "lr": 0.1}, {"params": roots, "lr": 0.005}], betas=(0.7, 0.99))
    for _ in range(40):
        predicted = Detected(optics, level * roots.square(), background).intensity(x)
        errors = (predicted + 1e-12).sqrt() - case.b[out].sqrt()
        optimiser.zero_grad()
        (errors if case.valid is None else errors * case.valid).square().sum().backward()
        optimiser.step()
    return misfit(predicted.detach(), case.b[out], case.valid)


def scans(rng):
    print_header("scan", "method", "misfit", "on patterns held out", "with 1% zingers")
    for name, case in (("star", cases.star()), ("P25", cases.p25())):
        spoiled = case._replace(b=cases.with_zingers(case.b, rng))
        methods = {"`calibrate`": ours, "the probe alone": lambda case: ours(case, ["probe"]), "cdtools": peer(name)}
        for label, method in methods.items():
            clean, moved = (misfit(method(one)[2], case.b, case.valid) for one in (case, spoiled))
            print_row(name, label, *(f"{score:.4f}" for score in (clean, held_out(method, case), moved)))


def our_progress(case):
    """The misfit and the seconds after each pass over all patterns, and last those of the whole call."""
    rows, plain, start = [], Passes.plain, time.process_time()

    def scored(passes, count, damping):
        nonlocal start
        loss, now, detector = plain(passes, count, damping), time.process_time(), passes.detector
        if detector.patterns.count == len(case.b):
            errors = total = 0.0
            for some in torch.arange(len(case.b)).split(16):
                measured, valid = detector.patterns.read(some)
                model = (intensity(passes.model.fields(some)) * detector.gains[some] + detector.background).sqrt()
                errors += float(((model - measured) * (1 if valid is None else valid)).square().sum())
                total += float(measured.square().sum())
            rows.append(((errors / total) ** 0.5, now - start))
            start += time.process_time() - now
        return loss

    with mock.patch.object(Passes, "plain", scored):
        op, solution = hpr.calibrate(case.b, case.op, ALL, case.valid)
    seconds = time.process_time() - start
    return [*rows, (misfit(op.intensity(solution.x), case.b, case.valid), seconds)]


def race(rng):
    print_header("scan", "method", "misfit", "seconds", "our fit is there after")
    for name, case in (("star", cases.star()), ("P25", cases.p25())):
        progress = our_progress(case)
        results = {"`calibrate`, the fit": progress[-2], "`calibrate`, with its verdict": progress[-1]}
        *_, predicted, seconds = peer(name)(case)
        label = f"cdtools, {sum(stage[0] for stage in PEER[name])} epochs"
        results[label] = misfit(predicted, case.b, case.valid), seconds
        if case.near_field is None:
            epochs = calibration_ptychi.epochs(case.b, case.op, **PTYCHI)
            predicted, seconds = next(islice(epochs, PTYCHI_EPOCHS - 1, None))
            results[f"pty-chi, {PTYCHI_EPOCHS} epochs"] = misfit(predicted, case.b), seconds
            # pty-chi sets a default device, which would slow every later call of torch.
            torch.set_default_device(None)
        for label, (score, seconds) in results.items():
            there = next((f"{when:.1f}" for ours, when in progress if ours <= score), "never")
            print_row(name, label, f"{score:.4f}", f"{seconds:.1f}", "" if "calibrate" in label else there)


def sequential_projections(case, passes=10):
    """Frame by frame from the middle out, with the ePIE update of the spectrum and of the pupil."""
    op, (height, width) = case.op, case.b.shape[1:]
    windows, pupil, used = op._windows(), op.pupil.clone(), case.op.illumination.norm(dim=1).argsort()
    spectrum = torch.zeros(op.signal_shape, dtype=pupil.dtype)
    spectrum[op.signal_shape[0] // 2, op.signal_shape[1] // 2] = case.b[used[0]].sum().sqrt()
    for frame in (used if case.valid is None else used[case.valid.flatten()[used]]).tolist() * passes:
        row, column = windows.corners[frame].tolist()
        patch = spectrum[row : row + height, column : column + width]
        z = ifft2(ifftshift(pupil * patch), norm="ortho")
        change = fftshift(fft2(case.b[frame].sqrt() * z.sgn() - z, norm="ortho"))
        peak = torch.view_as_real(patch).square().sum(-1).max()
        step = patch.conj() * change * windows.aperture / peak
        patch += pupil.conj() * change / pupil.abs().max().square()
        pupil += step
    found = hpr.FourierPtychography(
        pupil.shape, op.illumination, op.na, op.wavelength, op.pixel_size, op.upsampling, pupil
    )
    return found.intensity(ifft2(ifftshift(spectrum), norm="ortho"))


def microscopes(rng):
    methods = {
        "`calibrate`": lambda case: ours(case, ["pupil"])[2],
        "with the illumination": lambda case: ours(case, ["pupil", "illumination"])[2],
        "sequential projections": sequential_projections,
    }
    print_header("frames", "method", "misfit", "on frames held out", "with 1% zingers")
    for name, case in (("blood smear", cases.blood()), ("rings", cases.rings())):
        spoiled = case._replace(b=cases.with_zingers(case.b, rng))
        out = torch.arange(len(case.b)) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
        for label, method in methods.items():
            clean, moved = (misfit(method(one), case.b) for one in (case, spoiled))
            unseen = misfit(method(case._replace(valid=~out[:, None, None]))[out], case.b[out])
            print_row(name, label, *(f"{score:.3f}" for score in (clean, unseen, moved)))


def simulated(rng, trials=10):
    rows = []
    for _ in range(trials):
        case, truth = cases.rough_scan(rng)
        op = ours(case)[0]
        probe = hpr.relative_error(op.probe * truth.probe.norm() / op.probe.norm(), truth.probe, ndim=2)
        rows.append([(op.positions - truth.positions).square().mean().sqrt(), (op.gains - truth.gains).std(), probe])
    print_header(f"of {trials} scans", "positions (px rms)", "gains (rms)", "probe")
    for label, values in (("median", torch.tensor(rows).quantile(0.5, 0)), ("worst", torch.tensor(rows).amax(0))):
        print_row(label, *(f"{value:.3f}" for value in values))


def modes(rng, trials=8):
    """Without a prior, so that the errors are those of the fit."""
    errors, powers = {}, []
    for _ in range(trials):
        case, truth, x = cases.mixed_scan(rng)
        op, solution = hpr.calibrate(case.b, case.op, ["probe"], modes=3, prior="none")
        found = {
            "the solver, with the modes given": hpr.HuberL12PR(prior="none").solve(case.b, truth).x,
            "`calibrate`, with the modes given": hpr.calibrate(case.b, truth, ["gains"], prior="none")[1].x,
            "`calibrate(modes=3)`, from a constant": solution.x,
            "`calibrate` with one mode": hpr.calibrate(case.b, case.op, ["probe"], prior="none")[1].x,
        }
        for label, estimate in found.items():
            errors.setdefault(label, []).append(cases.scan_error(estimate, x))
        powers.append(op.probe.abs().square().sum((1, 2)) / op.probe.norm() ** 2)
    print_header(f"of {trials} scans", "median error", "worst", "worst ratio to the better with the modes given")
    table = torch.tensor(list(errors.values()))
    for label, row in zip(errors, table, strict=True):
        print_row(label, f"{row.median():.4f}", f"{row.max():.4f}", f"{(row / table[:2].amin(0)).max():.2f}")
    print_header("share of the power", "first mode", "second", "third")
    for label, shares in zip(("least", "most"), torch.stack(powers).aminmax(dim=0), strict=True):
        print_row(label, *(f"{share:.3f}" for share in shares))


def binned(rng, trials=3, side=64):
    errors, trusted = {}, {}
    for _ in range(trials):
        x, fine = cases.specimen((side, side), 2.0, rng), hpr.CodedDiffraction.random((side, side), 24, rng)
        op = hpr.Binned(fine, 2)
        b = cases.with_zingers(op.intensity(x), rng, 0.05)
        spread = b.repeat_interleave(2, -1).repeat_interleave(2, -2) / 4
        for label, given in {"`Binned`": (b, op), "each reading spread over its 4 pixels": (spread, fine)}.items():
            solution = hpr.HuberL12PR().solve(*given)
            errors.setdefault(label, []).append(float(hpr.relative_error(solution.x, x, ndim=2)))
            trusted[label] = trusted.get(label, 0) + int(solution.trusted)
    print_header("24 masks, binned 2 × 2, 5% zingers", "median error", "worst", "trusted")
    for label, row in errors.items():
        print_row(label, statistics.median(row), max(row), f"{trusted[label]} of {trials}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scans, race, microscopes, simulated, modes, binned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    warnings.filterwarnings("ignore", module="cdtools")
    for name in arguments.parts:
        parts[name](torch.Generator().manual_seed(arguments.seed))
