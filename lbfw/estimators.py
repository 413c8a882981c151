"""A scikit-learn estimator. It needs the extra ``[sklearn]``."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.regression import Regression
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result
from lbfw._setup.setup import TOL
from lbfw._types import Array

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "lbfw.estimators needs scikit-learn 1.6 or later: install lbfw with the extra [sklearn]"
    ) from error

__all__ = ["Lasso"]

_FLOATS = [np.float64, np.float32]


def _unmasked(value: Any, name: str) -> Any:
    """Refuse masked entries, whose fill values scikit-learn would take for data."""
    if value is None or scipy.sparse.issparse(value) or hasattr(value, "columns"):
        return value
    return _checks.as_array(value, name)


class Lasso(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A stand-in for `sklearn.linear_model.Lasso`, whose answer is proven.

    It minimises the mean of ½ (y − X w − c)², or of another `loss`, plus alpha ‖w‖₁, or alpha times
    another `penalty`. The mean is weighted by any `sample_weight`.

    Parameters
    ----------
    alpha : float or "auto"
        "auto" chooses the one that best predicts held-out rows, for each target.
    fit_intercept : bool
        Whether there is a c. It is never penalised.
    positive : bool
        Require w ≥ 0.
    penalty, loss, tol, max_iter
        As for `lbfw.solve`. A penalty such as "joint" couples the targets.
    warm_start : bool
        Start from the last fit's coefficients.
    precompute, copy_X, random_state, selection
        Accepted and ignored: lbfw chooses its methods, never changes X, and repeats exactly.

    Attributes
    ----------
    coef_, sparse_coef_, intercept_, n_iter_, dual_gap_, n_features_in_, feature_names_in_
        As in scikit-learn. The proof and `dual_gap_` are of these very numbers, so for a float32 X
        they are float64 if rounding them would cost more than `tol`.
    alpha_ : float or ndarray
        The one that was used, for each target.
    result_ : Result or BatchResult
        The proof. With an intercept it is for a centred X if that is dense, and then a centred y
        under squares. In every other case the last entry of its x is for a column of ones.

    Examples
    --------
    >>> from lbfw.estimators import Lasso
    >>> model = Lasso(alpha=0.1).fit([[0.0], [1.0], [2.0]], [0.0, 1.0, 2.0])
    >>> model.coef_.round(2), round(float(model.intercept_), 2), model.result_.success
    (array([0.85]), 0.15, True)
    """

    def __init__(
        self,
        alpha: float | Literal["auto"] = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        penalty: Penalty | str | None = None,
        loss: Loss | str | None = None,
        tol: float = TOL,
        max_iter: int | None = None,
        warm_start: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.penalty = penalty
        self.loss = loss
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def _lam(self, total_weight: float) -> float | Literal["auto"]:
        if not isinstance(self.alpha, str):
            return total_weight * _checks.number(self.alpha, "alpha")
        if self.alpha != "auto":
            raise ValueError(f"alpha must be a number or 'auto', got {self.alpha!r}")
        return self.alpha

    def _start(self) -> Array | None:
        is_warm = _checks.flag(self.warm_start, "warm_start") and hasattr(self, "result_")
        return self.result_.x if is_warm else None

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a y of shape (n_samples,) or (n_samples, n_targets). X may be sparse."""
        warn_of_order(X=X, y=y, sample_weight=sample_weight, penalty=self.penalty, loss=self.loss)
        X = _unmasked(X, "X")
        y = _unmasked(y, "y")
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=_FLOATS, multi_output=True, y_numeric=True
        )
        regression = Regression(
            X,
            y,
            sample_weight,
            fit_intercept=_checks.flag(self.fit_intercept, "fit_intercept"),
            positive=_checks.flag(self.positive, "positive"),
            penalty=self.penalty,
            loss=self.loss,
        )
        lam = self._lam(regression.total_weight)
        result = regression.solve(lam, self._start(), tol=self.tol, max_iter=self.max_iter)
        coefficients, intercept, gaps = regression.fitted(result, X.dtype, self.tol)
        self.result_: Result | BatchResult = result
        self.coef_ = coefficients.T.copy()
        self.intercept_: Any = 0.0
        if self.fit_intercept:
            self.intercept_ = np.reshape(intercept, np.shape(y)[1:])[()]
        self.alpha_ = (
            np.asarray(result.lam) / regression.total_weight if lam == "auto" else self.alpha
        )
        self.n_iter_ = np.maximum(result.nit, 1).tolist()  # a proof of the start counts as one
        self.dual_gap_ = np.reshape(gaps, np.shape(result.gap))[()] / regression.total_weight
        return self

    def predict(self, X: Any) -> Array:
        """Return X w + c."""
        check_is_fitted(self)
        X = _unmasked(X, "X")
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
