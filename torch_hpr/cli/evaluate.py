"""``torch-hpr evaluate``."""

import argparse
import sys
from pathlib import Path
from typing import Any

from .options import add_figure_flags, add_method_flags, add_noise_flags, noise_level, printable

_DRAWN = 6
_FIGURE = Path("torch-hpr-evaluation.png")


def add_parser(commands: Any) -> None:
    summary = "score the solver, networks or baselines on simulated measurements of a folder of pictures"
    parser = commands.add_parser("evaluate", help=summary, description=summary)
    parser.add_argument("folder", type=Path, help="PNG, JPEG or TIFF pictures, in it or below it")
    add_figure_flags(parser, _FIGURE)
    add_method_flags(parser, several=True)
    add_noise_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import torch
    from tqdm.auto import tqdm

    from .. import CodedDiffraction, simulate
    from .._common import Panel, check_figure_path, check_memory, save_panels
    from ..io import find_pictures, read_picture
    from .methods import device_named, method_named, solve_with
    from .scores import SMALLEST_SIDE, Scores

    paths = find_pictures(arguments.folder)
    check_figure_path(arguments.output, paths, arguments.overwrite or arguments.output == _FIGURE)
    device, level = device_named(arguments.device), noise_level(arguments)
    methods = {
        printable(name): method_named(name, arguments.domain, device, "nonnegative") for name in arguments.method
    }
    rng = torch.Generator().manual_seed(arguments.seed)

    scores: dict[str, list[Scores]] = {name: [] for name in methods}
    rows: list[list[Panel]] = []
    for path in tqdm(paths, unit=" pictures", disable=None):
        truth = read_picture(path)
        if min(truth.shape) < SMALLEST_SIDE or not truth.any():
            print(f"Skipped {printable(path)}: it is black, or under {SMALLEST_SIDE} pixels wide.", file=sys.stderr)
            continue
        check_memory(100 * (arguments.num_masks + 20) * truth.numel(), f"{arguments.num_masks} masks for {path}")
        op = CodedDiffraction.random(truth.shape, arguments.num_masks, rng)
        b = simulate.measure(truth, op, arguments.noise, level, generator=rng).to(device)
        row = [Panel(f"{printable(path.name)}\ntruth", truth, float(truth.max()))]
        for name, method in methods.items():
            x = solve_with(method, b, op.to(device)).x
            scores[name].append(Scores.of(x.cpu(), truth))
            row.append(Panel(f"{name}\n{scores[name][-1].psnr:.1f} dB", x.abs(), float(truth.max())))
        rows = [*rows, row][:_DRAWN]
    if not rows:
        raise ValueError(f"{arguments.folder} holds no picture that can be scored.")

    width, count = max(len(name) for name in ("method", *methods)), len(next(iter(scores.values())))
    print(f"Means over {count} pictures: {arguments.num_masks} masks, {arguments.noise} noise at {level:g}.")
    print("PSNR and SSIM take the full range of a file's type as white.\n")
    print(f"{'method':{width}}     error  PSNR (dB)    SSIM")
    for name, results in scores.items():
        mean = Scores.mean(results)
        print(f"{name:{width}}{mean.error:10.2e}{mean.psnr:11.1f}{mean.ssim:8.4f}")
    save_panels(rows, arguments.output)
    print(f"\nSaved {arguments.output}")
    return 0
