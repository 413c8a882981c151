"""Time `solve` against each of its own methods alone, the best of which it should at most double.

Run ``python -m asv_benchmarks.schedule`` with lbfw-wavelets. A method alone gets the time that
`solve` took and no more, since only a faster one matters.
"""

import argparse
import collections
import warnings
from functools import partial

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES
from asv_benchmarks.benchmarks.measured import OPERATORS, Case
from asv_benchmarks.timing import markdown, timed
from lbfw._api.solve import run
from lbfw._problem.monitor import Monitor
from lbfw._schedule.contenders import METHODS
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL

NOISES = 0.0, 1e-3, 0.03, 0.3

# The most unknowns for a dense matrix, and for a dense answer to nearly exact data.
LARGEST_MATRIX = 3000
LARGEST_EXACT = 20_000

NAMES = {method.name: method for method in METHODS}


def alone(
    name,
    A,
    b,
    *,
    penalty=None,
    tol=TOL,
    max_iter=None,
    max_time=None,
    **options,
):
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
    best, winner = np.inf, None
    for name in NAMES:
        options["max_time"] = min(ours, best, limit)
        call = partial(alone, name, case.A, b, **options)
        if time_to_proof(call) < np.inf and (seconds := time_to_proof(call)) < best:
            best, winner, rival = seconds, name, call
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[300, 2000, 16384, 1_000_000])
    parser.add_argument(
        "--limit", type=float, default=1.5, help="seconds, or ten times that for 10⁵ unknowns"
    )
    parser.add_argument("--noises", type=float, nargs="+", default=NOISES)
    options, lines = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for size in options.sizes:
        rng, ratios, winners, unsolved = np.random.default_rng(size), {}, collections.Counter(), 0
        for name, case in cases(size, rng):
            for noise in options.noises:
                if (
                    size > LARGEST_EXACT
                    and noise < 0.01
                    and name not in ("partial_dct", "sparse_matrix")
                ):
                    continue
                ours, best, winner = heat(
                    case, noise, rng, options.limit * (10 if size >= 1e5 else 1)
                )
                unsolved += ours == best == np.inf
                if min(ours, best) < np.inf:
                    ratios[f"{name}, noise {noise:g}: {winner}"] = ours / min(best, ours)
                    winners[winner if best < np.inf else "none alone"] += 1
        worst, values = sorted(ratios, key=ratios.get)[::-1], np.array(list(ratios.values()))
        over = (
            "; ".join(f"{each} {ratios[each]:.1f}" for each in worst if ratios[each] > 2) or "none"
        )
        best = ", ".join(f"{name} {count}" for name, count in winners.most_common())
        lines.append(
            [
                size,
                values.size,
                unsolved,
                f"{np.median(values):.2f}",
                np.count_nonzero(values > 2),
                f"{values.max():.1f}",
                over,
                best,
            ]
        )
    header = "n", "problems", "and out of time", "median", "over 2", "worst", "which", "best alone"
    print(markdown(header, lines))


if __name__ == "__main__":
    main()
