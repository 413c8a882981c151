"""The ways to hand a problem to lbfw. Each takes the problem, its A and b, and the keywords."""

from typing import Any, NamedTuple
from unittest import mock

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import lbfw
from lbfw._remote import chunks
from lbfw._remote import operator as remote
from lbfw._remote.surrogate import compression
from lbfw.estimators import Lasso
from tests.remote_sweep import STEPS

# So many columns, or values of λ, are enough for a plain problem to be solved in a block.
BLOCK = 2


class Answer(NamedTuple):
    x: Any
    success: bool
    message: str
    claimed_gap: float | None = None  # an estimator's bound on what the objective can still gain


def _answer(result):
    if result.status == lbfw.Status.ERROR:
        raise RuntimeError(result.message)
    return Answer(result.x, result.success, result.message)


def solve(problem, A, b, options):
    return _answer(lbfw.solve(problem.operator(A), b, **options))


def solve_many(problem, A, b, options):
    B = np.tile(b[:, None], BLOCK)
    return _answer(lbfw.solve_many(problem.operator(A), B, **options)[1])


def path(problem, A, b, options):
    options = dict(options)
    lam = options.pop("lam")
    larger = (lam or 1) * np.geomspace(30, 1, BLOCK)[:-1]
    return _answer(lbfw.path(problem.operator(A), b, [*larger, lam], **options)[larger.size])


def linear_operator(problem, A, b, options):
    operator = LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype)
    return _answer(lbfw.solve(operator, b, **options))


def dask_array(problem, A, b, options):
    """Solve with A in four chunks, which stay remote as in `tests.remote_sweep`."""
    array = da.from_array(A, [length // 2 + 1 for length in A.shape])
    options = options | {"max_iter": min(options["max_iter"], STEPS)}
    with (
        dask.config.set(scheduler="synchronous"),
        mock.patch.object(remote, "_SMALL_BYTES", 0),
        mock.patch.object(chunks, "_HELD_SHARE", 0.6),
        mock.patch.object(compression, "_TALL", 1),
    ):
        assert remote.stays_remote(array)
        return _answer(lbfw.solve(array, b, **options))


def _has_intercept(problem):
    """Whether the last column is of ones, and its entry has neither a cost nor a bound."""
    is_free = problem.names <= {"l1", "ridge"} and problem.weights_or_ones[-1] == 0
    return bool(is_free and (problem.A[:, -1] == 1).all() and not problem.is_bounded[-1])


def _is_regression(problem):
    """Whether `Lasso`, which has no weights and no bound but zero, can pose the problem."""
    features = slice(problem.n - _has_intercept(problem))
    lower = problem.lower[features]
    is_cone = np.isinf(problem.upper).all() and (np.isinf(lower).all() or not lower.any())
    is_unweighted = problem.weights is None or (problem.weights[features] == 1).all()
    return problem.is_real and problem.lam is not None and is_cone and is_unweighted


def _estimate(problem, X, y, options):
    has_intercept = _has_intercept(problem)
    X = X[:, : problem.n - has_intercept]
    total_weight = problem.s.sum()
    model = Lasso(
        problem.lam / total_weight,
        fit_intercept=has_intercept,
        positive=bool(problem.lower[0] == 0),
        warm_start="warm_start" in options,
        **{name: options.get(name) for name in ("penalty", "loss", "tol", "max_iter")},
    )
    if model.warm_start:  # an estimator can only start from its last fit
        model.fit(X[:, ::-1], y, problem.sample_weight)
    model.fit(X, y, problem.sample_weight)
    x = np.append(model.coef_, model.intercept_) if has_intercept else model.coef_
    return Answer(x, model.result_.success, model.result_.message, total_weight * model.dual_gap_)


def dense_lasso(problem, A, b, options):
    return _estimate(problem, A, b, options)


def sparse_lasso(problem, A, b, options):
    return _estimate(problem, scipy.sparse.csc_array(A), b, options)


# The odds of each route where it applies. Dask's are low, as it is slow, and the estimator's high,
# as it seldom applies.
ROUTES = {
    solve: 10,
    solve_many: 3,
    path: 3,
    linear_operator: 3,
    dask_array: 0.3,
    dense_lasso: 10,
    sparse_lasso: 5,
}


def pick_route(rng, problem):
    odds = dict(ROUTES)
    if problem.lam is None:
        odds[path] = 0
    if not _is_regression(problem):
        odds[dense_lasso] = odds[sparse_lasso] = 0
    shares = np.array(list(odds.values())) / sum(odds.values())
    return rng.choice(list(odds), p=shares)
