"""The linear model b = A x + white noise, with x in its own real or complex entries.

This is all that the estimates see of the problem. Rows are counted, and variances taken, in numbers
as wide as an entry of x.
"""

from typing import NamedTuple

import numpy as np

from lbfw._kernels.least_squares import Product, least_squares
from lbfw._kernels.vectors import SINGLE_EPSILON
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# In double precision, a residual under this share of ‖b‖ is rounding. A refit on correlated
# columns leaves hundreds of times the machine epsilon, which must not pass for signal.
_RELATIVE_ROUNDING = 1e-12

# A refit ends once it could lower the residual sum of squares by only this many noise variances
# for each degree of freedom.
_REFIT_TOLERANCE = 2e-3

# A column counts as having at least this share of its squared norm outside the span of others.
_LEAST_PARTIAL_SHARE = 0.1


class Estimate(NamedTuple):
    x: Array
    variance: float  # of the noise
    flaw: str = ""  # what shows that x is poor
    remark: str = ""  # what else the caller should know
    std: Array | None = None  # of each entry, if that can be trusted
    probability: Array | None = None  # that each is nonzero; likewise


def squared_norm(vector: Array) -> float:
    return float(np.vdot(vector, vector).real)


class LinearModel:
    """A, b, and all else that the caller has said of one problem.

    Attributes
    ----------
    width : int
        The real numbers in an entry of x.
    squared_norms : ndarray
        Each ‖aⱼ‖², made positive. It is only an estimate unless the columns are `stored`.
    seen : ndarray or slice
        The entries whose columns are not known to be zero.
    linear_over_entries : bool
        False if A takes a complex x to real data, so that an entry has no single column.
    ill_conditioned : bool
        Whether fitting b closely magnifies its noise, as undoing a blur does.
    unpenalised : ndarray
        Whether an entry's weight is zero.
    signal_variance : float
        The mean square of what the unpenalised entries leave of b.
    rounding_variance : float
        The least noise variance that can be told from rounding.
    given : float or None
        The noise variance, if the caller knows it. The argument is that of a real number.
    sparsity : int or None
        The number of nonzeros, if the caller knows it.
    """

    def __init__(
        self, problem: Problem, monitor: Monitor, variance: float | None, sparsity: int | None
    ) -> None:
        properties = problem.A.properties
        self._A = problem.A
        self._dense = properties.dense is not None
        self.monitor = monitor
        self.b: Array = problem.b
        self.width = properties.x_width
        self.dtype = np.dtype(float if self.width == 1 else complex)
        self.m = properties.m / self.width
        self.n = properties.n // self.width
        self.shape = properties.operator.input_shape
        self.nonneg = problem.g.bounded
        self.linear_over_entries = properties.x_width <= properties.y_width
        self.ill_conditioned = properties.spectrum.uneven
        self.stored = properties.matrix is not None
        self.squared_norms: Array = np.broadcast_to(problem.model.group_units**-2.0, self.n)
        self.seen: Array | slice = slice(None)
        if self.stored or properties.row_norm is None:
            is_seen = properties.column_norms[:: self.width] > 0
            self.seen = self.seen if is_seen.all() else is_seen
        assert problem.structure.group_norm is not None
        self.weights: Array = problem.structure.group_norm.weights
        self.unpenalised: Array = self.weights == 0
        self.signal_variance = problem.scale**2 / self.m
        rounding = SINGLE_EPSILON if problem.model.rounded else _RELATIVE_ROUNDING
        self.rounding_variance = (rounding * problem.b_norm) ** 2 / self.m
        self.given = self.per_entry(variance)
        self.sparsity = sparsity

    def matvec(self, x: Array) -> Array:
        return self._A.matvec(x.view(float))

    def rmatvec(self, y: Array) -> Array:
        return self._A.rmatvec(y).view(self.dtype)

    def column(self, j: int) -> Array:
        return self._A.columns(np.array([j * self.width]))[0]

    def columns(self, entries: Array) -> Array:
        """Return these columns as rows, which are complex if x is."""
        return self._A.columns(entries * self.width).view(self.dtype)

    def residual(self, x: Array) -> Array:
        return self.b - self.matvec(x)

    def per_entry(self, variance: float | None) -> float | None:
        """Convert the variance of a real number, and raise it to that of rounding."""
        return None if variance is None else max(variance * self.width, self.rounding_variance)

    def variance(self, rss: float, degrees_of_freedom: float) -> float:
        """Estimate the noise variance from a fit's residual sum of squares."""
        return max(rss / max(self.m - degrees_of_freedom, 1), self.rounding_variance)

    def partial_norms(self, k: float) -> Array:
        """Return each ‖aⱼ‖² outside the span of k other columns, if those are unrelated to it."""
        return self.squared_norms * max(1 - k / self.m, _LEAST_PARTIAL_SHARE)

    def _products(self, support: Array) -> tuple[Product, Product]:
        """Return the products with these columns alone."""
        if self._dense and 4 * support.size < self.n:
            columns = self._A.columns(support)
            return lambda values: values @ columns, lambda y: columns @ y
        x = np.zeros(self.n, self.dtype)

        def forward(values: Array) -> Array:
            x[support] = values
            return self.matvec(x)

        return forward, lambda y: self.rmatvec(y)[support]

    def refit(
        self, start: Array, support: Array, ridge: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Minimise ‖A x − b‖² + Σ ridgeⱼ |xⱼ|² on a support; return x and b − A x.

        Under x ≥ 0, entries that come out negative leave the support, and the rest are refitted.
        """
        ridges = np.broadcast_to(ridge, support.shape)
        values, residual = self._least_squares(start[support], support, ridges)
        while self.nonneg and (values < 0).any():
            positive = values > 0
            support = support[positive]
            ridges = ridges[positive]
            values, residual = self._least_squares(values[positive], support, ridges)
        x = np.zeros_like(start)
        x[support] = values
        return x, residual

    def _least_squares(self, start: Array, support: Array, ridge: Array) -> tuple[Array, Array]:
        squared_norms = self.squared_norms[support]
        degrees_of_freedom = float((squared_norms / (squared_norms + ridge)).sum())

        def converged(squared_gradient: float, residual: Array) -> bool:
            variance = self.variance(squared_norm(residual), min(degrees_of_freedom, self.m / 2))
            tolerance = _REFIT_TOLERANCE * degrees_of_freedom * variance
            return squared_gradient <= tolerance or self.monitor.should_halt()

        forward, adjoint = self._products(support)
        curvature = self.partial_norms(degrees_of_freedom)[support] + ridge
        return least_squares(
            forward,
            adjoint,
            self.b,
            start,
            ridge=ridge,
            preconditioner=1 / curvature,
            converged=converged,
        )
