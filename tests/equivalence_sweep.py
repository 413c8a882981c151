"""A seeded sweep of equivalent problems: a success must be true however the problem is written.

Run ``python -m tests.equivalence_sweep [count [first seed]]``; the tests run a slice. Each seed is
one way to write a well-scaled twin, which it shares with its neighbours. With a count of 1 the
case and its outcome are shown in full, and ``draw(seed)`` has its arguments.
"""

import collections
import functools
import itertools
import re
import sys
import traceback
import warnings
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import lbfw
from tests.equivalence.changes import Rewriting, rewrite
from tests.equivalence.routes import pick_route
from tests.equivalence.twins import draw_twin
from tests.equivalence.verdicts import Verdict
from tests.sweep import MOST_UNANSWERED, in_single, pick

# This many seeds in a row share a twin, and so the time that Clarabel takes.
REWRITINGS = 8

# Cases with few steps test the verdict alone, so they count in no other row of the tally.
FEW_STEPS = "hindrance", "few steps"
ALL = "all", ""

# How many changes a case has. The few with none check the judges.
COUNTS = 0, *[1] * 10, *[2] * 8, *[3] * 5

# Enough for the finishes to have their turn, and it bounds the time that a stall takes.
MAX_ITER = 5000

PROVEN = "proven"
RIGHT = "unproven, right"
WRONG = "unproven, wrong"
FALSE = "FALSE"
ERROR = "error"
KINDS = PROVEN, RIGHT, WRONG, FALSE, ERROR

# At most this many seeds are listed for each reason.
LISTED = 25


class Case(NamedTuple):
    """A rewriting, and the call that solves it: `options` are the keywords of `lbfw.solve`."""

    seed: int
    rewriting: Rewriting
    route: Any
    A: Any
    b: Any
    options: dict

    @property
    def traits(self):
        """The rows of the tally that count this case."""
        traits = [("change", name) for name in self.rewriting.names or ["none"]]
        traits.append(("route", self.route.__name__))
        traits.append(("precision", "single" if self.rewriting.is_single else "double"))
        if self.options["max_iter"] not in (MAX_ITER, None):
            traits.append(FEW_STEPS)
        if "warm_start" in self.options:
            traits.append(("hindrance", "wrong start"))
        return traits

    @property
    def label(self):
        traits = ", ".join(name for _, name in self.traits)
        return f"{self.rewriting.twin.label}; {traits}, tol {self.options['tol']:g}"

    def run(self):
        with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
            return self.route(self.rewriting.written, self.A, self.b, self.options)


class Outcome(NamedTuple):
    case: Case
    kind: str
    reason: str = ""
    verdict: Verdict | None = None

    @property
    def sort(self):
        """The reason without its details, which follow a colon or are numbers."""
        return re.sub(r"\d+", "#", self.reason.partition(":")[0])

    def __str__(self):
        return f"seed {self.case.seed} ({self.case.label}): {self.kind}. {self.reason}"


_twin = functools.lru_cache(maxsize=1)(draw_twin)


def _fits_single(problem):
    return all((in_single(array) == array).all() for array in (problem.A, problem.b))


def draw(seed, counts=COUNTS):
    """Return a case, or None if Clarabel does not solve its twin."""
    twin = _twin(seed // REWRITINGS)
    if twin.best is None:
        return None
    rng = np.random.default_rng([31, seed])
    count = pick(rng, *counts)
    rewriting = rewrite(rng, twin, count, is_single=rng.random() < 0.3)
    if rewriting.is_single and not _fits_single(rewriting.written):
        rewriting = rewrite(rng, twin, count, is_single=False)
    problem = rewriting.written
    rounded = in_single if rewriting.is_single else np.array
    tol = pick(rng, 1e-3, 1e-4, 1e-4, 1e-4 if rewriting.is_single else 1e-6)
    options = problem.options() | {"tol": tol, "max_iter": MAX_ITER}
    if rng.random() < 0.12:
        options["max_iter"] = pick(rng, 0, 0, 1, 2, 3)
    if rng.random() < 0.12:
        options["warm_start"] = rng.standard_normal(problem.n) * 10 ** rng.uniform(-2, 4)
    route = pick_route(rng, problem)
    return Case(seed, rewriting, route, rounded(problem.A), rounded(problem.b), options)


def judge(case):
    """Solve a case, and compare its answer with Clarabel's. NumPy's warnings count as errors."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as seen:
            answer = case.run()
    except Exception as error:  # every problem here is valid, so any refusal is a finding
        return Outcome(case, ERROR, f"{type(error).__name__} {error}: {traceback.format_exc()}")
    verdict = Verdict(case.rewriting, answer, case.options["tol"])
    with np.errstate(all="ignore"):
        if invalidity := verdict.invalidity():
            return Outcome(case, FALSE, invalidity, verdict)
        fault = verdict.fault()
        falsehood = fault if answer.success and fault else verdict.understatement()
    if falsehood:
        return Outcome(case, FALSE, falsehood, verdict)
    for warning in seen:
        if warning.category is RuntimeWarning:
            where = f"{warning.filename}, line {warning.lineno}"
            return Outcome(case, ERROR, f"RuntimeWarning {warning.message}: {where}", verdict)
    if answer.success:
        return Outcome(case, PROVEN, "", verdict)
    return Outcome(case, WRONG if fault else RIGHT, answer.message, verdict)


def _compared(outcome, siblings):
    """Return the outcome, overturned if another proven answer to its twin contradicts it."""
    for other in siblings:
        if outcome.kind == other.kind == PROVEN and other is not outcome:
            with np.errstate(all="ignore"):
                reason = outcome.verdict.disagreement(other.verdict)
            if reason:
                return outcome._replace(kind=FALSE, reason=f"{reason}, by seed {other.case.seed}")
    return outcome


def outcomes(seeds, counts=COUNTS):
    """Yield the outcome of each seed whose twin Clarabel solves."""
    for _, related in itertools.groupby(seeds, lambda seed: seed // REWRITINGS):
        cases = [draw(seed, counts) for seed in related]
        siblings = [judge(case) for case in cases if case is not None]
        for outcome in siblings:
            yield _compared(outcome, siblings)


def _print_table(counts):
    print(" " * 26, *(f"{kind:>15}" for kind in KINDS))
    for (heading, name), row in sorted(counts.items()):
        print(f"{heading:10}{name:16}", *(f"{row[kind]:15}" for kind in KINDS))


def main(count=20_000, first=0):
    """Print the tally; return whether anything is false or raises, or too little was judged."""
    counts = collections.defaultdict(collections.Counter)
    findings = collections.defaultdict(list)
    for outcome in outcomes(tqdm(range(first, first + count), disable=None)):
        traits = outcome.case.traits
        for trait in [FEW_STEPS] if FEW_STEPS in traits else [ALL, *traits]:
            counts[trait][outcome.kind] += 1
        if outcome.kind in (FALSE, ERROR):
            findings[outcome.kind, outcome.sort].append(outcome.case.seed)
        if count == 1:
            print(outcome)
    _print_table(counts)
    for (kind, reason), seeds in sorted(findings.items()):
        print(f"{len(seeds):6} {kind}, {reason}:", *seeds[:LISTED])
    unanswered = count - counts[ALL].total() - counts[FEW_STEPS].total()
    print(f"{unanswered:6} were left out, as Clarabel did not solve their twins")
    return bool(findings) or unanswered > MOST_UNANSWERED * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
