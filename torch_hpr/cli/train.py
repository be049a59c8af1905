"""``torch-hpr train``."""

import argparse
from typing import Any


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("train", help="train or fine-tune a network on a folder of pictures")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..training import train

    train(arguments.flags)
    return 0
