"""The classifiers, for two classes."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from lbfw._functions.penalties.penalty import Penalty
from lbfw._plugins import registry
from lbfw._setup.setup import TOL
from lbfw._types import Array
from lbfw.estimators._base import LinearModel, alpha_of, lam_of
from lbfw.estimators._fit import Fit, Table
from lbfw.estimators._validation import Validated
from lbfw.estimators._words import in_own_words

# What the log of the odds is multiplied by for each class, in a dtype that widens no other.
_SIDES = np.array([-1, 1], np.int8)


class _Classifier(ClassifierMixin, LinearModel):
    def _labelled(self, X: Any, y: Any, sample_weight: Any, l1_ratio: Any) -> Table:
        """Check the data, and label the second of the two classes 1."""
        X, y = self._checked_data(X, y, sample_weight)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if classes.size == 1:
            raise ValueError(f"y has only one class, {classes[0]}, and a classifier needs two")
        if classes.size > 2:
            raise ValueError(
                f"Only binary classification is supported, and y has {classes.size} classes. lbfw "
                "has no multinomial model; wrap this in sklearn.multiclass.OneVsRestClassifier"
            )
        self.classes_ = classes
        return self._table(X, labels, sample_weight, registry.loss("lbfw:logistic"), l1_ratio)

    def _take(self, fit: Fit, table: Table) -> None:
        """As scikit-learn's classifiers do, give the attributes a row for the one contrast."""
        super()._take(fit, table)
        self.coef_ = self.coef_[None]
        self.intercept_ = np.array([self.intercept_], self.coef_.dtype)

    def decision_function(self, X: Any) -> Array:
        """Return X w + c, the logarithm of the odds of ``classes_[1]``."""
        return self._linear(X)[:, 0]

    def predict(self, X: Any) -> Array:
        """Return the likelier class."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each of `classes_`, in a column each."""
        return scipy.special.expit(np.outer(self.decision_function(X), _SIDES))

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of those."""
        return scipy.special.log_expit(np.outer(self.decision_function(X), _SIDES))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class SparseLogisticRegression(_Classifier):
    """Logistic regression for any two labels, with a penalty and a proof.

    It minimises the mean of log(1 + exp(z)) − y z, for z = X w + c, plus alpha ‖w‖₁. That is
    scikit-learn's `LogisticRegression` with an ℓ1 penalty and C = 1 / (alpha n_samples).

    Parameters
    ----------
    alpha, l1_ratio, penalty_factor, fit_intercept, standardize, positive
        As for `Lasso`, as are `penalty`, `tol`, `max_iter` and `warm_start`.

    Attributes
    ----------
    classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    alpha_, dual_gap_, sparse_coef_
        As for `Lasso`.
    result_ : Result
        The proof, as `lbfw.solve` returns it, for the label 1 on ``classes_[1]``.

    Examples
    --------
    >>> from lbfw.estimators import SparseLogisticRegression
    >>> X = [[0.0], [1.0], [2.0], [3.0]]
    >>> model = SparseLogisticRegression().fit(X, ["no", "no", "yes", "yes"])
    >>> model.predict([[2.5]]).tolist(), model.predict_proba([[1.5]]).round(2).tolist()
    (['yes'], [[0.5, 0.5]])
    """

    def __init__(
        self,
        alpha: float | Literal["auto"] = 0.01,
        *,
        l1_ratio: float = 1.0,
        penalty_factor: ArrayLike | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        penalty: Penalty | str | None = None,
        tol: float = TOL,
        max_iter: int | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.positive = positive
        self.penalty = penalty
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit two classes. X may be sparse."""
        table = self._labelled(X, y, sample_weight, self.l1_ratio)
        with in_own_words():
            fit = table.fit(lam_of(self.alpha, table), self._start(table.X.shape[1:]))
        self._warn_of([fit.result])
        self._take(fit, table)
        self.alpha_ = alpha_of(self.alpha, fit.result.lam or 0.0, table)
        return self


class SparseLogisticRegressionCV(_Classifier, Validated):
    """A `SparseLogisticRegression` whose alpha has the least logistic loss on held-out rows.

    Parameters
    ----------
    alphas, eps, l1_ratio, cv, rule, n_jobs
        As for `LassoCV`. A number of folds keeps the shares of the classes in each.
    penalty_factor, fit_intercept, standardize, positive, penalty, tol, max_iter
        As for `Lasso`.

    Attributes
    ----------
    alpha_, alpha_min_, alpha_1se_, l1_ratio_, alphas_, loss_path_
        As for `LassoCV`. The others are those of `SparseLogisticRegression`.

    Examples
    --------
    >>> import numpy as np
    >>> from lbfw.estimators import SparseLogisticRegressionCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 20))
    >>> y = 3 * X[:, 7] + rng.logistic(size=200) > 0
    >>> np.flatnonzero(SparseLogisticRegressionCV(rule="1se").fit(X, y).coef_).tolist()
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
        tol: float = TOL,
        max_iter: int | None = None,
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
        self.tol = tol
        self.max_iter = max_iter

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
    ) -> Self:
        """Choose alpha and fit. X may be sparse, and `groups` go to the splitter."""
        table = self._labelled(X, y, sample_weight, l1_ratio=1.0)
        with in_own_words():
            fit = self._validate(table, table.y, groups)
        self._take(fit, table)
        return self
