"""The shipped "image" network against PRISTA-Net's table and the self-tuning solver."""

import argparse

import torch
from common import IMAGE_SETS, image_sets, print_header, print_row
from torch.nn.functional import pad
from torch.utils.flop_counter import FlopCounterMode

import torch_hpr as hpr
from torch_hpr import simulate

# PSNR in dB of PRISTA-Net's published weights on the same test images: a = 9, 27, 81, and 27 with spikes.
PRISTA = {"cells": (47.6, 43.8, 37.4, 41.1), "sky": (39.1, 34.4, 31.6, 33.1), "letters": (39.7, 38.1, 33.0, 30.4)}
SHOT = ((9, False), (27, False), (81, False), (27, True))


def shot_noise(net, sets, rng):
    print_header("PSNR: ours / PRISTA-Net", "a = 9", "a = 27", "a = 81", "a = 27, spikes")
    for name in IMAGE_SETS:
        margin = 128 - sets[name].shape[-1]
        x, cells = pad(sets[name], (margin // 2, margin - margin // 2) * 2), []
        for (level, spikes), theirs in zip(SHOT, PRISTA[name], strict=True):
            op = hpr.CodedDiffraction(torch.exp(2j * torch.pi * torch.rand(4, 128, 128, generator=rng)))
            b = simulate.measure(x, op, "shot", level, generator=rng)
            if spikes:
                height, place = torch.rand(2, *b.shape, generator=rng)
                b = b + (place < 0.05) * height * 10 * x.square().mean((1, 2)).reshape(-1, 1, 1, 1)
            psnr = -10 * (net(b, op) - x).square().mean((1, 2)).log10()
            cells.append(f"{psnr.mean():.1f} / {theirs}")
        print_row(name, *cells)


def errors(title, methods, cases, sets, rng):
    print_header(title, *sets)
    for label, noise, level, masks in cases:
        cells = []
        for x in sets.values():
            op = hpr.CodedDiffraction.random(x.shape[1:], masks, rng)
            b = simulate.measure(x, op, noise, level, generator=rng)
            cells.append(" / ".join(f"{hpr.relative_error(method(b, op), x, 2).mean():.2e}" for method in methods))
        print_row(label, *cells)


def gigaflops(net):
    """torch counts the convolutions. An FFT of N points is 5 N log2 N, and the rest under 200 a measurement."""
    op = hpr.CodedDiffraction.random((128, 128), 4)
    with FlopCounterMode(display=False) as counter:
        net(torch.rand(op.measurement_shape), op)
    return (counter.get_total_flops() + net.layers * 4 * 128**2 * (2 * 5 * 14 + 200)) / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--network", default="image")
    parser.add_argument("--split", default="test")
    arguments = parser.parse_args()
    rng = torch.Generator().manual_seed(arguments.seed)
    torch.set_grad_enabled(False)
    net, sets = hpr.UnrolledHPR.from_pretrained(arguments.network), image_sets(rng, arguments.split)

    def solver(b, op):
        return hpr.HuberL12PR(domain="nonnegative").solve(b, op).x

    shot_noise(net, sets, rng)
    outliers = [(f"Type III, η = {level}", "type3", level, 4) for level in (0.15, 0.2, 0.25)]
    alone = [("clean", "none", 0, 4), *outliers, ("one mask, Gaussian, η = 0.1", "gaussian", 0.1, 1)]
    errors("mean error", [net], alone, sets, rng)
    noisy = [("Gaussian", "gaussian", 0.1, 4), ("Type I", "type1", 0.1, 4), ("Type II", "type2", 0.1, 4)]
    errors("η = 0.1: network / solver", [net, solver], noisy, sets, rng)
    print(f"\n{gigaflops(net):.1f} GFLOP for an image of 128 × 128")
