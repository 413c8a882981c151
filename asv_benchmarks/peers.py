"""The other solvers, each as ladders of settings from the loosest to the tightest.

Each function takes A and b, does all preparation before the clock starts, and returns ladders:
lists of calls that return x. A is a Fortran-ordered array, or a SciPy LinearOperator.
"""

from functools import partial

import celer
import numpy as np
import pylops
import scipy.sparse.linalg
import spgl1
from sklearn.linear_model import lars_path, orthogonal_mp

_TOLERANCES = [3e-4, 1e-4, 5e-5, 3e-5, 2e-5, 1e-5, 5e-6, 2e-6, 1e-6, 1e-7]


def spgl1_ladders(A, b):
    scale = np.linalg.norm(b)  # its tests are partly absolute

    def run(tol):
        return scale * spgl1.spg_bp(A, b / scale, opt_tol=tol, bp_tol=tol, iter_lim=5000)[0]

    return [[partial(run, tol) for tol in _TOLERANCES]]


def celer_ladders(A, b):
    """Paths of several lengths down to a penalty whose bias is just small enough."""
    top = np.abs(b @ A).max() / len(b)

    def run(steps, end, tol):
        alphas = top * np.geomspace(1, end, steps)[1:]
        return celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol)[1][:, -1]

    return [
        [partial(run, steps, end, tol) for tol in (1e-7, 1e-8, 1e-9, 1e-10, 1e-12)]
        for steps in (4, 6, 9)
        for end in (8e-6, 3e-6)
    ]


def lars(A, b, end):
    """The lasso path, down to `end` times the first penalty."""
    scale = 1e6 / np.linalg.norm(b)  # its tests are partly absolute too
    least = end * np.abs(b @ A).max() * scale / len(b)
    options = {"method": "lasso", "return_path": False, "max_iter": 20 * len(b)}
    return lars_path(A, scale * b, alpha_min=least, **options)[2] / scale


def lars_ladders(A, b):
    return [[partial(lars, A, b, end) for end in (1e-5, 3e-6, 1e-6)]]


def fista_ladders(A, b):
    """With a falling penalty, without which it needs thousands of steps; ‖A‖ is given free."""
    dense = isinstance(A, np.ndarray)
    operator = pylops.MatrixMult(A) if dense else pylops.aslinearoperator(A)
    norm = scipy.sparse.linalg.svds(A, 1, tol=1e-3, rng=0)[1][0] * 1.01 if dense else 1.0
    top = 2 * np.abs(operator.rmatvec(b)).max()

    def run(steps):
        falling = round(0.85 * steps)
        decay = np.concatenate([np.geomspace(0.5, 4e-6, falling), np.full(steps - falling, 4e-6)])
        options = {"eps": top, "decay": decay, "alpha": norm**-2, "tol": 0}
        return pylops.optimization.sparsity.fista(operator, b, niter=steps, **options)[0]

    return [[partial(run, round(steps)) for steps in np.geomspace(40, 2500, 20)]]


def omp_ladders(A, b):
    """Greedy least squares, which does not minimise the l1 norm."""
    norms = np.linalg.norm(A, axis=0)
    unit = np.asfortranarray(A / norms)

    def run(tol):
        return orthogonal_mp(unit, b, tol=tol**2 * (b @ b), precompute=False) / norms

    return [[partial(run, tol) for tol in _TOLERANCES]]
