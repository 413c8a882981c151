"""Time the registry's cases on this checkout's lbfw and on another's.

Run ``python -m asv_benchmarks.compare OTHER [family ...]`` with lbfw-wavelets, lbfw-hadamard and
lbfw-lowrank. OTHER is a folder such as ``git worktree add`` makes. Each checkout has a process of
its own, and the two take turns on every case, so that the machine's drift hits both alike.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.racing import Selection
from asv_benchmarks.timing import geometric_mean, milliseconds, show, timed

HERE = Path(__file__).parents[1]

#: The families of a whole run. Any other can be asked for by name.
USUAL = (
    "gaussian",
    "dct",
    "hard",
    "images",
    "operators",
    "matrices",
    "joint",
    "groups",
    "variation",
    "full_size",
    "smoothing",
    "trends",
    "penalties",
    "losses",
    "instruments",
    "validation",
    "paths",
    "denoise",
    "pixels",
)

# A turn repeats a quick call for about this many seconds, and takes the least time.
TURN_SECONDS = 0.06

# A case gets no more rounds once they have taken this many seconds. A long call varies little.
CASE_SECONDS = 3.0


def turn(problem):
    """Return the least time of a few calls, their products, and whether they succeed."""
    seconds, result = timed(problem.solve)
    repeats = min(int(TURN_SECONDS / seconds), 30)
    seconds = min([seconds, *(timed(problem.solve)[0] for _ in range(repeats))])
    is_proven = bool(np.all(result.success))
    return {"seconds": seconds, "products": products(result), "success": is_proven}


def serve():
    """Take a turn for each line of input, on a new case if the line names one."""
    warnings.simplefilter("ignore")
    for request in map(json.loads, sys.stdin):
        try:
            if request:
                problem = CASES[request["family"]].case(request["case"], request["seed"])
                problem = problem.but(**request["numbers"])
            numbers = {
                key: each for key, each in problem.options.items() if isinstance(each, float)
            }
            reply = turn(problem) | {"numbers": numbers}
        except Exception as error:
            reply = {"error": repr(error)}
        print(json.dumps(reply), flush=True)


class CannotRun(Exception):
    pass


class Checkout(subprocess.Popen):
    """A process that runs this checkout's cases on the lbfw of a folder."""

    def __init__(self, folder):
        program = (
            f"import sys; sys.path[:0] = {[str(folder), str(folder / 'plugins')]}; import lbfw; "
            f"sys.path.insert(0, {str(HERE)!r}); from asv_benchmarks.compare import serve; serve()"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"OPENBLAS_THREAD_TIMEOUT": "12"}  # or idle threads would spin
        super().__init__([sys.executable, "-c", program], text=True, env=environment, **pipes)
        self.folder = folder

    def ask(self, **request):
        print(json.dumps(request), file=self.stdin, flush=True)
        if not (line := self.stdout.readline()):
            sys.exit(f"The process for {self.folder} has ended.")
        reply = json.loads(line)
        if "error" in reply:
            raise CannotRun(self, reply["error"])
        return reply


def heat(other, this, rounds, **case):
    """Return the best turn of each. A λ or a noise norm that a solve found is the same for both."""
    first = this.ask(**case, numbers={})
    turns = [(other.ask(**case, numbers=first["numbers"]), first)]
    for _ in range(rounds):
        turns.append((other.ask(), this.ask()))
        if sum(each["seconds"] for pair in turns[1:] for each in pair) > CASE_SECONDS:
            break
    return [min(own, key=lambda turn: turn["seconds"]) for own in zip(*turns, strict=True)]


def products_of(turn):
    return turn["products"] if turn["success"] else f"{turn['products']}, failed"


def compare(other, this, family, cases, rounds):
    """Print a family's table. Only the other checkout may be unable to run a case."""
    lines = []
    ratios = []
    for name in cases.among(CASES[family].names):
        try:
            theirs, ours = heat(other, this, rounds, family=family, case=name, seed=cases.seed)
        except CannotRun as refusal:
            checkout, error = refusal.args
            if checkout is this:
                sys.exit(f"This checkout cannot run {family}: {name}: {error}")
            print(f"Skipped {family}: {name}, which the other checkout cannot run: {error}")
            continue
        ratios.append(ours["seconds"] / theirs["seconds"])
        times = [milliseconds(each["seconds"]) for each in (theirs, ours)]
        lines.append([name, *times, f"{ratios[-1]:.2f}", products_of(theirs), products_of(ours)])
    if ratios:
        show([family, "other, ms", "this, ms", "ratio", "other's products", "this one's"], lines)
        print(f"Geometric mean of {family}: {geometric_mean(ratios):.2f}\n", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.compare", description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("families", nargs="*", default=USUAL, help=f"among: {', '.join(CASES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the cases whose names have this text")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(arguments)
    if not (options.other / "lbfw").is_dir():  # or the installed lbfw would stand in for it
        parser.error(f"{options.other} has no folder lbfw")
    if unknown := set(options.families) - set(CASES):
        parser.error(f"there is no family {', '.join(sorted(unknown))}")
    cases = Selection(options.seed, options.only)
    with Checkout(options.other.resolve()) as other, Checkout(HERE) as this:
        for family in options.families:
            compare(other, this, family, cases, options.rounds)


if __name__ == "__main__":
    main()
