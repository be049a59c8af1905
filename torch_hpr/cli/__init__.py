"""The ``torch-hpr`` command. Each subcommand imports torch only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence

from .. import __version__
from . import demo, evaluate, reconstruct, simulate, train
from .options import printable

_BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torch-hpr", description="Phase retrieval that survives bad data.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for command in (demo, simulate, reconstruct, train, evaluate):
        command.add_parser(commands)
    argv = list(sys.argv[1:] if argv is None else argv)
    # Lightning parses the flags of train, and there are hundreds.
    arguments = parser.parse_args(argv[:1] if argv[:1] == ["train"] else argv, argparse.Namespace(flags=argv[1:]))
    # torch reads this once. Without huge pages, faulting in large temporaries takes longer than filling them.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    try:
        return int(arguments.run(arguments))
    except (ValueError, OSError, MemoryError, FloatingPointError) as error:
        message = "\n".join(map(printable, str(error).splitlines()))
        print(f"torch-hpr {arguments.command}: error: {message}", file=sys.stderr)
        return _BAD_INPUT
