"""A seeded sweep over every family and option, judged from outside.

Run ``python -m tests.sweep [count [first seed]]`` for the full sweep; the tests run a slice.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from tqdm import trange

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix
from tests.judges import assert_proven, conic, highs

TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Case(NamedTuple):
    name: str
    A: object
    matrix: np.ndarray
    b: np.ndarray
    options: dict
    tol: float
    warm: bool
    feasible: bool  # by construction; the others may or may not be


def draw(seed, sizes=(24, 160)):
    rng = np.random.default_rng(seed)
    name = list(FAMILIES)[seed % len(FAMILIES)]
    A, x = FAMILIES[name](rng, int(rng.integers(*sizes)))
    m, n = A.shape
    options, tol = {}, rng.choice([1e-4, 1e-6])
    if rng.random() < 0.25:
        options["nonneg"], x = True, np.abs(x)
    if rng.random() < 0.15:  # a unitary mix of the rows
        mix = lbfw.operator("dft", shape=m)
        A = mix @ A if isinstance(A, lbfw.Operator) else mix @ as_matrix(A)
        options["real"] = bool(rng.random() < 0.4)
    if not any(options.values()) and rng.random() < (0.9 if options else 0.15):
        x = x * np.exp(2j * np.pi * rng.random(n))
    if rng.random() < 0.3:
        options["weights"] = 10 ** rng.uniform(-1, 1, n)
        if rng.random() < 0.5:
            options["weights"][rng.choice(n, max(1, min(m, n) // 8), replace=False)] = 0
    single = rng.random() < 0.08
    if single and isinstance(A, np.ndarray):
        A = A.astype(np.complex64 if np.iscomplexobj(A) else np.float32)
    matrix = as_matrix(A)
    matrix = matrix.astype(np.result_type(matrix, float))
    b, feasible = matrix @ x, True
    noise = rng.standard_normal(m) + (1j * rng.standard_normal(m) if np.iscomplexobj(b) else 0)
    noise *= 10 ** rng.uniform(-4, -0.5) * norm(b) / norm(noise)
    if rng.random() < 0.35:
        b, options["noise_norm"] = b + noise, 1.05 * norm(noise)
    elif rng.random() < 0.05:
        b, feasible = b + noise, False
    if single:
        b, tol = b.astype(np.complex64 if np.iscomplexobj(b) else np.float32), 1e-4
    return Case(name, A, matrix, b, options, tol, rng.random() < 0.15, feasible)


def run(case):
    """Solve a case, after a nearby one if it is to start warm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        start = None
        if case.warm:
            other = case.options | {"weights": None}
            start = lbfw.solve(case.A, case.b + case.b[::-1] / 100, tol=case.tol, **other)
        return lbfw.solve(case.A, case.b, tol=case.tol, warm_start=start, **case.options)


def judge(seed):
    """Return how a case came out; raise AssertionError for a false success."""
    case = draw(seed)
    result, options = run(case), case.options
    if not result.success:
        return f"{'feasible' if case.feasible else 'perturbed'}, {result.status.value}"
    assert_proven(case.matrix, case.b, result, case.tol, **options)
    b = case.b.astype(np.result_type(case.b, float))
    value = options.get("weights", 1.0) * np.abs(result.x) @ np.ones(result.x.size)
    optimum, judged_by = np.nan, "the certificate"
    if result.x.dtype == float and "noise_norm" not in options:
        weights, nonneg = options.get("weights"), options.get("nonneg", False)
        optimum, judged_by = highs(case.matrix, b, weights, nonneg, **TIGHT), "HiGHS"
    elif seed % 4 == 0 and result.x.dtype.char in "dD":
        optimum, judged_by = conic(case.matrix, b, **options), "Clarabel"
    if not np.isfinite(optimum):  # it failed, or b misses the range by less than our tolerance
        judged_by, optimum = "the certificate", value
    allowed = 10 * case.tol * optimum + 1e-8
    assert value >= optimum - allowed, (value, optimum)
    if value > optimum + allowed:  # it has bent the constraints: nothing feasible costs so little
        judged_by = f"the certificate, whose bound {judged_by} falls below"
    return f"{'feasible' if case.feasible else 'perturbed'}, proven, confirmed by {judged_by}"


def main(count=4000, first=0):
    seeds = collections.defaultdict(list)
    for seed in trange(first, first + count, disable=None):
        try:
            seeds[judge(seed)].append(seed)
        except AssertionError:
            seeds["DISPUTED"].append(seed)
    for outcome, found in sorted(seeds.items()):
        print(f"{len(found):6} {outcome}", found if len(found) <= 40 else "")
    return "DISPUTED" in seeds


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
