"""Race lbfw on tall matrices, to a gap of 1e-4: one λ, and a path of a hundred.

Run ``taskset -c 0 python -m asv_benchmarks.tall`` with the extra ``lbfw[bench]``. The peers get
Fortran order, and scikit-learn the quicker of its two ways, with AᵀA and without.
"""

import warnings
from functools import partial

import numpy as np
from sklearn.linear_model import Lasso, lasso_path

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cliffs import tall
from asv_benchmarks.timing import best_times, geometric_mean, markdown, milliseconds, timed

SHAPES = (100_000, 50), (10_000, 150), (20_000, 300), (5000, 500)
TOL = 1e-4


def quickest(ladders, is_good):
    """Return the quickest of the calls that first give a good answer on each ladder."""
    found = []
    for ladder in ladders:
        for call in ladder:
            seconds, answer = timed(call)
            if is_good(answer):
                found.append((seconds, call))
            if is_good(answer) or (found and seconds > 2 * found[0][0]):
                break
    return min(found, key=lambda pair: pair[0])[1]


def one_lam(A, F, b, share):
    lam = share * np.abs(b @ A).max()
    options = {"alpha": lam / len(b), "max_iter": 100_000, "copy_X": False}
    ladders = [peers.estimator_ladder(Lasso, F, b, precompute=p, **options) for p in (True, False)]
    theirs = quickest(ladders, lambda x: peers.lasso_gap(A, b, x, lam) <= TOL)
    ours = [partial(lbfw.solve, each, b, lam=lam) for each in (F, A)]
    assert all(call().success for call in ours)
    return best_times([theirs, *ours], rounds=1)


def whole_path(A, F, b):
    lams = np.abs(b @ A).max() * np.geomspace(0.99, 0.01, 100)

    def run(tol):
        return lasso_path(F, b, alphas=lams / len(b), tol=tol, max_iter=100_000, copy_X=False)[1]

    def is_good(x):
        return all(peers.lasso_gap(A, b, *pair) <= TOL for pair in zip(x.T, lams, strict=True))

    theirs = quickest([[partial(run, tol) for tol in np.geomspace(1e-5, 1e-11, 7)]], is_good)
    ours = [partial(lbfw.path, each, b, lams) for each in (F, A)]
    assert all(call().success.all() for call in ours)
    return best_times([theirs, *ours], rounds=1)


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    lines = []
    ratios = []
    for shape in SHAPES:
        for correlation in (0, 0.9):
            A, b = tall(rng, *shape, correlation)
            data = A, np.asfortranarray(A), b
            times = np.array([one_lam(*data, 0.1), one_lam(*data, 0.01), whole_path(*data)])
            ratios.append(times[:, :1] / times[:, 1:])
            cells = (
                f"{milliseconds(own[1])}: {f:.1f}, {c:.1f}"
                for own, (f, c) in zip(times, ratios[-1], strict=True)
            )
            lines.append([f"{shape[0]} x {shape[1]}, correlation {correlation}", *cells])
    print("Each cell has lbfw's ms in Fortran order, and its speed-up in that and in C order.")
    print(markdown(["", "λ = 0.1", "λ = 0.01", "path"], lines))
    means = [geometric_mean(each) for each in np.reshape(ratios, (-1, 6)).T]
    print("Geometric means:", *(f"{mean:.1f}" for mean in means))


if __name__ == "__main__":
    main()
