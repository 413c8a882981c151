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
from sklearn import linear_model
from sklearn.linear_model import lars_path, lasso_path, orthogonal_mp

LASSO_PEERS = "celer", "skglm", "scikit-learn"

_TOLERANCES = [3e-4, 1e-4, 5e-5, 3e-5, 2e-5, 1e-5, 5e-6, 2e-6, 1e-6, 1e-7]


def by_columns(A):
    """Return A in the layout that coordinate descent likes."""
    return A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)


def spgl1_ladders(A, b):
    scale = np.linalg.norm(b)  # its tests are partly absolute

    def run(tol):
        return scale * spgl1.spg_bp(A, b / scale, opt_tol=tol, bp_tol=tol, iter_lim=5000)[0]

    return [[partial(run, tol) for tol in _TOLERANCES]]


def celer_ladders(A, b):
    """Paths of several lengths down to a penalty whose bias is just small enough."""
    largest = np.abs(b @ A).max() / len(b)

    def run(steps, end, tol):
        alphas = largest * np.geomspace(1, end, steps)[1:]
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
    largest = 2 * np.abs(operator.rmatvec(b)).max()

    def run(steps):
        falling = round(0.85 * steps)
        decay = np.concatenate([np.geomspace(0.5, 4e-6, falling), np.full(steps - falling, 4e-6)])
        options = {"eps": largest, "decay": decay, "alpha": norm**-2, "tol": 0}
        return pylops.optimization.sparsity.fista(operator, b, niter=steps, **options)[0]

    return [[partial(run, round(steps)) for steps in np.geomspace(40, 2500, 20)]]


def omp_ladders(A, b):
    """Greedy least squares, which does not minimise the l1 norm."""
    norms = np.linalg.norm(A, axis=0)
    unit = np.asfortranarray(A / norms)

    def run(tol):
        return orthogonal_mp(unit, b, tol=tol**2 * (b @ b), precompute=False) / norms

    return [[partial(run, tol) for tol in _TOLERANCES]]


def lasso_gap(A, b, x, lam, lengths=np.abs, residual=None, v=None):
    """The duality gap of x and its scaled residual, over the penalty."""
    residual = b - A @ x if residual is None else residual
    v = A.T @ residual if v is None else v
    square = np.vdot(residual, residual).real
    correlation = np.vdot(b, residual).real
    scale = max(min(lam / lengths(v).max(), correlation / square), 0)
    penalty = lam * lengths(x).sum()
    primal = square / 2 + penalty
    dual = scale * correlation - scale**2 * square / 2
    return (primal - dual) / max(penalty, 1e-300)  # at x = 0 only a gap of zero will do


def path_gap(A, b, X, lams):
    return max(lasso_gap(A, b, *pair) for pair in zip(X.T, lams, strict=True))


def fista(A, b, lam, norm, nonneg=False, tol=None, steps=200_000):
    """Beck and Teboulle's method with gradient restarts; return x and the steps taken."""
    step = norm**-2
    threshold = lam / norm**2
    t = 1.0
    x = z = np.zeros_like(A.rmatvec(b))
    lengths = partial(np.maximum, 0) if nonneg else np.abs
    for count in range(1, steps + 1):
        moved = z + step * A.rmatvec(b - A.matvec(z))
        if np.iscomplexobj(moved):
            new = moved * (1 - threshold / np.maximum(np.abs(moved), threshold))
        else:
            new = moved - np.clip(moved, -np.inf if nonneg else -threshold, threshold)
        change = new - x
        last_t = 1.0 if np.vdot(z - new, change).real > 0 else t
        t = (1 + (1 + 4 * last_t**2) ** 0.5) / 2
        x = new
        z = new + (last_t - 1) / t * change
        if tol and (count < 200 or count % 10 == 0):
            residual = b - A.matvec(x)
            if lasso_gap(A, b, x, lam, lengths, residual, A.rmatvec(residual)) <= tol:
                break
    return x, count


def estimator_ladder(make, A, b, **options):
    """Calls that fit a scikit-learn style estimator, at ever finer tolerances."""

    def run(tol):
        return make(fit_intercept=False, tol=tol, **options).fit(A, b).coef_.T

    return [partial(run, tol) for tol in np.geomspace(1e-2, 1e-11, 19)]


def lasso_ladders(A, b, lam, l1_ratio=1.0, **options):
    """The ladder of each of LASSO_PEERS, for the lasso or the elastic net."""
    import skglm

    name = "Lasso" if l1_ratio == 1 else "ElasticNet"
    options |= {} if l1_ratio == 1 else {"l1_ratio": l1_ratio}
    ladder = partial(estimator_ladder, A=A, b=b, alpha=lam / len(b) / l1_ratio, **options)
    plain = ladder(getattr(linear_model, name), max_iter=100_000, copy_X=False)
    return [ladder(getattr(celer, name)), ladder(getattr(skglm, name)), plain]


def path_ladders(A, b, lams):
    """The ladders of celer's path and of scikit-learn's."""

    def run(solver, tol):
        return solver(A, b, alphas=lams / len(b), tol=tol)[1]

    solvers = partial(celer.celer_path, pb="lasso"), partial(lasso_path, max_iter=100_000)
    return [
        [partial(run, solver, tol) for tol in np.geomspace(1e-5, 1e-11, 7)] for solver in solvers
    ]
