"""The constraints on u. Each has slacks s and multipliers z, whose products tend to zero.

A constraint pushes on its rows with a *force*, which K x must balance. To first order, a change of
u changes that by a *shift* plus G Δu, where G is the barrier's curvature.
"""

import math
from typing import Protocol

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._kernels.vectors import norm, update
from lbfw._methods.interior.cones import Cones, ConeVector, Scaling
from lbfw._types import Array, Indices, Vector


class Barrier(Protocol):
    """A step calls these in turn, and `aim` and `follow` twice: to predict, and to correct."""

    count: int

    def linearise(self, forces: Vector, diagonal: Vector) -> None:
        """Add the force and the diagonal of G, and forget Δs and Δz."""

    def aim(self, shifts: Vector, mu: float) -> None:
        """Aim at products of `mu`, allowing for that of any Δs and Δz; add the shift."""

    def follow(self, du: Vector) -> float:
        """Find Δs and Δz; return one over the longest step that keeps s and z inside."""

    def complementarity(self, length: float) -> float:
        """Return ⟨s, z⟩ after a step of this length."""

    def move(self, length: float) -> None: ...


@struct
class Limits(Struct):
    """least ≤ u ≤ most, with a slack for each finite end."""

    count: int
    rows: Indices
    signs: Vector  # of the force
    s: Vector
    z: Vector
    ds: Vector
    dz: Vector

    def __init__(self, least: Array, most: Array, u: Array, mu: float, leeway: Array) -> None:
        """Begin where each s z is `mu`. For that, move any u at a limit by its `leeway`."""
        ends = np.append(-least, most)
        finite = np.flatnonzero(ends < math.inf)
        rows = finite % u.size
        self.count = finite.size
        self.rows = rows.astype(np.uint64)
        self.signs = np.where(finite < u.size, -1.0, 1.0)
        is_at_limit = ends[finite] == 0
        moves = np.minimum(leeway, (most - least) / 2)[rows]
        u[rows[is_at_limit]] = -(self.signs * moves)[is_at_limit]
        self.s = ends[finite] - self.signs * u[rows]
        self.z = mu / self.s
        self.ds, self.dz = np.zeros((2, self.count))

    @compiled
    def linearise(self, forces: Vector, diagonal: Vector) -> None:
        for k in range(self.count):
            forces[self.rows[k]] += self.signs[k] * self.z[k]
            diagonal[self.rows[k]] += self.z[k] / self.s[k]
            self.ds[k] = self.dz[k] = 0.0

    @compiled
    def aim(self, shifts: Vector, mu: float) -> None:
        for k in range(self.count):
            self.dz[k] = (mu - self.ds[k] * self.dz[k]) / self.s[k] - self.z[k]
            shifts[self.rows[k]] += self.signs[k] * self.dz[k]

    @compiled
    def follow(self, du: Vector) -> float:
        inverse_step = 0.0
        for k in range(self.count):
            self.ds[k] = -self.signs[k] * du[self.rows[k]]
            fall = -self.ds[k] / self.s[k]
            self.dz[k] += fall * self.z[k]
            inverse_step = larger(inverse_step, larger(fall, -self.dz[k] / self.z[k]))
        return inverse_step

    @compiled
    def complementarity(self, length: float) -> float:
        total = 0.0
        for k in range(self.count):
            total += (self.s[k] + length * self.ds[k]) * (self.z[k] + length * self.dz[k])
        return total

    @compiled
    def move(self, length: float) -> None:
        update(self.s, 1.0, length, self.ds)
        update(self.z, 1.0, length, self.dz)


class Balls:
    """‖u_g‖ ≤ radius on runs of some `rows`, with z = (radius, −u) and s = (a bound on it, force).

    On each run G = η² I + v vᵀ. The notation is that of `cones`.
    """

    # What multiplies u in the tails.
    _scales: Array | float = 1.0

    # W⁻¹ Δs and W Δz.
    _scaled: tuple[ConeVector, ConeVector] | None = None

    def __init__(self, rows: Array, cones: Cones, radii: Array, mu: float) -> None:
        self._rows = rows
        self._cones = cones
        radii = radii[rows[cones.starts]]
        self._ds = self._s = ConeVector(mu / radii, np.zeros(rows.size))
        self._dz = self._z = ConeVector(radii, np.zeros(rows.size))
        self.count = radii.size
        self.v = np.zeros(rows.size)

    def linearise(self, forces: Vector, diagonal: Vector) -> None:
        self._scaling = scaling = Scaling(self._cones, self._s, self._z)
        self._scaled = None
        eta = self._cones.repeat(scaling.eta) * self._scales
        forces[self._rows] += self._scales * self._s.tail
        diagonal[self._rows] += eta**2
        self.v = math.sqrt(2) * eta * scaling.w.tail

    def aim(self, shifts: Vector, mu: float) -> None:
        """Find the h for which Δs + W² Δz = h. A predictor's `mu` is zero."""
        scaling = self._scaling
        self._h = ConeVector(-self._s.head, -self._s.tail)
        if self._scaled is not None:
            product = self._cones.product(*self._scaled)
            target = scaling.divide(ConeVector(mu - product.head, -product.tail))
            self._h = self._h.plus(1.0, scaling.apply(target))
        shifts[self._rows] += self._scales * self._shift()

    def _shift(self) -> Array:
        return self._h.tail

    def _change_of_radii(self, along: Array) -> Array:
        return np.zeros(along.size)

    def follow(self, du: Vector) -> float:
        scaling = self._scaling
        w = scaling.w
        moved = self._scales * du[self._rows]
        along = self._cones.sums(w.tail * moved)
        self._dz = ConeVector(self._change_of_radii(along), -moved)
        along = 2 * (along - w.head * self._dz.head)
        square = scaling.eta**2
        head = square * (along * w.head + self._dz.head)
        tail = self._cones.repeat(square) * (self._cones.repeat(along) * w.tail + moved)
        self._ds = self._h.plus(1.0, ConeVector(head, tail))
        self._scaled = scaling.apply(self._ds, -1), scaling.apply(self._dz)
        return max(map(scaling.inverse_step, self._scaled))

    def complementarity(self, length: float) -> float:
        return self._s.plus(length, self._ds).dot(self._z.plus(length, self._dz))

    def move(self, length: float) -> None:
        self._s = self._s.plus(length, self._ds)
        self._z = self._z.plus(length, self._dz)


class NoiseNorm(Balls):
    """The cost σ √(Σ curvatures u²) on the first rows: one ball, whose radius is free and costs σ.

    That makes its G = η² diag(curvatures) − e eᵀ. It counts once for each row, or else the path
    would hug its boundary.
    """

    def __init__(self, curvatures: Array, sigma: float, u: Array, mu: float) -> None:
        self.count = curvatures.size
        self._rows = np.arange(self.count)
        self._cones = Cones(np.array([self.count]))
        self._scales = np.sqrt(curvatures)
        tail = -self._scales * u[self._rows]
        radius = self.count * mu / sigma + 2 * norm(tail)
        self._ds = self._s = ConeVector(np.array([sigma]), 0 * tail)
        self._dz = self._z = ConeVector(np.array([radius]), tail)
        self.e = np.zeros(u.size)

    def linearise(self, forces: Vector, diagonal: Vector) -> None:
        super().linearise(forces, diagonal)
        self._divisor = 2 * self._scaling.w.head**2 - 1
        self.e[self._rows] = self.v / np.sqrt(self._divisor)

    def aim(self, shifts: Vector, mu: float) -> None:
        super().aim(shifts, self.count * mu)

    def _shift(self) -> Array:
        w = self._scaling.w
        return self._h.tail - 2 * w.head * self._h.head / self._divisor * w.tail

    def _change_of_radii(self, along: Array) -> Array:
        scaling = self._scaling
        return (self._h.head / scaling.eta**2 + 2 * scaling.w.head * along) / self._divisor
