"""The shipped "image" network against PRISTA-Net's table, the solver and plain projections, and each network's cost."""

import torch
from common import IMAGE_SETS, image_sets, print_header, print_row
from network_common import load_photos, network_arguments, points, projections
from torch.nn.functional import pad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import torch_hpr as hpr
from torch_hpr import simulate

# PSNR in dB of PRISTA-Net's published weights on the same test images: a = 9, 27, 81, and 27 with spikes.
PRISTA = {"cells": (47.6, 43.8, 37.4, 41.1), "sky": (39.1, 34.4, 31.6, 33.1), "letters": (39.7, 38.1, 33.0, 30.4)}
SHOT = ((9, False), (27, False), (81, False), (27, True))


def psnr(method, x, b, op):
    return float((-10 * (method(b, op) - x).square().mean((1, 2)).log10()).mean())


def under_shot_noise(x, rng, level, spikes=False, masks=4):
    op = hpr.CodedDiffraction(torch.exp(2j * torch.pi * torch.rand(masks, 128, 128, generator=rng)))
    b = simulate.measure(x, op, "shot", level, generator=rng)
    if spikes:
        height, place = torch.rand(2, *b.shape, generator=rng)
        b = b + (place < 0.05) * height * 10 * x.square().mean((1, 2)).reshape(-1, 1, 1, 1)
    return b, op


def shot_noise(net, sets, rng):
    print_header("PSNR: ours / PRISTA-Net", "a = 9", "a = 27", "a = 81", "a = 27, spikes")
    for name in IMAGE_SETS:
        margin = 128 - sets[name].shape[-1]
        x = pad(sets[name], (margin // 2, margin - margin // 2) * 2)
        ours = [psnr(net, x, *under_shot_noise(x, rng, *case)) for case in SHOT]
        print_row(name, *(f"{mine:.1f} / {theirs}" for mine, theirs in zip(ours, PRISTA[name], strict=True)))


def photographs(methods, x, rng):
    """The standard protocol, which clips the readings at zero."""
    print_header("PSNR on photographs", "a = 9", "a = 27", "a = 81", "1 mask, a = 27", "a = 27, spikes")
    cases = [(9, False), (27, False), (81, False), (27, False, 1), (27, True)]
    problems = [under_shot_noise(x, rng, *case) for case in cases]
    for name, method in methods.items():
        print_row(name, *(f"{psnr(method, x, b.clamp(min=0), op):.2f}" for b, op in problems))


def zeros_and_ones(methods, sets, rng):
    """One pixel in 16 is behind a zero in all four masks."""
    print_header("mean error: clean, 4 masks of zeros and ones", *sets)
    operators = [hpr.CodedDiffraction(torch.rand(4, *x.shape[1:], generator=rng).round()) for x in sets.values()]
    for name, method in methods.items():
        cells = []
        for x, op in zip((x[:8] for x in sets.values()), operators, strict=True):
            estimate, seen = method(op.intensity(x), op), op.masks.any(0)
            both = (hpr.relative_error(estimate * where, x * where, 2).mean() for where in (1, seen))
            cells.append(" / ".join(f"{error:.1e}" for error in both))
        print_row(f"{name}: all pixels / those seen", *cells)


def erased_detail(methods, rng):
    heights, marked = (0.03, 0.1, 0.3), points(128)
    print_header("share kept of one pixel's height: a = 27", *map(str, heights))
    ground = 0.2 + 0.5 * simulate.phantom("cell", (128, 128), generator=rng)
    problems = {h: under_shot_noise((ground + h * marked)[None], rng, 27) for h in heights}
    for name in ("image", "solver"):
        kept = [(methods[name](*problem)[0] - ground)[marked].mean() / h for h, problem in problems.items()]
        print_row(name, *(f"{share:.0%}" for share in kept))


def errors(title, methods, cases, sets, rng):
    print_header(title, *sets)
    for label, noise, level, masks in cases:
        cells = []
        for x in (images[:8] for images in sets.values()):
            op = hpr.CodedDiffraction.random(x.shape[1:], masks, rng)
            b = simulate.measure(x, op, noise, level, generator=rng)
            cells.append(" / ".join(f"{hpr.relative_error(method(b, op), x, 2).mean():.2e}" for method in methods))
        print_row(label, *cells)


class Operations(TorchDispatchMode):
    count = transforms = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        self.transforms += function is torch.ops.aten._fft_c2c.default
        return function(*args, **(kwargs or {}))


def costs():
    """torch counts the convolutions. An FFT of N points is 5 N log2 N, and the rest under 100 a reading and step."""
    print_header("128 × 128, 4 masks", "operations", "GFLOP")
    op = hpr.CodedDiffraction.random((128, 128), 4)
    b = torch.rand(op.measurement_shape)
    for name in ("image", "field", "scalar"):
        net = hpr.UnrolledHPR.from_pretrained(name)
        with Operations() as operations:
            net(b, op)
        with FlopCounterMode(display=False) as counter:
            net(b, op)
        flops = counter.get_total_flops() + operations.transforms * b.numel() * (5 * 14 + 50)
        print_row(name, str(operations.count), f"{flops / 1e9:.1f}")


if __name__ == "__main__":
    arguments = network_arguments(__doc__, "image")
    rng = torch.Generator().manual_seed(arguments.seed)
    torch.set_grad_enabled(False)
    net, sets = hpr.UnrolledHPR.from_pretrained(arguments.network), image_sets(rng, arguments.split)
    methods = {
        "image": net,
        "solver": lambda b, op: hpr.HuberL12PR(domain="nonnegative").solve(b, op).x,
        "projections": lambda b, op: projections(b, op, nonnegative=True, steps=100),
    }
    shot_noise(net, sets, rng)
    outliers = [(f"Type III, η = {level}", "type3", level, 4) for level in (0.15, 0.2, 0.25)]
    alone = [("clean", "none", 0, 4), *outliers, ("one mask, Gaussian, η = 0.1", "gaussian", 0.1, 1)]
    errors("mean error", [net], alone, sets, rng)
    noisy = [("Gaussian", "gaussian", 0.1, 4), ("Type I", "type1", 0.1, 4), ("Type II", "type2", 0.1, 4)]
    errors("η = 0.1: network / solver", [net, methods["solver"]], noisy, sets, rng)
    photos = load_photos(arguments.split, 128)
    photographs(methods, photos, rng)
    zeros_and_ones(methods, sets | {"photos": photos}, rng)
    erased_detail(methods, rng)
    costs()
