"""Second-order cones {(t, q): ‖q‖ ≤ t}, many at once, and Nesterov and Todd's scaling of them.

The notation is Vandenberghe's, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from typing import NamedTuple

import numpy as np

from lbfw._types import Array


class Vector(NamedTuple):
    """A head for each cone, and their tails one after another."""

    head: Array
    tail: Array

    def plus(self, step: float, other: "Vector") -> "Vector":
        return Vector(self.head + step * other.head, self.tail + step * other.tail)


class Cones:
    """Cones whose tails have these sizes, none of them zero."""

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes

    def sums(self, values: Array) -> Array:
        """Add up along the first axis within each tail."""
        return np.add.reduceat(values, self.starts) if self.sizes.size else values

    def spread(self, values: Array) -> Array:
        return values.repeat(self.sizes)

    def depth(self, u: Vector) -> Array:
        """√(t² − ‖q‖²)"""
        length = np.sqrt(self.sums(u.tail**2))
        return np.sqrt((u.head - length) * (u.head + length))

    def product(self, u: Vector, v: Vector) -> Vector:
        """The Jordan product u ∘ v."""
        tail = self.spread(u.head) * v.tail + self.spread(v.head) * u.tail
        return Vector(u.head * v.head + self.sums(u.tail * v.tail), tail)


class Scaling:
    """The W with W z = W⁻¹ s, which is `middle`. W² = η² (2 w wᵀ − diag(1, −1, ..., −1))."""

    def __init__(self, cones: Cones, s: Vector, z: Vector) -> None:
        self._cones, spread = cones, cones.spread
        s_depth, z_depth = cones.depth(s), cones.depth(z)
        s = Vector(s.head / s_depth, s.tail / spread(s_depth))
        z = Vector(z.head / z_depth, z.tail / spread(z_depth))
        gamma = np.sqrt((1 + s.head * z.head + cones.sums(s.tail * z.tail)) / 2)
        self.w = Vector((s.head + z.head) / (2 * gamma), (s.tail - z.tail) / spread(2 * gamma))
        self.eta, self._depth = np.sqrt(s_depth / z_depth), np.sqrt(s_depth * z_depth)
        tail = spread(gamma + z.head) * s.tail + spread(gamma + s.head) * z.tail
        tail *= spread(self._depth / (s.head + z.head + 2 * gamma))
        self.middle = Vector(gamma * self._depth, tail)

    def apply(self, u: Vector, power: int = 1) -> Vector:
        """Return W u, or for a power of −1, W⁻¹ u."""
        w, spread, factor = self.w, self._cones.spread, self.eta**power
        along = power * self._cones.sums(w.tail * u.tail)
        tail = u.tail + spread(power * (u.head + along / (1 + w.head))) * w.tail
        return Vector(factor * (w.head * u.head + along), spread(factor) * tail)

    def divide(self, u: Vector) -> Vector:
        """Return the v with middle ∘ v = u."""
        cones, middle = self._cones, self.middle
        head = (middle.head * u.head - cones.sums(middle.tail * u.tail)) / self._depth**2
        return Vector(head, (u.tail - cones.spread(head) * middle.tail) / cones.spread(middle.head))

    def haste(self, u: Vector) -> float:
        """Return one over the longest step from `middle` along u that stays in the cones."""
        cones, spread = self._cones, self._cones.spread
        head, tail = self.middle.head / self._depth, self.middle.tail / spread(self._depth)
        first = head * u.head - cones.sums(tail * u.tail)
        rest = u.tail - spread((first + u.head) / (head + 1)) * tail
        return float(((np.sqrt(cones.sums(rest**2)) - first) / self._depth).max(initial=0.0))
