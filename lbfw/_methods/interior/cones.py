"""Second-order cones {(t, q): ‖q‖ ≤ t}, many at once, and Nesterov and Todd's scaling of them.

The notation is Vandenberghe's, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from typing import Any, NamedTuple

import numpy as np

from lbfw._types import Array


class ConeVector(NamedTuple):
    """A head t for each cone, and their tails q one after another."""

    head: Array
    tail: Array

    def plus(self, step: float, other: "ConeVector") -> "ConeVector":
        return ConeVector(self.head + step * other.head, self.tail + step * other.tail)

    def dot(self, other: "ConeVector") -> float:
        return float(self.head @ other.head + self.tail @ other.tail)


class Cones:
    """Cones whose tails have these sizes, none of them zero."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes

    def sums(self, values: Array) -> Array:
        """Add up along the first axis within each tail."""
        return np.add.reduceat(values, self.starts) if self.sizes.size else values

    def repeat(self, values: Array) -> Array:
        """Give each entry of a tail its cone's value."""
        return values.repeat(self.sizes)

    def as_rows(self, values: Array, places: Array, columns: int) -> Any:
        """Return the sparse matrix whose rows have the tails' values, at these places."""
        from scipy.sparse import csr_array

        layout = places, np.append(self.starts, values.size)
        return csr_array((values, *layout), shape=(self.sizes.size, columns))

    def hyperbolic_norm(self, u: ConeVector) -> Array:
        """√(t² − ‖q‖²)"""
        length = np.sqrt(self.sums(u.tail**2))
        return np.sqrt((u.head - length) * (u.head + length))

    def divided(self, u: ConeVector, divisors: Array) -> ConeVector:
        return ConeVector(u.head / divisors, u.tail / self.repeat(divisors))

    def product(self, u: ConeVector, v: ConeVector) -> ConeVector:
        """The Jordan product u ∘ v."""
        tail = self.repeat(u.head) * v.tail + self.repeat(v.head) * u.tail
        return ConeVector(u.head * v.head + self.sums(u.tail * v.tail), tail)


class Scaling:
    """The W with W z = W⁻¹ s, which is `scaled_point`. W² = η² (2 w wᵀ − diag(1, −1, ..., −1))."""

    def __init__(self, cones: Cones, s: ConeVector, z: ConeVector) -> None:
        self._cones = cones
        s_norm = cones.hyperbolic_norm(s)
        z_norm = cones.hyperbolic_norm(z)
        self.eta = np.sqrt(s_norm / z_norm)
        self._norm = np.sqrt(s_norm * z_norm)  # of the scaled point
        s = cones.divided(s, s_norm)
        z = cones.divided(z, z_norm)
        gamma = np.sqrt((1 + s.head * z.head + cones.sums(s.tail * z.tail)) / 2)
        self.w = cones.divided(ConeVector(s.head + z.head, s.tail - z.tail), 2 * gamma)
        tail = cones.repeat(gamma + z.head) * s.tail + cones.repeat(gamma + s.head) * z.tail
        tail *= cones.repeat(self._norm / (s.head + z.head + 2 * gamma))
        self.scaled_point = ConeVector(gamma * self._norm, tail)

    def apply(self, u: ConeVector, power: int = 1) -> ConeVector:
        """Return W u, or for a power of −1, W⁻¹ u."""
        cones = self._cones
        w = self.w
        factor = self.eta**power
        along = power * cones.sums(w.tail * u.tail)
        tail = u.tail + cones.repeat(power * (u.head + along / (1 + w.head))) * w.tail
        return ConeVector(factor * (w.head * u.head + along), cones.repeat(factor) * tail)

    def divide(self, u: ConeVector) -> ConeVector:
        """Return the v with scaled_point ∘ v = u."""
        cones = self._cones
        point = self.scaled_point
        head = (point.head * u.head - cones.sums(point.tail * u.tail)) / self._norm**2
        tail = (u.tail - cones.repeat(head) * point.tail) / cones.repeat(point.head)
        return ConeVector(head, tail)

    def inverse_step(self, u: ConeVector) -> float:
        """Return one over the longest step from the scaled point along u that stays inside."""
        cones = self._cones
        head, tail = cones.divided(self.scaled_point, self._norm)
        first = head * u.head - cones.sums(tail * u.tail)
        rest = u.tail - cones.repeat((first + u.head) / (head + 1)) * tail
        return float(((np.sqrt(cones.sums(rest**2)) - first) / self._norm).max(initial=0.0))


class Blocks:
    """The matrix diag(diagonal) + Σ v vᵀ, where each v has a cone's run of some `rows`."""

    def __init__(self, diagonal: Array, rows: Array, cones: Cones, v: Array) -> None:
        self._roots = np.sqrt(diagonal)
        self._rows = rows
        self._cones = cones
        self._v = v / self._roots[rows]
        self._squares = 1 + cones.sums(self._v**2)

    def times(self, vector: Array, power: int) -> Array:
        """Return this matrix, or for a power of −1 its inverse, times a vector."""
        roots = self._roots**power
        scaled = roots * vector
        if self._rows.size:
            along = self._cones.sums(self._v * scaled[self._rows])
            along = along if power > 0 else -along / self._squares
            scaled[self._rows] += self._v * self._cones.repeat(along)
        return roots * scaled

    def root(self, matrix: Array, power: int) -> Array:
        """Return R times a matrix, where RᵀR is this one, or for a power of −1 its inverse."""
        cones = self._cones
        scaled = np.multiply(matrix, self._roots[:, None] ** power, order="C")
        if self._rows.size:
            lengths = np.sqrt(self._squares)
            factors = 1 / (1 + lengths) if power > 0 else -1 / (lengths + self._squares)
            first = self._rows.min()
            part = scaled[first : self._rows.max() + 1]
            along = cones.as_rows(self._v, self._rows - first, len(part)) @ part
            spread = cones.as_rows(self._v * cones.repeat(factors), self._rows - first, len(part))
            part += spread.T @ along
        return scaled
