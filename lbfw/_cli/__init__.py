"""The ``lbfw`` command."""

import argparse
import io
import sys
from collections.abc import Sequence

import lbfw
from lbfw._cli import check, listing, precompile, scaffold


def _parser() -> argparse.ArgumentParser:
    description = "List, check and start plugins, and compile ahead of time."
    parser = argparse.ArgumentParser(prog="lbfw", description=description)
    parser.add_argument("--version", action="version", version=f"lbfw {lbfw.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    command = commands.add_parser("plugins", help="list what is installed, and broken plugins")
    command.set_defaults(run=listing.run)

    command = commands.add_parser("check", help="check an operator, a penalty, a loss or a rule")
    command.add_argument("name", help="a name that `lbfw plugins` lists, or package:name")
    command.add_argument(
        "parameters",
        nargs="*",
        metavar="key=value",
        help="what to build it with, such as shape=32,32 (default: each of its plugin's examples)",
    )
    command.set_defaults(run=check.run)

    command = commands.add_parser("new-plugin", help="write a working plugin into a new folder")
    command.add_argument("package", help="the name of the package and its folder: lbfw-NAME")
    command.set_defaults(run=scaffold.run)

    command = commands.add_parser("compile", help="compile now, so that first solves need not")
    command.set_defaults(run=precompile.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return 0, or 1 if a check failed, or 2 if the command could not be run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a plugin's words may not be ASCII
    arguments = vars(_parser().parse_args(argv))
    command = arguments.pop("command")
    run = arguments.pop("run")
    try:
        return run(**arguments)
    except (OSError, TypeError, ValueError) as error:
        print(f"lbfw {command}: {error}", file=sys.stderr)
        return 2
