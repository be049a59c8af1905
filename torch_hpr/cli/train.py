"""``torch-hpr train``."""

import argparse
from typing import TYPE_CHECKING, Any

from .operator_flags import add_operator_flags, instrument_from

if TYPE_CHECKING:
    from ..operators import Operator


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("train", help="train or fine-tune a network on a folder of pictures")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..training import InstrumentFlags, train

    return train(arguments.flags, InstrumentFlags(add_operator_flags, _operator))


def _operator(flags: Any, crop: tuple[int, int]) -> tuple["Operator | None", bool]:
    if (instrument := instrument_from(flags)) is None:
        return None, False
    # Files often hold doubles, which would halve the speed of training.
    return instrument.operator_for(crop).float(), instrument.sees_transmission
