"""Choose alpha by the loss on held-out rows, along a path for each fold."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from lbfw import _checks
from lbfw._api.following import checked_lams, default_lams, follow
from lbfw._functions.losses.kinds.base import Data
from lbfw._monitor.monitor import Monitor
from lbfw._results.plot import plot_validation
from lbfw._setup.regression import Route
from lbfw._types import Array
from lbfw.estimators import _words
from lbfw.estimators._base import LinearModel, mixed_penalty
from lbfw.estimators._fit import Fit, Table

_RULES = "min", "1se"


class _Fold(NamedTuple):
    losses: Array  # the mean on the held-out rows, at each alpha
    doubts: list[str]  # the message of each answer that is not proven


def _mean_losses(held: Table, x: Array, intercepts: Array) -> Array:
    """Return the mean loss of each column of x, above the least that it can be."""
    used = np.flatnonzero(x.any(axis=1))
    images = held.X @ x if 2 * used.size > len(x) else held.X[:, used] @ x[used]
    residuals = np.subtract(held.y, (images + intercepts).T, order="C")
    weights = np.ones(len(held.y)) if held.sample_weight is None else held.sample_weight
    if held.loss is None:
        return residuals**2 @ weights / (2 * held.total_weight)
    data = Data(held.y, unit=1.0, width=1, weights=weights)
    loss = held.loss._loss_kind.bind(data, held.loss._given(held.y)).cost(1.0)
    return np.array([loss.value(residual) for residual in residuals]) / held.total_weight


def _weighted_rows(table: Table, rows: Any, role: str) -> Table:
    rows = np.arange(len(table.y))[rows]
    if table.sample_weight is not None:
        rows = rows[table.sample_weight[rows] > 0]
    if not rows.size:
        raise ValueError(f"a fold of cv has no {role} rows, or none with a sample_weight")
    return table.on_rows(rows)


def _fold(table: Table, alphas: Array, train: Any, test: Any) -> _Fold:
    fitted = _weighted_rows(table, train, "training")
    try:
        statement = fitted.statement()
    except ValueError as error:
        raise ValueError(f"in a fold of cv, {error}") from None
    lams = fitted.total_weight * alphas
    path = follow(statement, lams, table.tol, max_iter=table.max_iter, needs_y=False)
    losses = _mean_losses(_weighted_rows(table, test, "held-out"), path.x, path.intercept)
    return _Fold(losses, path.message[path.failed].tolist())


class Validated(LinearModel):
    """A subclass has these parameters too."""

    alphas: Any
    eps: float
    l1_ratio: Any
    cv: Any
    rule: str
    n_jobs: int | None

    alphas_: Array
    loss_path_: Array

    def _grid(self, table: Table) -> Array:
        alphas = checked_lams(self.alphas)
        if not isinstance(alphas, int):
            return alphas
        depth = _checks.number(self.eps, "eps", positive=True)
        if depth > 1:
            raise ValueError(f"eps is the last alpha over the first, and so at most 1, got {depth}")
        statement = table.statement()
        with Monitor() as monitor:
            route = Route(statement.scaled, monitor, 1) if Route.suits(statement.scaled) else None
            return default_lams(statement, alphas, depth, monitor, route) / table.total_weight

    def _choose(self, grids: Array, losses: Array) -> int:
        """Set the alphas of both rules, and return the place of the best l1_ratio."""
        means = np.nan_to_num(losses.mean(axis=2), nan=np.inf, posinf=np.inf)
        mix, best = np.unravel_index(means.argmin(), means.shape)
        folds = losses.shape[2]
        error = losses[mix, best].std(ddof=1) / np.sqrt(folds) if folds > 1 else 0.0
        self.alpha_min_ = float(grids[mix, best])
        self.alpha_1se_ = float(grids[mix, np.argmax(means[mix] <= means[mix, best] + error)])
        self.alpha_ = self.alpha_min_ if self.rule == "min" else self.alpha_1se_
        return int(mix)

    def _validate(self, table: Table, y: Any, groups: Any) -> Fit:
        """Choose alpha, and fit all rows at it. y is what the splitter sees."""
        if not isinstance(self.rule, str) or self.rule not in _RULES:
            raise ValueError(f"rule must be 'min' or '1se', got {self.rule!r}")
        ratios = np.ravel(self.l1_ratio).tolist()
        if not ratios:
            raise ValueError("l1_ratio must be a number, or a list of one or more")
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        splits = list(splitter.split(table.X, y, groups))
        if not splits:
            raise ValueError("cv gave no folds")
        penalties = (mixed_penalty(self.penalty, ratio) for ratio in ratios)
        tables = [dataclasses.replace(table, penalty=penalty) for penalty in penalties]
        grids = np.array([self._grid(each) for each in tables])
        folds = Parallel(self.n_jobs, prefer="threads")(
            delayed(_fold)(each, alphas, *split)
            for each, alphas in zip(tables, grids, strict=True)
            for split in splits
        )
        if doubts := [message for fold in folds for message in fold.doubts]:
            count = grids.size * len(splits)
            _words.warn(f"{len(doubts)} of the folds' {count} fits have no proof; one: {doubts[0]}")
        losses = np.reshape([fold.losses for fold in folds], (len(tables), len(splits), -1)).mT
        with np.errstate(invalid="ignore"):  # a held-out loss may be infinite
            mix = self._choose(grids, losses)
        self.l1_ratio_ = ratios[mix]
        self.alphas_, self.loss_path_ = (
            (grids, losses) if len(ratios) > 1 else (grids[0], losses[0])
        )
        fit = tables[mix].fit(self.alpha_ * table.total_weight)
        self._warn_of([fit.result])
        return fit

    def plot(self) -> Any:
        """Draw the held-out loss against alpha, with its standard error; return the figure.

        Needs the extra ``lbfw[plot]``.
        """
        check_is_fitted(self)
        grids = np.atleast_2d(self.alphas_)
        losses = self.loss_path_.reshape(*grids.shape, -1)
        marks = {"least loss": self.alpha_min_, "one standard error": self.alpha_1se_}
        return plot_validation(grids, losses, np.ravel(self.l1_ratio).tolist(), marks)
