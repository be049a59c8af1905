"""``torch-hpr simulate``."""

import argparse
import math
import shlex
from pathlib import Path
from typing import Any

from .options import add_noise_flags, noise_level, printable, whole_number

_PHANTOMS = ("hi", "star", "cell")


def add_parser(commands: Any) -> None:
    summary = "write simulated coded diffraction patterns, in a file that reconstruct reads"
    parser = commands.add_parser("simulate", help=summary, description=summary)
    parser.add_argument(
        "image", nargs="?", default="cell", help=f"a picture, or one of {', '.join(_PHANTOMS)} (default: %(default)s)"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, help=".npz, .mat or .h5: holds b, masks and x")
    parser.add_argument("--shape", nargs=2, type=whole_number(1), metavar=("H", "W"), help="the size of a phantom")
    parser.add_argument("--frames", type=whole_number(1), default=1, help="each with fresh noise (default: 1)")
    add_noise_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import torch

    from .. import CodedDiffraction, simulate
    from .._common import check_memory, check_output
    from ..io import CONTAINERS, check_writable, read_picture, write_arrays

    output, is_phantom = arguments.output, arguments.image in _PHANTOMS
    if output.suffix.lower() not in CONTAINERS:
        raise ValueError(f"{output} must end in one of {', '.join(CONTAINERS)}, which hold several arrays.")
    if arguments.shape and not is_phantom:
        raise ValueError("--shape is for phantoms. A picture keeps its own size.")
    check_output(output, [] if is_phantom else [Path(arguments.image)], arguments.overwrite)

    rng = torch.Generator().manual_seed(arguments.seed)
    if is_phantom:
        check_memory(200 * math.prod(arguments.shape or ()), f"A phantom of {arguments.shape}")
    x = (
        simulate.phantom(arguments.image, arguments.shape, generator=rng)
        if is_phantom
        else read_picture(Path(arguments.image))
    )
    shape = (arguments.frames, arguments.num_masks, *x.shape)
    check_memory(48 * math.prod(shape), f"Simulating {shape} readings")
    check_writable(output, shape, 4 * math.prod(shape))
    op = CodedDiffraction.random(x.shape, arguments.num_masks, rng)
    b = simulate.measure(x.expand(arguments.frames, -1, -1), op, arguments.noise, noise_level(arguments), generator=rng)
    write_arrays(output, {"b": b.squeeze(0).numpy(), "masks": op.masks.numpy(), "x": x.numpy()})

    name = f"./{output}" if str(output).startswith("-") else str(output)
    command = ["torch-hpr", "reconstruct", f"{name}:b", "--masks", f"{name}:masks", "-o", "result.npy"]
    command += ["--mask-axis", "first"] * (arguments.num_masks >= min(x.shape))
    print(f"Saved {printable(output)}. To recover the image:\n{printable(shlex.join(command))}")
    return 0
