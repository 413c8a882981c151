"""Race lbfw on exact data, with the extra ``lbfw[bench]``. Its times include its proof.

`table_1` has the twelve configurations of the paper. For each instance, every solver gets the
loosest setting that reaches a relative error of 3e-5, and its best of several times. A row shows
medians over the instances.

`hard` has HiGHS and LARS, which get the matrix free of charge. LARS counts only where its answer
is right to 1e-5. `photograph` has spgl1.
"""

from functools import partial

import numpy as np
import rocket_fft
import scipy.fft
import scipy.optimize
import scipy.sparse
import spgl1
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.benchmarks.families import as_matrix
from asv_benchmarks.benchmarks.paper_problems import relative_error
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.racing import quickest, report, sized
from asv_benchmarks.timing import best_time, geometric_mean, milliseconds, show, timed

ERROR = 3e-5
L1_PEERS = {
    "spgl1": peers.spgl1_ladders,
    "FISTA": peers.fista_ladders,
    "celer": peers.celer_ladders,
    "LARS": peers.lars_ladders,
}
MATRIX_FREE = "spgl1", "FISTA"

# The peers that need a matrix get the DCT's, free of charge, up to this many entries.
LARGEST_MATRIX = 10**7

# How near LARS must come to HiGHS's ℓ1 norm.
AGREE = 1e-5


def fastest(ladders, x):
    return quickest(ladders, lambda estimate: relative_error(estimate, x) <= ERROR)


def scipy_dct(n, rows):
    def adjoint(y):
        spectrum = np.zeros(n)
        spectrum[rows] = y
        return scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True)

    def forward(x):
        return scipy.fft.dct(x, norm="ortho")[rows]

    return LinearOperator((rows.size, n), forward, adjoint, dtype=float)


def dct_matrix(n, rows):
    return np.asfortranarray(scipy.fft.dct(np.eye(n), norm="ortho", axis=0)[rows])


@lbfw.kernel
def bare_transforms(x, out, count):
    axes = np.zeros(1, np.int64)
    for i in range(count):
        rocket_fft.dct(x, out, axes, 2 + i % 2, 1.0, True, 1)


def solve(problem, tol):
    result = problem.solve(tol=tol)
    return result.x if result.success else np.full(problem.x.size, np.nan)


def heat(problem):
    """Race on one instance; return times by solver, and lbfw's products."""
    A, b, x, _ = problem
    ours = [partial(solve, problem, tol) for tol in (5e-5, 3e-5, 2e-5, 1e-5, 3e-6)]
    seconds, call = fastest([ours], x)
    figures = {"lbfw": seconds, "products": products(problem.solve(tol=call.args[-1]))}
    if isinstance(A, np.ndarray):
        operator = matrix = np.asfortranarray(A)
    else:
        bare = partial(bare_transforms, x, np.empty_like(x), figures["products"])
        figures["bare"] = seconds / best_time(bare)
        m, n = A.shape
        rows = np.flatnonzero(scipy.fft.dct(A.H @ np.ones(m), norm="ortho") > 0.5)
        operator = scipy_dct(n, rows)
        matrix = dct_matrix(n, rows) if m * n <= LARGEST_MATRIX else None
    for name, ladders in (L1_PEERS | {"OMP": peers.omp_ladders}).items():
        form = operator if name in MATRIX_FREE else matrix
        figures[name] = np.inf if form is None else fastest(ladders(form, b), x)[0]
    return figures | {"ratio": min(figures[name] for name in L1_PEERS) / seconds}


def table_1(cases, instances=3):
    solvers = ["lbfw", *L1_PEERS, "OMP"]
    lines = []
    ratios = {}
    for kind in ("gaussian", "dct"):
        for name in cases.among(CASES[kind].names):
            heats = [heat(CASES[kind].case(name, cases.seed + i)) for i in range(instances)]
            median = {key: np.median([each[key] for each in heats]) for key in heats[0]}
            ratios.setdefault(kind, []).append(median["ratio"])
            lines.append(
                [
                    name,
                    *(milliseconds(median[solver]) for solver in solvers),
                    f"**{median['ratio']:.1f}**",
                    f"{min(each['ratio'] for each in heats):.1f}",
                    max(each["products"] for each in heats),
                    f"{median['bare']:.2f}" if "bare" in median else "",
                ]
            )
    header = ["times in ms", *solvers[:-1], "OMP (not ℓ1)", "speed-up", "least"]
    show([*header, "most products", "over bare DCTs"], lines)
    for kind, values in ratios.items():
        print(f"Geometric mean speed-up, {kind}: {geometric_mean(values):.1f}")


def race_hard(name, problem):
    A, b, _, options = problem
    matrix = np.asfortranarray(as_matrix(A))
    split = scipy.sparse.csc_array(np.hstack([matrix, -matrix]))
    costs = np.ones(split.shape[1])
    highs, answer = timed(partial(scipy.optimize.linprog, costs, A_eq=split, b_eq=b))

    def distance(x):
        return abs(norm(x, 1) / answer.fun - 1)

    def is_right(x):
        return distance(x) <= AGREE and norm(matrix @ x - b) <= options["tol"] * norm(b)

    calls = (partial(peers.lars, matrix, b, end) for end in (1e-7, 1e-10, 1e-13))
    lars = next((best_time(call) for call in calls if is_right(call())), np.inf)
    remark = f"{distance(problem.proven().x):.0e}"
    return sized(name, problem), best_time(problem.solve), [highs, lars], remark


def hard(cases):
    heats = (race_hard(*each) for each in cases.of("hard"))
    report(["HiGHS", "LARS"], heats, ["distance from HiGHS's norm"])


def race_spgl1(name, problem):
    theirs = partial(spgl1.spg_bp, aslinearoperator(problem.A), problem.b / norm(problem.b))
    return name, best_time(problem.proven), [best_time(theirs)]


def photograph(cases):
    report(["spgl1"], (race_spgl1(*each) for each in cases.of("camera")))


TABLES = table_1, hard, photograph
