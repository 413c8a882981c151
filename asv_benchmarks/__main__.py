"""Run a race: ``python -m asv_benchmarks RACE [TABLE ...]``. ``RACE --help`` tells what it needs.

A race is a module with a list of `TABLES`. Each is a function that prints one table. Its keyword
arguments become options of the command, and its argument `cases`, if it has one, is a `Selection`.
"""

import argparse
import importlib
import inspect
import sys
import warnings

from asv_benchmarks.racing import Selection

RACES = (
    "alarms",
    "beams",
    "budget",
    "cluster",
    "cores",
    "deafness",
    "exact",
    "images",
    "instruments",
    "losses",
    "many",
    "models",
    "noisy",
    "options",
    "paths",
    "penalties",
    "regression",
    "scale",
    "schedule",
    "structured",
    "tall",
    "transition",
    "unknown_noise",
    "variation",
)


def parameters(table):
    return inspect.signature(table).parameters


def add_option(parser, name, default):
    """Its type is that of its default. A tuple takes several values, and None stands for a path."""
    is_several = isinstance(default, tuple)
    example = default[0] if is_several else default
    kind = str if example is None else type(example)
    settings = {"type": kind, "nargs": "+" if is_several else None, "help": "default: %(default)s"}
    parser.add_argument(f"--{name}", default=default, **settings)


def parser_of(name, race):
    parser = argparse.ArgumentParser(
        prog=f"python -m asv_benchmarks {name}",
        description=race.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = ", ".join(table.__name__ for table in race.TABLES)
    parser.add_argument("tables", nargs="*", help=f"by default all of: {names}")
    taken = {key: each.default for table in race.TABLES for key, each in parameters(table).items()}
    if taken.pop("cases", None):
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--only", default="", help="run the cases whose names have this text")
    for key, default in taken.items():
        add_option(parser, key, default)
    return parser


def main(arguments):
    outer = argparse.ArgumentParser(prog="python -m asv_benchmarks", description=__doc__)
    outer.add_argument("race", choices=RACES)
    name = outer.parse_args(arguments[:1]).race
    race = importlib.import_module(f"asv_benchmarks.{name}")
    parser = parser_of(name, race)
    given = vars(parser.parse_args(arguments[1:]))
    tables = {table.__name__: table for table in race.TABLES}
    if unknown := set(given["tables"]) - set(tables):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    if "seed" in given:
        given["cases"] = Selection(given["seed"], given["only"])
    with warnings.catch_warnings(action="ignore"):  # the peers' loose settings warn
        for table in (tables[each] for each in given["tables"] or tables):
            table(**{key: given[key] for key in parameters(table)})


if __name__ == "__main__":
    main(sys.argv[1:])
