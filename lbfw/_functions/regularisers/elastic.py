"""The elastic net within a box, Σ wⱼ |xⱼ| + ρⱼ xⱼ² / 2 for lower ≤ x ≤ upper.

Any of the three may be absent. It is no norm, so its conjugate has values other than zero:

    g*(v) = ⟨v, x⟩ − g(x),    x = clip(shrink(v, w) / ρ).
"""

import math
from functools import cached_property

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.separable import Coefficients, Separable
from lbfw._kernels.vectors import TINY
from lbfw._types import Array, Indices, Vector

# What is `far` in each precision.
_FAR = 1e8
_FAR_IN_SINGLE = 1e2


def far_in(single: bool) -> float:
    """Return the size beyond which a bound is ignored, if y may be rounded to single precision."""
    return _FAR_IN_SINGLE if single else _FAR


@inner
def clip(x: float, low: float, high: float) -> float:
    return larger(smaller(x, high), low)


@inner
def elastic_prox(g: "Elastic", j: int, z: float, step: float) -> float:
    threshold = step * g.weights[j]
    shrunk = (z - clip(z, -threshold, threshold)) / (1 + step * g.ridges[j])
    return clip(shrunk, g.lowers[j], g.uppers[j])


@inner
def elastic_value(g: "Elastic", j: int, x: float) -> float:
    return g.weights[j] * abs(x) + g.ridges[j] * x * x / 2


@inner
def _room(g: "Elastic", j: int, x: float, v: float) -> float:
    """Return how far x can go the way that v points. Reading both bounds lets loops vectorise."""
    above = g.uppers[j] - x
    below = x - g.lowers[j]
    return above if v > 0 else below


@inner
def _is_open(g: "Elastic", j: int, v: float) -> bool:
    """Whether the entry has no ridge, and no bound the way that v points."""
    return (g.ridges[j] == 0) & (_room(g, j, 0.0, v) > g.far)


@struct
class Elastic(Separable):
    """Its groups are single real numbers."""

    ridges: Vector
    lowers: Vector
    uppers: Vector

    def __init__(
        self, weights: Vector, ridges: Vector, lowers: Vector, uppers: Vector, far: float = _FAR
    ) -> None:
        super().__init__(weights, -math.inf, length=1)
        self.is_norm = False
        self.parameters = np.array([ridges, lowers, uppers])
        self.ridges, self.lowers, self.uppers = self.parameters
        self.far = far

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        wide_vectors()
        for j in range(self.count):
            norms[j] = abs(v[j]) * (1.0 if _room(self, j, 0.0, v[j]) > 0 else 0.0)

    @compiled
    def value(self, x: Vector) -> float:
        wide_vectors()
        value = 0.0
        for j in range(self.count):
            value += elastic_value(self, j, x[j])
        return value

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        wide_vectors()
        value = 0.0
        for j in range(self.count):
            x = elastic_prox(self, j, z[j], step)
            out[j] = x
            value += elastic_value(self, j, x)
        return value

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        """Moreau's identity, arranged so that nothing cancels where x is off its bounds."""
        wide_vectors()
        for j in range(self.count):
            ridge = self.ridges[j]
            of_weight = clip(p[j], -self.weights[j], self.weights[j])
            shrunk = p[j] - of_weight
            total = step + ridge + TINY  # so that an infinite bound stays so
            within = clip(shrunk, total * self.lowers[j], total * self.uppers[j])
            p[j] = of_weight + (shrunk - within) + within * (ridge / total)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        wide_vectors()
        for j in range(self.count):
            self.last_norms[j] = abs(v[j]) * (1.0 if _is_open(self, j, v[j]) else 0.0)
        return self.largest_ratio(self.last_norms, level)

    @compiled
    def dual_norm_at(self, x: Vector, v: Vector, lam: float) -> float:
        wide_vectors()
        largest = 0.0
        for j in range(self.count):
            correlation = v[j] - lam * self.ridges[j] * x[j]
            counts = (self.weights[j] > 0) & (_room(self, j, x[j], correlation) > abs(x[j]))
            ratio = abs(correlation) / self.weights[j]
            largest = larger(largest, ratio if counts else 0.0)
        return largest

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        wide_vectors()
        total = 0.0
        for j in range(self.count):
            correlation = multiple * v[j]
            shrunk = correlation - clip(correlation, -self.weights[j], self.weights[j])
            unbounded = shrunk / larger(self.ridges[j], TINY)
            x = clip(
                0.0 if _is_open(self, j, correlation) else unbounded, self.lowers[j], self.uppers[j]
            )
            total += correlation * x - elastic_value(self, j, x)
        return total

    def coefficients(self) -> Coefficients:
        return self.weights, self.ridges, 0.0

    def restriction(self, entries: Indices) -> "Elastic":
        weights, ridges, lowers, uppers = np.empty((4, entries.size))
        empty = Elastic(weights, ridges, lowers, uppers, self.far)
        empty.count = empty.size = 0
        return empty

    def in_units(self, x_unit: float, single: bool) -> "Elastic":
        bounds = self.lowers / x_unit, self.uppers / x_unit
        scaled = Elastic(self.weights, self.ridges * x_unit, *bounds, far_in(single))
        scaled.surplus = self.surplus
        return scaled

    def in_column_units(self, units: Array) -> "Elastic":
        bounds = self.lowers / units, self.uppers / units
        return Elastic(self.weights * units, self.ridges * units**2, *bounds, self.far)

    @cached_property
    def least_value(self) -> float:  # type: ignore[override]
        return self.value(self.project(np.zeros(self.size)))

    def pieces(self) -> list[Piece]:
        curved = np.flatnonzero(self.ridges)
        ridge = Piece(curved, curvatures=1 / self.ridges[curved])
        return [ridge, *self._sizes_in_bounds(self.weights)]

    def pull(self, x: Vector, v: Vector) -> Array:
        is_at_corner = (x == 0) & (self.weights > 0)
        weights = self.weights if self.surplus is None else self.weights + self.surplus
        return np.where(is_at_corner, 0.0, v - weights * np.sign(x) - self.ridges * x)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lowers, self.uppers

    @property
    def has_ridge(self) -> bool:
        return bool(np.count_nonzero(self.ridges))

    @cached_property
    def bounded(self) -> bool:  # type: ignore[override]
        return bool(self.lowers.max() > -math.inf or self.uppers.min() < math.inf)

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.weights + self.ridges == 0)

    @cached_property
    def has_free(self) -> bool:  # type: ignore[override]
        return self.least_weight == 0 and self.free.size > 0

    @cached_property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return self.has_free and self.free.size == self.size

    @cached_property
    def free_entries(self) -> Array:
        return self.free

    def dual_residual(self, v: Vector) -> Array:
        ends = np.where(v > 0, self.uppers, -self.lowers)
        return self.on_free(v) * (ends > self.far)
