"""``torch-hpr demo``."""

import argparse
from pathlib import Path
from typing import Any

from .options import add_example_flag, add_figure_flags, add_seed_flag, printable

_FIGURE = Path("torch-hpr-demo.png")


def add_parser(commands: Any) -> None:
    summary = "recover images from simulated patterns, holograms or scans with outliers, and draw the results"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument("picture", nargs="?", type=Path, help="your own picture, in place of the built-in ones")
    add_example_flag(parser)
    add_figure_flags(parser, _FIGURE)
    add_seed_flag(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import torch

    from .. import simulate
    from .._common import check_figure_path, new_outputs, save_panels
    from .comparison import (
        MASKS,
        OUTLIER_SHARES,
        SHARES_IN_OPTICS,
        built_in_images,
        compare,
        compare_in_optics,
        own_image,
    )

    picture = arguments.picture
    overwrite = arguments.overwrite or arguments.output == _FIGURE
    check_figure_path(arguments.output, [picture] if picture else [], overwrite)
    rng = torch.Generator().manual_seed(arguments.seed)
    kind = arguments.instrument or "masks"
    if picture:
        images = {printable(picture.name): own_image(picture, 256 if kind == "masks" else 128)}
    else:
        images = built_in_images(rng) if kind == "masks" else {"Cell": simulate.phantom("cell", generator=rng)}

    shares = "".join(f"{share:>9.0%}" for share in (OUTLIER_SHARES if kind == "masks" else SHARES_IN_OPTICS))
    what = f"from {MASKS} coded diffraction patterns" if kind == "masks" else f"of the wave at the detector ({kind})"
    print(f"Relative error {what}, by the share of outliers.\n")
    print(f"{'':17}{shares}  seconds")
    rows = []
    for name, image in images.items():
        print(f"{name} ({image.shape[0]} x {image.shape[1]})")
        comparison = compare(name, image, rng) if kind == "masks" else compare_in_optics(name, image, kind, rng)
        for result in comparison.results:
            errors = "".join(f"{error:9.1e}" for error in result.errors)
            print(f"  {result.method:15}{errors}{result.seconds:9.2f}{result.remark}", flush=True)
        rows.append(comparison.panels())
    with new_outputs([arguments.output], overwrite) as (partial,):
        save_panels(rows, partial)
    print(f"\nSaved {arguments.output}")
    return 0
