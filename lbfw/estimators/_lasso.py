"""The regressors."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result
from lbfw._setup.data_term import as_loss
from lbfw._setup.setup import TOL
from lbfw._types import Array
from lbfw.estimators._base import LinearModel, alpha_of, lam_of
from lbfw.estimators._fit import Fit, Table
from lbfw.estimators._validation import Validated
from lbfw.estimators._words import in_own_words, reworded


class _Regressor(RegressorMixin, LinearModel):
    loss: Loss | str | None

    #: The loss that was fitted, as the caller gave it, if it has a link.
    _linked: Loss | str | None = None

    def _note_link(self, table: Table) -> None:
        self._linked = self.loss if table.loss and table.loss._inverse_link else None

    def predict(self, X: Any) -> Array:
        """Return X w + c, or the mean that the loss's link gives for it."""
        z = self._linear(X)
        loss = as_loss(self._linked)
        return z if loss is None or loss._inverse_link is None else loss._inverse_link(z)


def _with_column_of_ones(table: Table, fits: list[Fit]) -> list[Result]:
    """Return the results as `Lasso.result_` describes them."""
    results = [dataclasses.replace(f.result, message=reworded(f.result.message)) for f in fits]
    is_sparse = scipy.sparse.issparse(table.X)
    if not table.intercept or (table.loss is None and not is_sparse):
        return results
    means = np.zeros(table.X.shape[1])
    if not is_sparse:
        weights = np.ones(len(table.y)) if table.sample_weight is None else table.sample_weight
        means = np.einsum("i,ij", weights, table.X) / table.total_weight
    longer = (np.concatenate([each.x, [each.intercept + means @ each.x]]) for each in results)
    pairs = zip(results, longer, strict=True)
    return [dataclasses.replace(each, x=x, _shape=x.shape) for each, x in pairs]


class Lasso(MultiOutputMixin, _Regressor):
    """A stand-in for scikit-learn's `Lasso` and `ElasticNet`, whose answer is proven.

    It minimises the mean of ½ (y − X w − c)², or of another `loss`, plus alpha ‖w‖₁, or alpha times
    another `penalty`. The mean is weighted by any `sample_weight`.

    Parameters
    ----------
    alpha : float or "auto"
        "auto" chooses one that predicts held-out rows well, for each target. `LassoCV` takes
        longer, and lets you choose the folds.
    l1_ratio : float
        The penalty's share of alpha. The rest goes to ½‖w‖².
    penalty_factor : array_like, optional
        A factor on the penalty of each feature, or of each group. Zero leaves it unpenalised, and
        infinity leaves it out. They are not rescaled.
    fit_intercept : bool
        Whether there is a c. It is never penalised.
    standardize : bool
        Penalise w as if each feature had a standard deviation of 1. `coef_` stays in X's units.
    positive : bool
        Require w ≥ 0.
    penalty, loss, tol, max_iter
        As for `lbfw.solve`. A penalty such as "joint" couples the targets.
    warm_start : bool
        Start from `coef_`.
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
        l1_ratio: float = 1.0,
        penalty_factor: ArrayLike | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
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
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that 0.3.0 stored lacks three parameters."""
        added = {"l1_ratio": 1.0, "penalty_factor": None, "standardize": False}
        super().__setstate__(added | state)

    def _fits(self, table: Table) -> tuple[list[Fit], bool]:
        """Return one for each problem, and whether the targets are problems of their own."""
        lam = lam_of(self.alpha, table)
        shape = table.X.shape[1], *table.y.shape[1:]
        if table.y.ndim == 1:
            return [table.fit(lam, self._start(shape))], False
        if (coupled := table.penalty._for_channels(shape))._channels:
            return [dataclasses.replace(table, penalty=coupled).fit(lam, self._start(shape))], False
        if shape[1] == 1:
            return self._fits(dataclasses.replace(table, y=table.y[:, 0]))
        return table.fit_each(lam, self._start(shape)), True

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Self:
        """Fit a y of shape (n_samples,) or (n_samples, n_targets). X may be sparse.

        The input is checked whatever `check_input` says.
        """
        X, y = self._checked_data(X, y, sample_weight, multi_output=True, y_numeric=True)
        with in_own_words():
            table = self._table(X, y, sample_weight, as_loss(self.loss), self.l1_ratio)
            fits, is_batch = self._fits(table)
        self._warn_of([each.result for each in fits])
        self._note_link(table)
        results = _with_column_of_ones(table, fits)
        result = BatchResult._of(results) if is_batch else results[0]
        _, coefficients, intercepts, gaps = zip(*fits, strict=True)
        self.result_ = result
        self.coef_ = np.array(coefficients) if is_batch else coefficients[0].T.copy()
        self.intercept_ = np.reshape(intercepts, table.y.shape[1:])[()] if table.intercept else 0.0
        self.alpha_ = alpha_of(self.alpha, result.lam, table)
        self.n_iter_ = np.maximum(result.nit, 1).tolist()  # a proof of the start counts as one
        self.dual_gap_ = np.reshape(gaps, np.shape(result.gap))[()] / table.total_weight
        return self


class LassoCV(_Regressor, Validated):
    """A `Lasso` of one target, whose alpha is chosen by cross-validation along a path.

    Parameters
    ----------
    alphas : int or array_like
        The values to try, or how many, from the least that leaves w zero down to `eps` of that.
    eps : float
    l1_ratio : float or list of float
        Of several, the one with the least held-out loss is chosen.
    cv : int, splitter or iterable, optional
        As in scikit-learn; by default five folds.
    rule : "min" or "1se"
        Take the alpha of the least held-out loss, or the largest within one standard error of it.
    n_jobs : int, optional
        How many folds run at once, in threads.
    penalty_factor, fit_intercept, standardize, positive, penalty, loss, tol, max_iter
        As for `Lasso`. Each fold is standardised by its own training rows.
    precompute, copy_X, verbose, random_state, selection
        Accepted and ignored.

    Attributes
    ----------
    alpha_, alpha_min_, alpha_1se_ : float
        The one that was chosen, and those of the two rules.
    l1_ratio_ : float
    alphas_ : ndarray, shape (n_alphas,)
    loss_path_ : ndarray, shape (n_alphas, n_folds)
        The mean held-out loss. With several of `l1_ratio`, both have a first axis for those.
    mse_path_ : ndarray
        Under squares, twice that.
    coef_, sparse_coef_, intercept_, n_iter_, dual_gap_, n_features_in_, feature_names_in_
        Those of the fit to all rows.
    result_ : Result
        Its proof, as `lbfw.solve` returns it.

    Examples
    --------
    >>> import numpy as np
    >>> from lbfw.estimators import LassoCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 20))
    >>> model = LassoCV(rule="1se").fit(X, 5 + 3 * X[:, 7] + rng.standard_normal(100))
    >>> np.flatnonzero(model.coef_).tolist()
    [7]
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        l1_ratio: float | ArrayLike = 1.0,
        cv: Any = None,
        rule: Literal["min", "1se"] = "min",
        n_jobs: int | None = None,
        penalty_factor: ArrayLike | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        penalty: Penalty | str | None = None,
        loss: Loss | str | None = None,
        tol: float = TOL,
        max_iter: int | None = None,
        precompute: Any = "auto",
        copy_X: bool = True,
        verbose: Any = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.rule = rule
        self.n_jobs = n_jobs
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.positive = positive
        self.penalty = penalty
        self.loss = loss
        self.tol = tol
        self.max_iter = max_iter
        self.precompute = precompute
        self.copy_X = copy_X
        self.verbose = verbose
        self.random_state = random_state
        self.selection = selection

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
    ) -> Self:
        """Choose alpha and fit. X may be sparse, and `groups` go to the splitter."""
        X, y = self._checked_data(X, y, sample_weight, y_numeric=True)
        with in_own_words():
            table = self._table(X, y, sample_weight, as_loss(self.loss), l1_ratio=1.0)
            fit = self._validate(table, y, groups)
        self._take(fit, table)
        self._note_link(table)
        if table.loss is None:
            self.mse_path_ = 2 * self.loss_path_
        elif hasattr(self, "mse_path_"):
            del self.mse_path_
        return self
