"""What all four estimators share: their checks, their penalty, and the attributes of a fit."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from lbfw import _checks
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._plugins import registry
from lbfw._results.result import BUT, Result
from lbfw._setup.layout import as_penalty
from lbfw._types import Array
from lbfw.estimators import _words
from lbfw.estimators._fit import Fit, Table

_FLOATS = [np.float64, np.float32]


def _unmasked(value: Any, name: str) -> Any:
    """Refuse masked entries, whose fill values scikit-learn would take for data."""
    if value is None or scipy.sparse.issparse(value) or hasattr(value, "columns"):
        return value
    return _checks.as_array(value, name)


def _checked_weights(value: Any, count: int) -> Array | None:
    if value is None:
        return None
    weights = _checks.real_array(value, "sample_weight")
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected {(count,)}")
    _checks.require_finite(weights, "sample_weight")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, nor all zero")
    return np.broadcast_to(weights.astype(float), count)


def mixed_penalty(penalty: Any, l1_ratio: Any) -> Penalty:
    """Return that share of the penalty, and the rest as a ridge."""
    share = _checks.number(l1_ratio, "l1_ratio")
    if share > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, got {l1_ratio}")
    if share == 1:
        return as_penalty(penalty)
    return share * as_penalty(penalty) + (1 - share) * registry.penalty("lbfw:ridge")


class LinearModel(BaseEstimator):
    """A subclass has these parameters among its own."""

    fit_intercept: bool
    standardize: bool
    positive: bool
    penalty: Penalty | str | None
    penalty_factor: Any
    tol: float
    max_iter: int | None

    coef_: Array
    intercept_: Any
    alpha_: Any
    n_iter_: Any
    dual_gap_: Any

    def _checked_data(self, X: Any, y: Any, sample_weight: Any, **of_y: bool) -> tuple[Any, Any]:
        of_x = {"penalty": self.penalty, "penalty_factor": self.penalty_factor}
        loss = getattr(self, "loss", None)
        warn_of_order(X=X, y=y, sample_weight=sample_weight, loss=loss, **of_x)
        X, y = _unmasked(X, "X"), _unmasked(y, "y")
        return validate_data(self, X, y, accept_sparse=["csc", "csr"], dtype=_FLOATS, **of_y)

    def _table(self, X: Any, y: Any, sample_weight: Any, loss: Loss | None, l1_ratio: Any) -> Table:
        return Table(
            X,
            _checks.real_array(y.toarray() if scipy.sparse.issparse(y) else y, "y").astype(float),
            _checked_weights(sample_weight, X.shape[0]),
            loss,
            mixed_penalty(self.penalty, l1_ratio),
            weights=self.penalty_factor,
            nonneg=_checks.flag(self.positive, "positive"),
            intercept=_checks.flag(self.fit_intercept, "fit_intercept"),
            standardize=_checks.flag(self.standardize, "standardize"),
            tol=_checks.tolerance(self.tol),
            max_iter=self.max_iter,
        )

    def _start(self, shape: tuple[int, ...]) -> Array | None:
        """Return the last coefficients in this shape, if they are asked for and have its size."""
        is_warm = _checks.flag(getattr(self, "warm_start", False), "warm_start")
        if not (is_warm and hasattr(self, "coef_")):
            return None
        start = np.transpose(self.coef_)
        fits = start.shape[:1] == shape[:1] and start.size == math.prod(shape)
        return start.reshape(shape) if fits else None

    def _take(self, fit: Fit, table: Table) -> None:
        """Set the attributes of a fit to one target."""
        result = dataclasses.replace(fit.result, message=_words.reworded(fit.result.message))
        self.result_: Any = result
        self.coef_ = fit.coefficients.copy()
        self.intercept_ = fit.intercept[()] if table.intercept else 0.0
        self.n_iter_ = max(result.nit, 1)  # a proof of the start counts as one
        self.dual_gap_ = fit.gap / table.total_weight

    @staticmethod
    def _warn_of(results: list[Result]) -> None:
        doubtful = [j for j, each in enumerate(results) if not each.success or BUT in each.message]
        if doubtful and len(results) == 1:
            _words.warn(results[0].message)
        elif doubtful:
            first = doubtful[0]
            count = f"{len(doubtful)} of {len(results)} targets have a warning"
            _words.warn(f"{count}; target {first}: {results[first].message}")

    def _linear(self, X: Any) -> Array:
        """Return X w + c."""
        check_is_fitted(self)
        X = _unmasked(X, "X")
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    @property
    def sparse_coef_(self) -> Any:
        is_array = sklearn.get_config().get("sparse_interface") == "sparray"
        kind = scipy.sparse.csr_array if is_array else scipy.sparse.csr_matrix
        return kind(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def alpha_of(alpha: Any, lam: Any, table: Table) -> Any:
    """Return the one that was used: the caller's, or that of the λ which "auto" chose."""
    return lam / table.total_weight if isinstance(alpha, str) else alpha


def lam_of(alpha: Any, table: Table) -> Any:
    """Return the λ for a sum over the samples."""
    if not isinstance(alpha, str):
        return table.total_weight * _checks.number(alpha, "alpha")
    if alpha != "auto":
        raise ValueError(f"alpha must be a number or 'auto', got {alpha!r}")
    return alpha
