"""``torch-hpr simulate``."""

import argparse
import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .operator_flags import add_operator_flags, instrument_files, instrument_from
from .options import EXAMPLE_PHASE, add_example_flag, add_noise_flags, noise_level, printable, whole_number

if TYPE_CHECKING:
    from torch import Generator, Tensor

    from ..io import Instrument

_PHANTOMS = ("hi", "star", "cell")


def add_parser(commands: Any) -> None:
    summary = "write simulated patterns, holograms or scans, in a file that reconstruct reads"
    parser = commands.add_parser("simulate", help=summary, description=summary)
    parser.add_argument(
        "image", nargs="?", default="cell", help=f"a picture, or one of {', '.join(_PHANTOMS)} (default: %(default)s)"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, help=".npz, .mat or .h5: holds b, x and the set-up")
    parser.add_argument("--shape", nargs=2, type=whole_number(1), metavar=("H", "W"), help="the size of a phantom")
    parser.add_argument("--frames", type=whole_number(1), default=1, help="each with fresh noise (default: 1)")
    parser.add_argument(
        "--phase",
        type=float,
        metavar="RAD",
        help="turn the image into a specimen that absorbs and delays the light, by this much at white "
        f"(default: {EXAMPLE_PHASE:g} for holograms, scans and microscopes; otherwise x is the image itself)",
    )
    add_example_flag(parser)
    add_operator_flags(parser)
    add_noise_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import torch

    from .. import simulate
    from .._common import check_memory, check_output, new_outputs
    from ..io import CONTAINERS, check_writable, write_arrays
    from .examples import example_instrument, specimen

    output, is_phantom = arguments.output, arguments.image in _PHANTOMS
    if output.suffix.lower() not in CONTAINERS:
        raise ValueError(f"{output} must end in one of {', '.join(CONTAINERS)}, which hold several arrays.")
    if arguments.shape and not is_phantom:
        raise ValueError("--shape is for phantoms. A picture keeps its own size.")
    if not math.isfinite(arguments.phase or 0):
        raise ValueError(f"--phase must be finite, not {arguments.phase}.")
    inputs = instrument_files(arguments) + ([] if is_phantom else [Path(arguments.image)])
    check_output(output, inputs, arguments.overwrite)

    rng = torch.Generator().manual_seed(arguments.seed)
    instrument = instrument_from(arguments)
    if instrument and arguments.instrument:
        raise ValueError("--instrument makes up a set-up, but the other flags describe one. Drop either.")
    image = _image(arguments, instrument, rng)
    if instrument is None:
        check_memory(48 * arguments.num_masks * image.numel(), f"Simulating {arguments.num_masks} masks")
        instrument = example_instrument(arguments.instrument or "masks", image.shape, arguments.num_masks, rng)
    op = instrument.operator_for(image.shape)
    phase = EXAMPLE_PHASE if arguments.phase is None and instrument.sees_transmission else arguments.phase
    image = _fitted(image, op.signal_shape)
    x = image if phase is None else specimen(image, phase)

    shape = (arguments.frames, *op.measurement_shape)
    check_memory(48 * math.prod(shape), f"Simulating {shape} readings")
    check_writable(output, shape, 4 * math.prod(shape))
    signals = x.expand(arguments.frames, *x.shape)
    b = simulate.measure(signals, op, arguments.noise, noise_level(arguments), generator=rng).squeeze(0)
    arrays = {name: value for name, value in instrument.flags().items() if not isinstance(value, str | None)}
    with new_outputs([output], arguments.overwrite) as (partial,):
        write_arrays(partial, {"b": b.numpy(), **arrays, "x": x.numpy()})
    print(f"Saved {printable(output)}. To recover the image:\n{printable(_command(output, instrument))}")
    return 0


def _image(arguments: argparse.Namespace, instrument: "Instrument | None", rng: "Generator") -> "Tensor":
    from .. import simulate
    from .._common import check_memory
    from ..io import read_picture

    if arguments.image not in _PHANTOMS:
        return read_picture(Path(arguments.image))
    shape = arguments.shape
    if instrument and instrument.pattern_shape:
        own = instrument.operator(instrument.pattern_shape).signal_shape
        shape = shape or (own if len(own) == 2 else (1, *own))
    check_memory(200 * math.prod(shape or ()), f"A phantom of {shape}")
    return simulate.phantom(arguments.image, shape, generator=rng)


def _fitted(image: "Tensor", shape: tuple[int, ...]) -> "Tensor":
    """The middle of the image, as far as the instrument sees it."""
    if len(shape) != 2 or image.shape[0] < shape[0] or image.shape[1] < shape[1]:
        raise ValueError(f"The image is {tuple(image.shape)}, but the instrument takes {shape}.")
    top, left = ((have - need) // 2 for have, need in zip(image.shape, shape, strict=True))
    return image[top : top + shape[0], left : left + shape[1]]


def _command(output: Path, instrument: "Instrument") -> str:
    name = f"./{output}" if str(output).startswith("-") else str(output)
    words = ["torch-hpr", "reconstruct", f"{name}:b"]
    for flag, value in instrument.flags().items():
        words += (
            [f"--{flag}"] if value is None else [f"--{flag}", value if isinstance(value, str) else f"{name}:{flag}"]
        )
    return shlex.join([*words, "-o", "result.npy"])
