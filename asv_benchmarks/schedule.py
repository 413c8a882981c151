"""Time `solve` against each of its own methods alone, the best of which it should at most double.

It needs lbfw-wavelets. A method alone gets the time that `solve` took and no more, since only a
faster one matters. `--limit` is in seconds, and ten times that holds from 10⁵ unknowns on.
"""

import collections
from functools import partial

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES
from asv_benchmarks.benchmarks.measured import OPERATORS, Case
from asv_benchmarks.timing import show, timed
from lbfw._api.solve import run
from lbfw._monitor.monitor import Monitor
from lbfw._schedule.contenders import METHODS
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL

NOISES = 0.0, 1e-3, 0.03, 0.3

# The most unknowns for a dense matrix, and for a dense answer to nearly exact data.
LARGEST_MATRIX = 3000
LARGEST_EXACT = 20_000

# From this many unknowns on, a solve gets ten times as long.
HUGE = 100_000

NAMES = {method.name: method for method in METHODS}


def alone(name, A, b, *, penalty=None, tol=TOL, max_iter=None, max_time=None, **options):
    """Solve with the method of this name alone; return None if it does not support the problem."""
    fit = {key: options.pop(key) for key in ("noise_norm", "lam") if key in options}
    scaled = ScaledProblem.of(A, b, penalty, "raise", tol=tol, **options)
    if not NAMES[name].supports(scaled.fitted(**fit)):
        return None
    return run(scaled, Monitor(max_iter, max_time), tol, solver=NAMES[name].run, **fit)


def time_to_proof(call):
    """Return the time of a call, or infinity unless its answer is proven."""
    seconds, result = timed(call)
    return seconds if result and result.success else np.inf


def heat(case, noise, rng, limit):
    """Return the time of `solve`, and the time and the name of the best method alone."""
    b, size = case.measure(rng, noise)
    options = {"noise_norm": size, "nonneg": case.nonneg, "max_time": limit}
    solve = partial(lbfw.solve, case.A, b, **options)
    ours = time_to_proof(solve)
    best = np.inf
    winner = rival = None
    for name in NAMES:
        options["max_time"] = min(ours, best, limit)
        call = partial(alone, name, case.A, b, **options)
        if time_to_proof(call) == np.inf:  # this first call also compiles
            continue
        if (seconds := time_to_proof(call)) < best:
            best = seconds
            winner = name
            rival = call
    if winner and ours < np.inf:  # in turns, so that a slow spell of the machine hits both
        for _ in range(2 if ours > 0.03 else 6):
            ours = min(ours, time_to_proof(solve))
            best = min(best, time_to_proof(rival))
    return ours, best, winner


def cases(size, rng):
    for name, family in FAMILIES.items():
        if size <= LARGEST_MATRIX or name in ("compressible", "blur"):
            yield name, Case(*family(rng, size), 0.0)
    for name, family in OPERATORS.items():
        if name != "dense_matrix" or size <= LARGEST_MATRIX:
            yield name, family(rng, size)


def is_affordable(name, size, noise):
    has_sparse_answer = noise >= 0.01 or name in ("partial_dct", "sparse_matrix")
    return has_sparse_answer or size <= LARGEST_EXACT


def line(size, noises, limit):
    """Run every family at this size, and return its line of the table."""
    rng = np.random.default_rng(size)
    ratios = {}
    winners = collections.Counter()
    unsolved = 0
    for name, case in cases(size, rng):
        for noise in noises:
            if not is_affordable(name, size, noise):
                continue
            ours, best, winner = heat(case, noise, rng, limit)
            if ours == best == np.inf:
                unsolved += 1
                continue
            ratios[f"{name}, noise {noise:g}: {winner}"] = ours / min(best, ours)
            winners[winner or "none alone"] += 1
    ranked = sorted(ratios, key=ratios.get, reverse=True)
    over = [f"{label} {ratios[label]:.1f}" for label in ranked if ratios[label] > 2]
    median = f"{np.median(list(ratios.values())):.2f}"
    worst = f"{ratios[ranked[0]]:.1f}"
    wins = ", ".join(f"{name} {count}" for name, count in winners.most_common())
    return [size, len(ratios), unsolved, median, len(over), worst, "; ".join(over), wins]


def schedule(sizes=(300, 2000, 16384, 1_000_000), limit=1.5, noises=NOISES):
    lines = [line(size, noises, limit * (10 if size >= HUGE else 1)) for size in sizes]
    header = "n", "problems", "and out of time", "median", "over 2", "worst", "which", "best alone"
    show(header, lines)


TABLES = (schedule,)
