"""The constraints on u. Each has slacks s and multipliers z, whose products tend to zero.

A constraint pushes on its rows with a *force*, which K x must balance. To first order, a change of
u changes that by a *shift* plus G Δu, where G is the barrier's curvature.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._kernels.vectors import dot, norm
from lbfw._methods.interior.cones import Cones, ConeVector, Scaling
from lbfw._types import Array


class Change(NamedTuple):
    """Of one constraint's s and z."""

    s: Any
    z: Any
    inverse_step: float  # one over the longest step that keeps both inside
    scaled: tuple[ConeVector, ...] = ()  # for balls, W⁻¹ Δs and W Δz


class Limits:
    """least ≤ u ≤ most, with a slack for each finite end.

    It begins where each s z is `mu`. For that it moves any u whose limit is zero by its `leeway`.
    """

    def __init__(self, least: Array, most: Array, u: Array, mu: float, leeway: Array) -> None:
        ends = np.append(-least, most)
        finite = np.flatnonzero(ends < math.inf)
        self._size = u.size
        self._rows = finite % u.size
        self._signs = np.where(finite < u.size, -1.0, 1.0)  # of the force
        is_at_limit = ends[finite] == 0
        rows = self._rows[is_at_limit]
        width = (most - least)[rows]
        u[rows] = -self._signs[is_at_limit] * np.minimum(leeway[rows], width / 2)
        self._s = ends[finite] - self._signs * u[self._rows]
        self._z = mu / self._s
        self.count = finite.size

    def _on_rows(self, values: Array) -> Array:
        return np.bincount(self._rows, values, self._size)

    def linearise(self, forces: Array, diagonal: Array) -> None:
        """Add the force, and the diagonal of G."""
        self._ratios = self._z / self._s
        forces += self._on_rows(self._signs * self._z)
        diagonal += self._on_rows(self._ratios)

    def aim(self, shifts: Array, mu: float, predictor: Change | None) -> None:
        """Aim at products of `mu`, allowing for the predictor's second order; add the shift."""
        self._dz = -self._z
        if predictor is not None:
            self._dz += (mu - predictor.s * predictor.z) / self._s
        shifts += self._on_rows(self._signs * self._dz)

    def change(self, du: Array) -> Change:
        fall = self._signs * du[self._rows]
        dz = self._dz + self._ratios * fall
        return Change(-fall, dz, max((fall / self._s).max(), -(dz / self._z).min()))

    def complementarity(self) -> float:
        return dot(self._s, self._z)

    def predicted(self, length: float, change: Change) -> float:
        """Return the complementarity after a step."""
        return dot(self._s + length * change.s, self._z + length * change.z)

    def move(self, length: float, change: Change) -> None:
        self._s = self._s + length * change.s
        self._z = self._z + length * change.z


class Balls:
    """‖u_g‖ ≤ radius on runs of some `rows`, with z = (radius, −u) and s = (a bound on it, force).

    On each run G = η² I + v vᵀ. The notation is that of `cones`.
    """

    # What multiplies u in the tails.
    _scales: Array | float = 1.0

    def __init__(self, rows: Array, cones: Cones, radii: Array, mu: float) -> None:
        self._rows = rows
        self._cones = cones
        radii = radii[rows[cones.starts]]
        self._s = ConeVector(mu / radii, np.zeros(rows.size))
        self._z = ConeVector(radii, np.zeros(rows.size))
        self.count = radii.size
        self.v = np.zeros(rows.size)

    def linearise(self, forces: Array, diagonal: Array) -> None:
        self._scaling = scaling = Scaling(self._cones, self._s, self._z)
        eta = self._cones.repeat(scaling.eta) * self._scales
        forces[self._rows] += self._scales * self._s.tail
        diagonal[self._rows] += eta**2
        self.v = math.sqrt(2) * eta * scaling.w.tail

    def aim(self, shifts: Array, mu: float, predictor: Change | None) -> None:
        """Find the h for which Δs + W² Δz = h."""
        scaling = self._scaling
        self._h = ConeVector(-self._s.head, -self._s.tail)
        if predictor is not None:
            product = self._cones.product(*predictor.scaled)
            target = scaling.divide(ConeVector(mu - product.head, -product.tail))
            self._h = self._h.plus(1.0, scaling.apply(target))
        shifts[self._rows] += self._scales * self._shift()

    def _shift(self) -> Array:
        return self._h.tail

    def _change_of_radii(self, along: Array) -> Array:
        return np.zeros(self.count)

    def change(self, du: Array) -> Change:
        scaling = self._scaling
        w = scaling.w
        moved = self._scales * du[self._rows]
        along = self._cones.sums(w.tail * moved)
        dz = ConeVector(self._change_of_radii(along), -moved)
        along = 2 * (along - w.head * dz.head)
        square = scaling.eta**2
        head = self._h.head + square * (along * w.head + dz.head)
        tail = self._cones.repeat(square) * (self._cones.repeat(along) * w.tail + moved)
        ds = ConeVector(head, self._h.tail + tail)
        scaled = scaling.apply(ds, -1), scaling.apply(dz)
        return Change(ds, dz, max(map(scaling.inverse_step, scaled)), scaled)

    def complementarity(self) -> float:
        return self._s.dot(self._z)

    def predicted(self, length: float, change: Change) -> float:
        return self._s.plus(length, change.s).dot(self._z.plus(length, change.z))

    def move(self, length: float, change: Change) -> None:
        self._s = self._s.plus(length, change.s)
        self._z = self._z.plus(length, change.z)


class NoiseNorm(Balls):
    """The cost σ √(Σ curvatures u²) on the first rows: one ball, whose radius is free and costs σ.

    That makes its G = η² diag(curvatures) − e eᵀ. It counts once for each row, or else the path
    would hug its boundary.
    """

    def __init__(self, curvatures: Array, sigma: float, u: Array, mu: float) -> None:
        self._rows = np.arange(curvatures.size)
        self._cones = Cones(np.array([curvatures.size]))
        self._scales = np.sqrt(curvatures)
        tail = -self._scales * u[self._rows]
        self._s = ConeVector(np.array([sigma]), 0 * tail)
        self.count = curvatures.size
        self._z = ConeVector(np.array([self.count * mu / sigma + 2 * norm(tail)]), tail)
        self.e = np.zeros(u.size)

    def linearise(self, forces: Array, diagonal: Array) -> None:
        super().linearise(forces, diagonal)
        self._divisor = 2 * self._scaling.w.head**2 - 1
        self.e[self._rows] = self.v / np.sqrt(self._divisor)

    def aim(self, shifts: Array, mu: float, predictor: Change | None) -> None:
        super().aim(shifts, self.count * mu, predictor)

    def _shift(self) -> Array:
        w = self._scaling.w
        return self._h.tail - 2 * w.head * self._h.head / self._divisor * w.tail

    def _change_of_radii(self, along: Array) -> Array:
        scaling = self._scaling
        return (self._h.head / scaling.eta**2 + 2 * scaling.w.head * along) / self._divisor
