"""A regression with an intercept, as a call of `solve` or `solve_many`.

Under squares, centring X and y takes the intercept out exactly. A sparse X cannot be centred, and
another loss has another best intercept, so those get a column of ones that the penalty leaves free.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lbfw import _checks
from lbfw._api.solve import solve
from lbfw._api.solve_many import solve_many
from lbfw._estimation.limit import fit_alone
from lbfw._kernels.vectors import EPSILON
from lbfw._operators.convert import convert
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result, Status
from lbfw._setup.layout import Layout, as_penalty
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL, Setup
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


def _gap(scaled: ScaledProblem, result: Result, x: Array) -> tuple[float, float]:
    """Return a bound on what the objective can gain from x, and what `tol` is a share of."""
    problem = scaled.fitted(lam=result.lam) if result.lam else fit_alone(scaled)
    lam = result.lam or scaled.data_term.lam_unit
    p = result.p if result.lam else None
    y = scaled.setup.kept(result.y) / (1.0 if result.lam else lam)
    proof = certify(problem, scaled.units.take(Point(x, y, p)), TOL)
    # The error includes what rounding could hide; for a free x it measures something else.
    share = abs(proof.gap) if proof.is_free else proof.error
    gap = share * proof.gap_unit if math.isfinite(share) else math.inf
    gap = min(gap + EPSILON * proof.objective, proof.objective)
    unit = lam * scaled.data_term.penalty_unit
    return gap * unit, proof.gap_unit * unit


class FittedModel(NamedTuple):
    coefficients: Array
    intercept: Array
    gap: Array  # of the sum of the losses plus λ times the penalty, for each problem


class Regression:
    """X is a checked matrix. All that is computed from it is in double precision."""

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
        self._is_l1 = penalty is None or penalty == "l1"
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
        self._A = convert(self._A)  # so that it is measured only once

    def _mean(self, rows: Array) -> Array:
        if self._weights is None:
            return rows.mean(axis=0, dtype=float)
        return np.einsum("i,i...", self._weights, rows) / self.total_weight

    def _allow_intercept(self, is_squares: bool) -> None:
        is_dense = not scipy.sparse.issparse(self._A)
        if is_dense:
            self._X_mean = self._mean(self._A)
            self._A = self._A - self._X_mean
        if is_dense and is_squares:
            self._y_mean = self._mean(self._b)
            self._b = self._b - self._y_mean
            return
        own = self._x_shape[:1] if self._is_batch else self._x_shape
        self._A = _with_ones(self._A)
        self._x_shape = self._n + 1, *self._x_shape[1:]
        self._penalty, weights = self._penalty._for_shape(own)._with_intercept(own)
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

    def fitted(self, result: Result | BatchResult, dtype: np.dtype[Any], tol: float) -> FittedModel:
        """Return w and the intercept in this dtype, unless that would lose the proof."""
        x = result.x
        w = x[: self._n]
        intercept = self._y_mean - self._X_mean @ w + x[self._n :].sum(axis=0)
        if dtype != x.dtype:
            narrow_w = w.astype(dtype)
            best = intercept + self._X_mean @ (w - narrow_w)
            narrow_intercept = np.asarray(best).astype(dtype)
            slip = narrow_intercept - best
            gaps, scales = self._gaps(result, np.concatenate([narrow_w, x[self._n :] + slip]))
            if x.shape == w.shape:  # the problem is centred, so the slip adds its own square
                gaps += self.total_weight / 2 * np.reshape(slip**2, (gaps.size, -1)).sum(axis=1)
            if np.all((gaps <= tol * scales) | ~np.asarray(result.success)):
                return FittedModel(narrow_w, narrow_intercept, gaps)
        penalties = np.abs(w).sum(axis=0) * result.lam
        if self._is_l1 and np.all(penalties > 0):  # then the gap is a share of those
            return FittedModel(w, intercept, np.abs(result.gap) * penalties)
        return FittedModel(w, intercept, self._gaps(result, x)[0])

    def _gaps(self, result: Result | BatchResult, x: Array) -> Array:
        """Return what `_gap` finds of this x and the result's duals, for each problem."""
        options: dict[str, Any] = self._options | {"sample_weight": self._weights}
        layout = Layout.of(self._A, self._b.shape[: 1 if self._is_batch else 2], self._penalty)
        setup = Setup(layout, self._b.dtype, **options)
        if isinstance(result, Result):
            return np.reshape(_gap(ScaledProblem(setup, self._b), result, x), (2, 1))
        problems = enumerate(ScaledProblem(setup, b) for b in self._b.T)
        return np.transpose([_gap(scaled, result[j], x[:, j]) for j, scaled in problems])
