"""Race lbfw against other solvers on the twelve configurations of the paper's Table 1.

Run ``python -m asv_benchmarks.race`` with the extra ``lbfw[bench]``. For each instance, every
solver gets the loosest setting that reaches a relative error of 3e-5, and its best of several
times. lbfw's includes its checks and its proof. A row shows medians over the instances.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import rocket_fft
import scipy.fft
from scipy.sparse.linalg import LinearOperator
from tqdm import tqdm

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.paper_problems import ROWS, planted, relative_error
from asv_benchmarks.timing import best_time, geometric_mean, markdown, milliseconds, timed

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


def fastest(ladders, x):
    """Return the best time of the first call on any ladder that reaches ERROR, and that call."""
    found = [(np.inf, None)]
    for ladder in ladders:
        for call in ladder:
            seconds, estimate = timed(call)
            if relative_error(estimate, x) <= ERROR:
                found.append((seconds, call))
                break
    found.sort(key=lambda pair: pair[0])
    close = [(best_time(call), call) for seconds, call in found[:2] if call]
    return min(close, key=lambda pair: pair[0], default=(np.inf, None))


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


def solve(A, b, tol):
    result = lbfw.solve(A, b, tol=tol)
    return result.x if result.success else np.full(A.shape[1], np.nan)


def heat(row, seed):
    """Race on one instance; return times by solver, and lbfw's products."""
    A, x, rows = planted(row, np.random.default_rng(seed))
    b = A @ x
    ours = [partial(solve, A, b, tol) for tol in (5e-5, 3e-5, 2e-5, 1e-5, 3e-6)]
    seconds, call = fastest([ours], x)
    result = lbfw.solve(A, b, tol=call.args[-1])
    figures = {"lbfw": seconds, "products": result.n_matvec + result.n_rmatvec}
    if rows is None:
        operator = matrix = np.asfortranarray(A)
    else:
        bare = partial(bare_transforms, x, np.empty_like(x), figures["products"])
        figures["bare"] = seconds / best_time(bare)
        operator = scipy_dct(row.n, rows)
        matrix = dct_matrix(row.n, rows) if row.m * row.n <= LARGEST_MATRIX else None
    for name, ladders in (L1_PEERS | {"OMP": peers.omp_ladders}).items():
        form = operator if name in MATRIX_FREE else matrix
        figures[name] = np.inf if form is None else fastest(ladders(form, b), x)[0]
    return figures | {"ratio": min(figures[name] for name in L1_PEERS) / seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=3, help="for each configuration")
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(ROWS)), help="0 to 11")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' loose settings warn
    solvers = ["lbfw", *L1_PEERS, "OMP"]
    lines = []
    ratios = {}
    for row in tqdm([ROWS[i] for i in options.rows], disable=None):
        heats = [heat(row, seed) for seed in range(options.instances)]
        median = {name: np.median([each[name] for each in heats]) for name in heats[0]}
        ratios.setdefault(row.kind, []).append(median["ratio"])
        lines.append(
            [
                row,
                *(milliseconds(median[name]) for name in solvers),
                f"**{median['ratio']:.1f}**",
                f"{min(each['ratio'] for each in heats):.1f}",
                max(each["products"] for each in heats),
                f"{median['bare']:.2f}" if "bare" in median else "",
            ]
        )
    header = ["times in ms", *solvers[:-1], "OMP (not ℓ1)", "speed-up", "least"]
    print(markdown([*header, "most products", "over bare DCTs"], lines))
    for kind, values in ratios.items():
        print(f"Geometric mean speed-up, {kind}: {geometric_mean(values):.1f}")


if __name__ == "__main__":
    main()
