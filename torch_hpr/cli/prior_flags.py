"""The flags that say what is known of the specimen."""

import argparse
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..operators import Operator
    from .data_flags import Recording


def add_prior_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what is known of the specimen").add_argument
    add(
        "--delta-over-beta",
        type=_finite,
        metavar="RATIO",
        help="it is of one material, whose phase is this times log |x|",
    )


def _finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a finite number, such as 500, not {text!r}")


def knowledge_from(arguments: argparse.Namespace, recording: "Recording", op: "Operator") -> dict[str, Any]:
    """As the method's keyword arguments. A flag that the method would ignore is refused."""
    if arguments.delta_over_beta is None:
        return {}
    if arguments.method not in ("ctf", "paganin"):
        raise ValueError(f"--method {arguments.method} cannot use --delta-over-beta. ctf and paganin can.")
    return {"delta_over_beta": arguments.delta_over_beta}
