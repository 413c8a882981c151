"""The linear model that is refitted, in its own real or complex arithmetic."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# Random products for the columns' norms, which a threshold needs to within a tenth.
_PROBES = 48

# For real and complex entries, what `price` adds to the log odds against an entry: the cost of
# estimating its size. At one entry in twenty, the real threshold is 3.5 deviations.
_SIZE_COST = 3.3, 4.5


def square(vector: Array) -> float:
    """‖vector‖²"""
    return float(np.vdot(vector, vector).real)


class Fit(NamedTuple):
    """A least squares fit on the support of x."""

    x: Array
    rss: float  # the residual sum of squares
    significance: Array  # how far each entry of the support lowers it


class Model:
    """b = A x + white noise."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self._width = problem, monitor, problem.survey.x_width
        self.dtype = np.dtype(float if self._width == 1 else complex)
        self.b = problem.task.b.view(self.dtype)
        self.m, self.n = problem.survey.operator.shape
        self.squares = self._column_squares()
        rounding = SINGLE_EPSILON if problem.model.single else 10 * problem.model.rounding
        self.least_variance = (rounding * problem.b_norm) ** 2 / self.m

    def matvec(self, x: Array) -> Array:
        return self.problem.model.matvec(x).view(self.dtype)

    def rmatvec(self, y: Array) -> Array:
        return self.problem.model.rmatvec(y).view(self.dtype)

    def residual(self, x: Array) -> tuple[Array, float]:
        """Return b − A x and its squared norm."""
        residual = self.b - self.matvec(x)
        return residual, square(residual)

    def _column_squares(self) -> Array:
        """Estimate each ‖aⱼ‖², drawn toward their mean as far as sampling explains the spread."""
        rng, squares = np.random.default_rng(0), np.zeros(self.n)
        for _ in range(_PROBES):
            signs = rng.integers(2, size=self.m * self._width) - 0.5
            squares += np.abs(self.rmatvec(signs)) ** 2 * (4 / _PROBES / self._width)
            if self.monitor.pause():
                break
        sampling = np.mean(squares**2) * 2 / (_PROBES * self._width + 2)
        trust = max(1 - sampling / (squares.var() or math.inf), 0.0)
        pooled = trust * squares + (1 - trust) * squares.mean()
        return np.maximum(squares if trust > 0.8 else pooled, EPSILON * squares.max())

    def price(self, k: int) -> float:
        """What an entry must gain, in noise variances, if about k of the n are nonzero."""
        odds = math.log(self.n / max(k, 1))
        return (odds + _SIZE_COST[self._width - 1]) * 2 / self._width

    def variance(self, rss: float, k: int) -> float:
        """Estimate the noise variance from a fit with k entries."""
        return max(rss / max(self.m - k, 1), self.least_variance)

    def score(self, fit: Fit) -> float:
        """Twice the negative log evidence for a support, when the noise is unknown (Zellner)."""
        k = fit.significance.size
        variance, explained = self.variance(fit.rss, k), self.problem.b_norm**2 - fit.rss
        choices = math.lgamma(self.n + 1) - math.lgamma(k + 1) - math.lgamma(self.n - k + 1)
        signal = max(explained / max(k, 1), variance)
        return (self.m - k) * math.log(variance) + k * math.log(signal) + 2 * choices / self._width
