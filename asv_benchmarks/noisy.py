"""Race lbfw on noisy data, to a certified gap of 1e-4, with `noise_norm` and with `lam`.

Run ``python -m asv_benchmarks.noisy [operators] [matrices]`` with the extra ``lbfw[bench]`` and
lbfw-wavelets. Every answer's gap is recomputed here, over the penalty as lbfw's is. lbfw's time
includes its checks and its proof; the peers' times leave out this check.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, svds

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.measured import MATRICES, OPERATORS
from asv_benchmarks.timing import best_times, first_good, geometric_mean, markdown, milliseconds

TOL = 1e-4


def proven(A, b, **options):
    result = lbfw.solve(A, b, tol=TOL, **options)
    assert result.success, result.message
    return result


def spectral_norm(A):
    """Return ‖A‖₂, or just over."""
    if A.orthonormal_rows:
        return 1.0
    return 1.005 * svds(aslinearoperator(A), 1, tol=1e-2, rng=0)[1][0]


def race_operator(name, size, rng):
    case = OPERATORS[name](rng, size)
    b, noise = case.measure(rng)
    ball = partial(proven, case.A, b, noise_norm=noise, nonneg=case.nonneg)
    lam = ball().lam
    A = lbfw.as_operator(case.A)
    penalised = partial(proven, case.A, b, lam=lam, nonneg=case.nonneg)
    fista = partial(peers.fista, A, b, lam, spectral_norm(A), case.nonneg)
    steps = fista(TOL)[1]  # the timed runs are told when to stop
    times = best_times([ball, penalised, partial(fista, steps=steps)], 2 if steps > 1000 else 4)
    products = [(result := call()).n_matvec + result.n_rmatvec for call in (ball, penalised)]
    ratios = [times[2] / times[0], times[2] / times[1]]
    label = f"{name.replace('_', ' ')}, {A.shape[0]} x {A.shape[1]}"
    return [label, *map(milliseconds, times), f"{products[0]}, {products[1]}, {2 * steps}"], ratios


def race_matrix(name, share, size, rng):
    case = MATRICES[name](rng, size)
    A = case.A
    b = case.measure(rng)[0]
    lam = share * np.abs(A.T @ b).max()
    penalised = partial(proven, A, b, lam=lam)
    ball = partial(proven, A, b, noise_norm=penalised().residual_norm)
    theirs = A if scipy.sparse.issparse(A) else np.asfortranarray(A)

    def is_good(x):
        return peers.lasso_gap(A, b, x, lam) <= TOL

    ladders = peers.lasso_ladders(theirs, b, lam)
    others = [first_good(ladder, is_good) for ladder in ladders.values()]
    times = best_times([ball, penalised, partial(proven, theirs, b, lam=lam)])
    label = f"{name}, {A.shape[0]} x {A.shape[1]}, λ = {share}"
    return [label, *map(milliseconds, times[:2] + others)], [min(others) / each for each in times]


def report(header, heats):
    lines = []
    speed_ups = []
    for line, ratios in heats:
        lines.append([*line, *(f"{ratio:.1f}" for ratio in ratios)])
        speed_ups.append(ratios)
    means = [geometric_mean(column) for column in np.transpose(speed_ups)]
    forms = ["speed-up, `noise_norm`", "`lam`", "in Fortran order"][: len(means)]
    print(markdown([*header, *forms], lines))
    print("Geometric means:", *(f"{mean:.1f}" for mean in means), "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["operators", "matrices"])
    parser.add_argument("--size", type=int, default=65536, help="unknowns of the operators")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' loose settings warn
    rng = np.random.default_rng(options.seed)
    header = ["times in ms", "`noise_norm`", "`lam`"]
    if "operators" in options.kinds:
        heats = (race_operator(name, options.size, rng) for name in OPERATORS)
        report([*header, "FISTA", "products of each"], heats)
    if "matrices" in options.kinds:
        heats = (race_matrix(name, share, 5000, rng) for name in MATRICES for share in (0.1, 0.01))
        report([*header, "celer", "skglm", "scikit-learn"], heats)


if __name__ == "__main__":
    main()
