"""An estimator's problem, as calls of the solver. All that is computed is in double precision."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lbfw._api.solve import answer, as_regression, needs_newton
from lbfw._api.solve_many import solve_many
from lbfw._estimation.limit import fit_alone
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.design import design_of
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._results.batch import BatchResult
from lbfw._results.result import ConvergenceWarning, Result
from lbfw._setup.centring import centred, without_means
from lbfw._setup.layout import as_penalty
from lbfw._setup.setup import TOL
from lbfw._setup.standardised import statement_of
from lbfw._setup.statement import Statement
from lbfw._types import Array

# An X of so few numbers is fitted to this tolerance if that is quick, since the call costs more.
# Weights and repeated rows then give the same digits, as scikit-learn's checks ask.
_FEW_NUMBERS = 5000
_FINE_TOL = 1e-11


class Fit(NamedTuple):
    """That of one problem. The gap is of the sum of the losses plus λ times the penalty."""

    result: Result
    coefficients: Array
    intercept: Array
    gap: float


def _gap(statement: Statement, result: Result) -> tuple[float, float]:
    """Return a bound on what the objective can gain, and what `tol` is a share of."""
    statement = statement.written_out()
    scaled = statement.scaled
    problem = scaled.fitted(lam=result.lam) if result.lam else fit_alone(scaled)
    lam = result.lam or scaled.data_term.lam_unit
    start = statement.start(result)
    p = start.p if result.lam else None
    y = scaled.setup.kept(result.y) / (1.0 if result.lam else lam)
    proof = certify(problem, scaled.units.take(Point(start.x, y, p)), TOL)
    # The error includes what rounding could hide; for a free x it measures something else.
    share = abs(proof.gap) if proof.is_free else proof.error
    gap = share * proof.gap_unit if math.isfinite(share) else math.inf
    gap = min(gap, proof.objective)
    unit = lam * scaled.data_term.penalty_unit
    return gap * unit, proof.gap_unit * unit


def _rounding(result: Result, targets: Array) -> float:
    """Return how much the objective can differ by the rounding of each residual, and of the sum."""
    slopes = (result.lam or 1.0) * np.abs(result.y)
    return EPSILON * float(np.sum(slopes * np.abs(targets)) + (result.objective or 0.0))


@dataclasses.dataclass(frozen=True)
class Table:
    """Checked data, and the options of `solve` that go with them."""

    X: Any
    y: Array
    sample_weight: Array | None
    loss: Loss | None
    penalty: Penalty
    weights: Any
    nonneg: bool
    intercept: bool
    standardize: bool
    tol: float
    max_iter: int | None

    @property
    def total_weight(self) -> float:
        return len(self.y) if self.sample_weight is None else float(self.sample_weight.sum())

    def on_rows(self, rows: Array) -> "Table":
        def of_rows(parameter: Array, name: str) -> Array:
            if parameter.size not in (1, len(self.y)):
                raise ValueError(f"{name} has shape {parameter.shape}, but y has {self.y.shape}")
            return np.broadcast_to(parameter.ravel(), len(self.y))[rows]

        weights = None if self.sample_weight is None else self.sample_weight[rows]
        loss = self.loss and self.loss._with_parameters(of_rows)
        changes = {"X": self.X[rows], "y": self.y[rows], "sample_weight": weights, "loss": loss}
        return dataclasses.replace(self, **changes)

    def statement(self) -> Statement:
        names = "loss", "sample_weight", "weights", "nonneg", "intercept", "standardize", "tol"
        options = {name: getattr(self, name) for name in names}
        others: dict[str, Any] = {"bounds": None, "constraints": None, "real": False}
        return statement_of(self.X, self.y, self.penalty, "raise", **options, **others)

    def _narrowed(self, statement: Statement, result: Result) -> Fit | None:
        """Return the fit in single precision, unless that would lose the proof."""
        statement = statement.written_out()
        w = result.x.astype(np.float32)
        best = result.intercept + statement.shift(result.x - w)
        intercept = np.asarray(best).astype(np.float32)
        narrow = dataclasses.replace(result, x=w.astype(float), intercept=intercept.astype(float))
        gap, scale = _gap(statement, narrow)
        gap += _rounding(result, self.y)
        if self.loss is None:  # where b is centred, the proof does not see the intercept
            gap += self.total_weight / 2 * float(np.sum((intercept - best) ** 2))
        return (
            Fit(result, w, intercept, gap)
            if gap <= self.tol * scale or not result.success
            else None
        )

    def _fit_of(self, statement: Statement, result: Result) -> Fit:
        if self.X.dtype == np.float32 and (narrow := self._narrowed(statement, result)):
            return narrow
        gap = _gap(statement, result)[0] + _rounding(result, self.y)
        return Fit(result, result.x, np.asarray(result.intercept), gap)

    def fit(self, lam: Any, start: Array | None = None) -> Fit:
        """Solve for one target, or for several that the penalty couples."""
        statement = self.statement()
        monitor = Monitor(self.max_iter)
        # A round of that route is worth a pass of scikit-learn's; a step of the others may not be.
        tries_regression = monitor.limited or needs_newton(statement)
        result = answer(statement, monitor, self.tol, lam, start, tries_regression)
        is_small = math.prod(self.X.shape) <= _FEW_NUMBERS
        if is_small and result.success and abs(result.gap) > _FINE_TOL:
            fine = as_regression(statement, Monitor(), _FINE_TOL, lam, result)
            if fine is not None and fine.success:
                steps = "nit", "history", "history_estimated"
                result = dataclasses.replace(
                    fine, **{name: getattr(result, name) for name in steps}
                )
        return self._fit_of(statement, result)

    def _at_once(self, lam: Any, starts: Array | None) -> tuple[BatchResult, Array]:
        """Solve for all targets on one centred copy of X. Return the intercepts too."""
        design = design_of(self.X)
        assert design is not None
        design, units = centred(design, self.sample_weight, self.intercept, self.standardize)
        B, means = without_means(self.y, self.sample_weight) if self.intercept else (self.y, 0.0)
        A = design.written_out()[0] if self.intercept or self.standardize else self.X
        names = "loss", "sample_weight", "weights", "nonneg", "penalty", "tol", "max_iter"
        options = {name: getattr(self, name) for name in names}
        if starts is not None:
            options["warm_start"] = starts / units[:, None]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            batch = solve_many(A, B, lam=lam, **options)
        batch.x *= units[:, None]
        return batch, means - design.means @ batch.x

    def fit_each(self, lam: Any, starts: Array | None) -> list[Fit]:
        """Solve for each target by itself."""
        may_share = not self.intercept or (self.loss is None and not scipy.sparse.issparse(self.X))
        batch, intercepts = self._at_once(lam, starts) if may_share else (None, np.empty(0))
        is_plain = (
            self.penalty is as_penalty(None) and self.weights is None and not self.standardize
        )
        fits = []
        for j in range(self.y.shape[1]):
            alone = dataclasses.replace(self, y=self.y[:, j])
            if batch is None or not batch.status[j].success:
                try:
                    fits.append(alone.fit(lam, None if starts is None else starts[:, j]))
                except ValueError as error:
                    raise ValueError(f"target {j} could not be fitted: {error}") from None
                continue
            result = dataclasses.replace(batch[j], intercept=intercepts[j])
            penalty = np.abs(result.x).sum() * (result.lam or 0.0)
            if is_plain and penalty and self.X.dtype != np.float32:
                gap = abs(result.gap) * penalty + _rounding(result, alone.y)
                fits.append(Fit(result, result.x, intercepts[j], gap))
            else:
                fits.append(alone._fit_of(alone.statement(), result))
        return fits
