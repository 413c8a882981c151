"""The model b = A x + white noise, with x in its own real or complex entries."""

import math
from collections.abc import Callable

import numpy as np

from lbfw._estimation.noise import smooth
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._operators.stored import Dense
from lbfw._problem.model import Model
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# Random products that show whether an operator's columns differ in norm, and that measure them.
_FEW_PROBES, _PROBES = 4, 24

# They differ if sampling explains less than this share of the spread.
_EXPLAINED = 0.8

# A measured norm is drawn toward that of about this many neighbours.
_NEIGHBOURS = 25

# Conjugate gradients stop once they could gain only this many noise variances for each entry,
_SETTLED = 2e-3

# or after this many steps.
_MOST_STEPS = 100

# Under x ≥ 0 a fit is repeated without its negative entries at most this many times.
_MOST_REPEATS = 4

# A column counts as having at least this share of its squared norm outside the span of others.
_LEAST_FRESH = 0.1

Product = Callable[[Array], Array]


def square(vector: Array) -> float:
    """‖vector‖²"""
    return float(np.vdot(vector, vector).real)


def column_squares(model: Model, monitor: Monitor) -> Array:
    """Return each entry's ‖aⱼ‖²: exact if A is stored, and else to about a quarter."""
    survey, width = model.survey, model.survey.x_width
    if survey.matrix is not None:
        return survey.column_norms[::width] ** 2
    rng, total = np.random.default_rng(0), np.zeros(survey.n // width)
    for count in range(1, _PROBES + 1):
        signs = 2.0 * rng.integers(2, size=survey.m) - 1
        total += (model.rmatvec(signs) ** 2).reshape(-1, width).mean(axis=1)
        squares = total / count
        sampling = squares**2 * 2 / (count * width + 2)
        if monitor.pause() or (
            count == _FEW_PROBES and sampling.mean() >= _EXPLAINED * squares.var()
        ):
            return np.full(squares.size, squares.mean())
    pooled = smooth(squares, survey.operator.input_shape, _NEIGHBOURS)
    like_neighbours = (squares - pooled) ** 2 < 8 * np.maximum(sampling, pooled**2 / count)
    return np.where(like_neighbours & (4 * squares > pooled), pooled, squares)


class Linear:
    """One problem. Rows are counted, and variances taken, in numbers as wide as x's entries."""

    def __init__(self, problem: Problem, monitor: Monitor, squares: Array) -> None:
        self.problem, self.monitor, model = problem, monitor, problem.model
        self.width, self.nonneg, self.b = problem.survey.x_width, model.nonneg, problem.task.b
        self.dtype = np.dtype(float if self.width == 1 else complex)
        self.m, self.n = problem.survey.m / self.width, squares.size
        self.shape = problem.survey.operator.input_shape
        self.squares = np.maximum(squares, EPSILON**2 * squares.max())
        self.weights, self.free = problem.groups.weights, problem.groups.weights == 0
        rounding = SINGLE_EPSILON if model.single else 10 * model.rounding
        self.least_variance = (rounding * problem.b_norm) ** 2 / self.m

    def matvec(self, x: Array) -> Array:
        return self.problem.model.matvec(x.view(float))

    def rmatvec(self, y: Array) -> Array:
        return self.problem.model.rmatvec(y).view(self.dtype)

    def residual(self, x: Array) -> Array:
        return self.b - self.matvec(x)

    def variance(self, rss: float, k: float) -> float:
        """Estimate the noise variance from a fit with k entries."""
        return max(rss / max(self.m - k, 1), self.least_variance)

    def fresh(self, k: float) -> float:
        """The share of a column that lies outside the span of k others that are unrelated to it."""
        return max(1 - k / self.m, _LEAST_FRESH)

    def _products(self, kept: Array) -> tuple[Product, Product]:
        """Return the products with these columns alone."""
        model, whole = self.problem.model, np.zeros(self.n, self.dtype)
        if isinstance(model.survey.matrix, Dense) and self.width == 1 and 4 * kept.size < self.n:
            columns = model.columns(kept)
            return lambda z: z @ columns, lambda y: columns @ y

        def forward(z: Array) -> Array:
            whole[kept] = z
            return self.matvec(whole)

        return forward, lambda y: self.rmatvec(y)[kept]

    def ridge(self, start: Array, kept: Array, stiffness: Array | float) -> tuple[Array, Array]:
        """Minimise ‖A x − b‖² + Σ stiffness |x|² over the entries `kept`; return x and b − A x."""
        x, stiffness = np.zeros_like(start), np.broadcast_to(stiffness, kept.shape)
        z = start[kept]
        for _ in range(_MOST_REPEATS):
            z, residual = self._descend(z, kept, stiffness)
            if not self.nonneg or z.min(initial=0.0) >= 0:
                x[kept] = z
                return x, residual
            z, kept, stiffness = z[z > 0], kept[z > 0], stiffness[z > 0]
        x[kept] = z
        return x, self.residual(x)

    def _descend(self, z: Array, kept: Array, stiffness: Array) -> tuple[Array, Array]:
        """Take preconditioned conjugate gradient steps from z."""
        (forward, adjoint), squares = self._products(kept), self.squares[kept]
        k = float((squares / (squares + stiffness)).sum())
        scales = 1 / (self.fresh(k) * squares + stiffness)
        residual, direction, last = self.b - forward(z), np.zeros_like(z), math.inf
        for _ in range(_MOST_STEPS):
            gradient = adjoint(residual) - stiffness * z
            slope = float(np.vdot(gradient, scales * gradient).real)
            noise = self.variance(square(residual), min(k, self.m / 2))
            if slope <= _SETTLED * k * noise or self.monitor.pause():
                break
            direction, last = scales * gradient + slope / last * direction, slope
            image = forward(direction)
            step = slope / (square(image) + np.vdot(direction, stiffness * direction).real)
            z, residual = z + step * direction, residual - step * image
        return z, residual
