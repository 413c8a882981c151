"""A regression with an intercept, as a call of `solve` or `solve_many`.

Under squares, centring X and y takes the intercept out exactly. A sparse X cannot be centred, and
another loss has another best intercept, so those get a column of ones that the penalty leaves free.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from lbfw import _checks
from lbfw._api.solve import solve
from lbfw._api.solve_many import solve_many
from lbfw._penalties.intercept import with_intercept
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result, Status
from lbfw._setup.layout import as_penalty
from lbfw._types import Array


def _checked_weights(value: Any, count: int) -> Array | None:
    if value is None:
        return None
    weights = _checks.real_array(value, "sample_weight")
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected {(count,)}")
    _checks.require_finite(weights, "sample_weight")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, nor all zero")
    return np.broadcast_to(weights, count)


def _with_ones(X: Any) -> Any:
    ones = np.ones((X.shape[0], 1), X.dtype)
    if scipy.sparse.issparse(X):
        return scipy.sparse.hstack([X, scipy.sparse.csc_array(ones)], format="csc")
    return np.hstack([X, ones])


class Regression:
    """X is a checked matrix. The data stay in double precision, whatever X has."""

    def __init__(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        *,
        fit_intercept: bool,
        positive: bool,
        penalty: Any,
        loss: Any,
    ) -> None:
        m, n = X.shape
        self._A = X
        self._b = _checks.real_array(y.toarray() if scipy.sparse.issparse(y) else y, "y")
        if self._b.shape[1:] == (1,):
            self._b = self._b[:, 0]
        self._n = n
        self._is_l1 = penalty is None
        self._weights = _checked_weights(sample_weight, m)
        self.total_weight = m if self._weights is None else float(self._weights.sum())
        self._penalty = as_penalty(penalty)
        self._x_shape = n, *self._b.shape[1:]
        self._is_batch = self._b.ndim > 1
        if self._is_batch and (coupled := self._penalty._for_channels(self._x_shape))._channels:
            self._penalty = coupled
            self._is_batch = False
        self._options: dict[str, Any] = {"loss": loss, "nonneg": positive}
        self._X_mean = np.zeros(n)
        self._y_mean = np.zeros(self._b.shape[1:])
        if fit_intercept:
            self._allow_intercept(is_squares=loss is None)

    def _mean(self, rows: Array) -> Array:
        if self._weights is None:
            return rows.mean(axis=0, dtype=float)
        return np.einsum("i,i...", self._weights, rows) / self.total_weight

    def _allow_intercept(self, is_squares: bool) -> None:
        is_dense = not scipy.sparse.issparse(self._A)
        if is_dense:
            self._X_mean = self._mean(self._A).astype(self._A.dtype)
            self._A = self._A - self._X_mean
        if is_dense and is_squares:
            self._y_mean = self._mean(self._b)
            self._b = self._b - self._y_mean
            return
        own = self._x_shape[:1] if self._is_batch else self._x_shape
        self._A = _with_ones(self._A)
        self._x_shape = self._n + 1, *self._x_shape[1:]
        self._penalty, weights = with_intercept(self._penalty._for_shape(own), own)
        self._options["weights"] = weights
        if self._options.pop("nonneg"):
            self._options["bounds"] = np.append(np.zeros(self._n), -math.inf), None

    def solve(self, lam: Any, start: Array | None, **limits: Any) -> Result | BatchResult:
        """Solve for all targets. A start of another shape is ignored."""
        options = dict(self._options, **limits)
        options.update(lam=lam, penalty=self._penalty, sample_weight=self._weights)
        if start is not None and start.shape == self._x_shape:
            options["warm_start"] = start
        if not self._is_batch:
            return solve(self._A, self._b, **options)
        batch = solve_many(self._A, self._b, **options)
        for j in np.flatnonzero(batch.status == Status.ERROR):
            raise ValueError(f"target {j} could not be fitted: {batch.message[j]}")
        return batch

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """Return w and the intercept."""
        w = x[: self._n]
        return w, self._y_mean - self._X_mean @ w + x[self._n :].sum(axis=0)

    def absolute_gap(self, result: Result | BatchResult) -> Array:
        """Return the duality gap, which a result has as a share of λ times the penalty."""
        axis = 0 if self._is_batch else None
        if self._is_l1:
            penalty = np.abs(result.x[: self._n]).sum(axis)
        else:  # at the minimiser of a norm, that is ⟨A x, y⟩
            penalty = np.abs(np.sum(self._A @ result.x * result.y, axis))
        return np.abs(result.gap) * result.lam * penalty
