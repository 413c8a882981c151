"""A seeded sweep over every family and option, judged from outside.

Run ``python -m tests.sweep [count [first seed]]`` for the full sweep; the tests run a slice.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator
from tqdm import trange

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix
from asv_benchmarks.benchmarks.measured import MATRICES, OPERATORS
from tests import judges

TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}

# How an outcome ends if the outside solver was asked and failed, and the largest share that may.
UNANSWERED = "did not answer"
MOST_UNANSWERED = 0.05

# Families that need no further plugin, and whose sizes follow n.
MEASURED = [*MATRICES.values()] + [
    family
    for name, family in OPERATORS.items()
    if name not in ("deblurring", "inpainting", "fourier_lines")
]

# Ill-conditioned families that need no matrix, and so can be large.
LARGE = [OPERATORS[name] for name in ("point_sources", "deconvolution", "oversampled_spectrum")]


class Case(NamedTuple):
    name: str
    A: object
    matrix: object  # an array, unless that would be large
    b: np.ndarray
    options: dict
    tol: float
    warm: bool
    feasible: bool  # by construction; the others may or may not be
    terms: judges.Terms = judges.L1
    penalty: object = None


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def in_single(array):
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def draw(seed, sizes=(24, 160)):
    rng = np.random.default_rng(seed)
    name = list(FAMILIES)[seed % len(FAMILIES)]
    A, x = FAMILIES[name](rng, int(rng.integers(*sizes)))
    m, n = A.shape
    options = {}
    tol = rng.choice([1e-4, 1e-6])
    if rng.random() < 0.25:
        options["nonneg"] = True
        x = np.abs(x)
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
        A = in_single(A)
    matrix = as_matrix(A)
    matrix = matrix.astype(np.result_type(matrix, float))
    b = matrix @ x
    feasible = True
    noise = rng.standard_normal(m) + (1j * rng.standard_normal(m) if np.iscomplexobj(b) else 0)
    noise *= 10 ** rng.uniform(-4, -0.5) * norm(b) / norm(noise)
    if rng.random() < 0.35:
        b = b + noise
        options["noise_norm"] = 1.05 * norm(noise)
    elif rng.random() < 0.05:
        b = b + noise
        feasible = False
    if single:
        b = in_single(b)
        tol = 1e-4
    return Case(name, A, matrix, b, options, tol, warm=rng.random() < 0.15, feasible=feasible)


def add_noise(rng, b, share):
    """Return b with white noise of this share of its norm, and the norm of that noise."""
    noise = rng.standard_normal(b.ravel().view(float).size).view(b.dtype)
    size = share * norm(b)
    return b + (noise * size / norm(noise)).reshape(b.shape), size


def draw_measured(seed, large=0.04):
    """Draw noisy data, mostly with `lam`; a share of the problems is `large`."""
    rng = np.random.default_rng([seed, 1])
    if rng.random() < large:
        family = LARGE[seed % len(LARGE)]
        n = int(10 ** rng.uniform(3.3, 4.5))
    elif seed % 2:
        family = MEASURED[seed // 2 % len(MEASURED)]
        n = int(rng.integers(64, 400))
    else:
        case = draw(seed // 2)
        b = add_noise(rng, case.b.astype(np.result_type(case.b, float)), 0.02)[0]
        return _penalised(rng, case._replace(b=b.astype(case.b.dtype)))
    A, x, _, nonneg = family(rng, n)
    small = A.shape[0] * A.shape[1] <= 100_000
    options = {"nonneg": True} if nonneg else {}
    if rng.random() < 0.25:
        options["weights"] = 10 ** rng.uniform(-0.5, 0.5, x.size)
    b, size = add_noise(rng, A @ x, 10 ** rng.uniform(-3, -0.5))
    matrix = as_matrix(A) if small else aslinearoperator(A)
    tol = rng.choice([1e-4, 1e-6] if small else [1e-4])
    options["noise_norm"] = 1.05 * size
    case = Case(
        family.__name__, A, matrix, b, options, tol, warm=rng.random() < 0.15, feasible=True
    )
    return _penalised(rng, case) if rng.random() < 0.5 else case


def _penalised(rng, case):
    """Fit by a λ between the largest that matters and a thousandth of it."""
    lam = np.abs(case.matrix.T @ case.b.conj()).max() * 10 ** rng.uniform(-3, 0.1)
    options = {key: value for key, value in case.options.items() if key != "noise_norm"}
    return case._replace(options=options | {"lam": float(lam)}, feasible=True)


def run(case):
    """Solve a case, after a nearby one if it is to start warm."""
    options = case.options | {"tol": case.tol, "penalty": case.penalty}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        start = None
        if case.warm:
            other = options | {"weights": None, "max_iter": 2000}
            start = lbfw.solve(case.A, case.b + case.b[::-1] / 100, **other)
        return lbfw.solve(case.A, case.b, warm_start=start, **options)


def verdict(case, by_clarabel=True):
    """Return how a case came out; raise AssertionError for a false success."""
    result = run(case)
    options = case.options
    kind = "feasible" if case.feasible else "perturbed"
    if not result.success:
        return f"{kind}, {result.status.value}"
    judges.assert_proven(case.matrix, case.b, result, case.tol, terms=case.terms, **options)
    b = case.b.astype(np.result_type(case.b, float))
    linear = case.penalty is None and not options.keys() & {"noise_norm", "lam"}
    certified = f"{kind}, proven, confirmed by the certificate"
    if linear and result.x.dtype == float:
        weights = options.get("weights")
        nonneg = options.get("nonneg", False)
        judge = "HiGHS"
        reference = judges.linear_program(case.matrix, b, weights, nonneg, **TIGHT)
    elif by_clarabel and result.x.dtype.char in "dD" and isinstance(case.matrix, np.ndarray):
        judge = "Clarabel"
        reference = judges.cone_program(case.matrix, b, terms=case.terms, **options)
    else:
        return f"{certified}; no other solver was asked"
    if np.isnan(reference.optimum):
        return f"{certified}; {judge} {UNANSWERED}"
    if np.isinf(reference.optimum):  # b misses the range by less than our tolerance
        return f"{certified}; {judge} finds it infeasible"
    why = judges.assert_agrees(
        reference, case.matrix, b, result, case.tol, terms=case.terms, **options
    )
    if why:
        return f"{certified}; {judge} {why}"
    return f"{kind}, proven, confirmed by {judge}"


def unanswered_share(outcomes):
    """Return the share of the questions to an outside solver that it did not answer."""
    asked = [each for each in outcomes if "HiGHS" in each or "Clarabel" in each]
    return sum(each.endswith(UNANSWERED) for each in asked) / max(len(asked), 1)


def judge(seed):
    return verdict(draw(seed), seed % 4 == 0)


def judge_measured(seed):
    return verdict(draw_measured(seed), seed % 8 < 2)


def tally(judge, count, first):
    """Print the count of each outcome, and the seeds of rare ones.

    Return whether any success is false, or the outside solvers left too many unanswered.
    """
    seeds = collections.defaultdict(list)
    for seed in trange(first, first + count, disable=None):
        try:
            seeds[judge(seed)].append(seed)
        except AssertionError:
            seeds["DISPUTED"].append(seed)
    for outcome, found in sorted(seeds.items()):
        print(f"{len(found):6} {outcome}", found if len(found) <= 40 else "", flush=True)
    share = unanswered_share(outcome for outcome, found in seeds.items() for _ in found)
    if share > MOST_UNANSWERED:
        print(f"The outside solvers {UNANSWERED} {share:.0%} of what they were asked.")
    return "DISPUTED" in seeds or share > MOST_UNANSWERED


def main(count=4000, first=0):
    print("Hard families:")
    disputed = tally(judge, count, first)
    print("Noisy, penalised and large:")
    return tally(judge_measured, count // 2, first) or disputed


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
