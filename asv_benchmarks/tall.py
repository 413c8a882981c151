"""Race lbfw on tall matrices, to a gap of 1e-4: one λ, and a path of a hundred.

Run it under ``taskset -c 0``, with the extra ``lbfw[bench]``. The peers get Fortran order, and
scikit-learn the quicker of its two ways, with AᵀA and without.
"""

from functools import partial

import numpy as np
from sklearn.linear_model import Lasso, lasso_path

from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.racing import quickest
from asv_benchmarks.timing import best_times, geometric_mean, milliseconds, show

TOL = 1e-4


def one_lam(A, b, lam):
    options = {"alpha": lam / len(b), "max_iter": 100_000, "copy_X": False}
    ladders = [peers.estimator_ladder(Lasso, A, b, precompute=p, **options) for p in (True, False)]
    return quickest(ladders, lambda x: peers.lasso_gap(A, b, x, lam) <= TOL)


def whole_path(A, b, lams):
    def run(tol):
        return lasso_path(A, b, alphas=lams / len(b), tol=tol, max_iter=100_000, copy_X=False)[1]

    ladder = [partial(run, tol) for tol in np.geomspace(1e-5, 1e-11, 7)]
    return quickest([ladder], lambda x: peers.path_gap(A, b, x, lams) <= TOL)


def heat(problem):
    """Return scikit-learn's seconds, and lbfw's in Fortran and in C order."""
    columns = np.asfortranarray(problem.A)
    peer = whole_path if problem.function == "path" else one_lam
    _, theirs = peer(columns, problem.b, **problem.options)
    return best_times([theirs, problem._replace(A=columns).proven, problem.proven], rounds=1)


def tall(cases):
    lines = []
    ratios = []
    for name, forms in cases.forms_of("tall"):
        times = np.array([heat(problem) for problem in forms.values()])
        ratios.append(times[:, :1] / times[:, 1:])
        pairs = zip(times[:, 1], ratios[-1], strict=True)
        lines.append([name, *(f"{milliseconds(own)}: {f:.1f}, {c:.1f}" for own, (f, c) in pairs)])
    print("Each cell has lbfw's ms in Fortran order, and its speed-up in that and in C order.")
    show(["", *CASES["tall"].forms], lines)
    means = [geometric_mean(each) for each in np.reshape(ratios, (-1, 6)).T]
    print("Geometric means:", *(f"{mean:.1f}" for mean in means))


TABLES = (tall,)
