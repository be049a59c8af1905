"""The ``torch-hpr`` command. Each subcommand imports torch only when it runs."""

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from . import demo

_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torch-hpr", description="Phase retrieval that survives bad data.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for command in (demo,):
        command.add_parser(commands)
    arguments = parser.parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (ValueError, OSError) as error:
        print(f"torch-hpr {arguments.command}: error: {error}", file=sys.stderr)
        return _BAD_INPUT
