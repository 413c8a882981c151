"""The weighted distance from each residual to an interval: clipped samples, and sample weights.

With d the part of r outside the intervals, F = Σ s d² / 2. If σ is the intervals' support function,

    −f*(−y) = ⟨b, y⟩ − σ(y) − radius √(Σ y² / s) − lam Σ y² / 2s.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.losses.ball import Ball
from lbfw._functions.losses.base import LowerBound, Misfit, best_on_parabola
from lbfw._functions.losses.squares import Squares
from lbfw._functions.pieces import Piece
from lbfw._kernels.vectors import EPSILON, TINY, dot, norm
from lbfw._types import Array, Vector

# Newton's method on the secular equation needs far fewer.
_MOST_STEPS = 100

# Weights that differ by this share are one but for rounding.
_SAME_WEIGHT = 16 * EPSILON


@struct
class Intervals(Misfit):
    """The cost F / lam or, if that is zero, the constraint √(2 F) ≤ radius."""

    least: Vector
    most: Vector
    weights: Vector
    work: Vector

    has_pieces = True

    def __init__(
        self, b: Vector, least: Vector, most: Vector, weights: Vector, radius: float, lam: float
    ) -> None:
        super().__init__(b, radius, lam)
        self.least = least
        self.most = most
        self.weights = weights
        self.work = np.empty(b.size)

    @compiled
    def linearise(self, gradient: Vector, residual: Vector) -> float:
        wide_vectors()
        total = 0.0
        for i in range(residual.size):
            d = residual[i] - larger(smaller(residual[i], self.most[i]), self.least[i])
            gradient[i] = self.weights[i] * d
            total += self.weights[i] * d * d
        return total / 2

    @compiled
    def value(self, residual: Vector) -> float:
        return self.linearise(self.work, residual) / self.lam if self.lam > 0 else 0.0

    @compiled
    def violation(self, residual: Vector) -> float:
        if self.lam > 0:
            return 0.0
        violation = math.sqrt(2 * self.linearise(self.work, residual)) - self.radius
        return 0.0 if violation < 0 else violation  # NaN stays, so that no proof can pass on it

    @compiled
    def gradient_norm(self, residual: Vector) -> float:
        self.linearise(self.work, residual)
        return norm(self.work) / self.lam if self.lam > 0 else 0.0

    @compiled
    def _dual_square(self, y: Vector) -> float:
        wide_vectors()
        total = 0.0
        for i in range(y.size):
            total += y[i] * y[i] / self.weights[i]
        return total

    @compiled
    def _slope(self, y: Vector) -> float:
        """Return the part of the dual term that grows in proportion to y."""
        wide_vectors()
        support = 0.0
        for i in range(y.size):
            most = self.most[i]
            least = self.least[i]
            support += y[i] * ((most if y[i] > 0 else 0.0) + (least if y[i] < 0 else 0.0))
        slope = dot(self.b, y) - support
        return slope - self.radius * math.sqrt(self._dual_square(y)) if self.radius > 0 else slope

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        curvature = self.lam * self._dual_square(y)
        return LowerBound(multiple * (self._slope(y) - multiple * curvature / 2), multiple)

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        curvature = self.lam * self._dual_square(y) if self.lam > 0 else 0.0
        return best_on_parabola(self._slope(y), curvature, dual_norm)

    @compiled
    def _multiplier(self, d: Vector, radius: float) -> float:
        """Return the least κ ≥ 0 with Σ s (d / (1 + κ s))² ≤ radius².

        One over the root of that sum is concave in κ, so Newton's method rises straight to it.
        """
        wide_vectors()
        kappa = 0.0
        for _ in range(_MOST_STEPS):
            square = derivative = 0.0
            for i in range(d.size):
                share = 1 / (1 + kappa * self.weights[i])
                term = self.weights[i] * d[i] * d[i] * share * share
                square += term
                derivative += term * self.weights[i] * share
            step = (math.sqrt(square) / radius - 1) * square / derivative
            if not step > 16 * EPSILON * kappa:
                break
            kappa += step
        return kappa

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        wide_vectors()
        scale = larger(step, TINY)  # an infinite end stays so
        for i in range(y.size):
            y[i] -= larger(smaller(y[i], scale * self.most[i]), scale * self.least[i])
        damping = step * self.lam
        if step * self.radius > 0:
            damping = 1 / self._multiplier(y, step * self.radius)
        if damping > 0:
            for i in range(y.size):
                y[i] *= self.weights[i] / (self.weights[i] + damping)

    @property
    def is_smooth(self) -> bool:
        return self.radius > 0 or self.lam > 0

    @property
    def is_entrywise(self) -> bool:
        return self.radius == 0

    @property
    def square_weights(self) -> Array | None:
        return None if self.least.any() or self.most.any() else self.weights

    @property
    def unevenness(self) -> float:
        return float(self.weights.max() / self.weights.min())

    def pieces(self) -> list[Piece]:
        """An interval that is more than a point has one for each of its ends."""
        whole = Piece(np.arange(self.b.size), self.most, curvatures=1 / self.weights)
        is_point = self.least == self.most
        above = whole._replace(least=0.0)
        below = whole._replace(centres=self.least, most=0.0)
        ends = (end.where(~is_point & np.isfinite(end.centres)) for end in (above, below))
        return [whole.where(is_point), *ends]

    def room(self, y: Vector) -> Array | None:
        above_zero = np.where(np.isinf(self.least), y, np.inf)
        below_zero = np.where(np.isinf(self.most), -y, np.inf)
        room = np.minimum(above_zero, below_zero).clip(0)
        return room if room.min() < np.inf else None

    def residual_norm(self, residual: Vector) -> float:
        return math.sqrt(2 * self.linearise(self.work, residual))

    def length(self, vector: Vector) -> float:
        return math.sqrt(dot(self.weights, vector * vector))

    def dual_length(self, y: Vector) -> float:
        return math.sqrt(self._dual_square(y))

    def excess(self, residual: Vector) -> Array:
        return residual - residual.clip(self.least, self.most)

    def restated(self, b: Vector, rows: Array | None = None, factor: float = 1.0) -> Misfit:
        scales = 1.0 if rows is None else rows
        weights = self.weights / scales**2
        lam = self.lam / factor
        if self.square_weights is None or np.ptp(weights) > _SAME_WEIGHT * weights[0]:
            ends = self.least * scales, self.most * scales
            return Intervals(b, *ends, weights, self.radius, lam)
        if lam:
            return Squares(b, lam / weights[0])
        return Ball(b, self.radius / math.sqrt(weights[0]))

    def deviances(self, residual: Vector) -> Array:
        return np.sqrt(self.weights) * self.excess(residual)

    def penalised(self) -> "Intervals":
        return Intervals(self.b, self.least, self.most, self.weights, radius=0.0, lam=1.0)

    def least_residual(self) -> Array:
        return np.zeros(self.b.size).clip(self.least, self.most)

    def equivalent_lam(self, residual_norm: float, y: Vector, dual_norm: float) -> float:
        length = self.dual_length(y) if self.radius else 0.0
        return min(self.radius, residual_norm) * dual_norm / length if length else self.lam
