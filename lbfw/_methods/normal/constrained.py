"""The active set in a box, under a few linear constraints low ≤ C x ≤ high.

Each row gets one more entry s, whose bounds are its limits, so that all say D (x, s) = C x − s = 0.
G includes DᵀD, which changes no answer but keeps the atoms independent. With W = R⁻ᵀDᵀ on the
atoms, the range-space method has their minimiser and the multipliers μ from

    (WᵀW + ε) μ = Wᵀu + D rests,    R z = u − W μ,    u = Qᵀb − λ R⁻ᵀw.

That charges ‖D (x, s)‖² / 2ε for missing the constraints, so any start will do. Newton steps on the
last atoms then take away the miss of ε μ. An answer is x, then s, then p = μ / λ.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._functions.regularisers.elastic import Elastic, clip
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import assign, clear, combine, dot, update
from lbfw._methods.active_set.atoms import OF_B, OF_COLUMN, OF_W
from lbfw._methods.active_set.triangle import Triangle
from lbfw._methods.normal.active_set import ROUNDING, project_atom
from lbfw._methods.normal.boxed import BoxedActiveSet, BoxedCholesky
from lbfw._methods.normal.solver import subtract_rows
from lbfw._problem.block import DenseConstraints
from lbfw._types import Array, Matrix, Vector

# ε, beside a WᵀW of at most 1. At a vertex, ε μ is all that keeps an atom in, so it must be well
# over the rounding of z.
_SOFTNESS = 1e-10

# A Newton step leaves about ε / WᵀW of the miss, so this many suffice where a row is weak too.
_NEWTON_STEPS = 2


def with_slacks(normal: Array, units: Array, C: Array) -> tuple[Array, Array]:
    """Return G and the units for x and s. The largest entry in each row of D is 1."""
    scaled = C * units
    largest = np.abs(scaled).max(axis=1)
    slack_units = np.where(largest > 0, largest, 1.0)
    D = np.hstack([scaled / slack_units[:, None], -np.eye(len(C))])
    extended = D.T @ D
    extended[: units.size, : units.size] += normal
    return extended, np.append(units, slack_units)


@struct
class ConstrainedCholesky(BoxedCholesky):
    D: Matrix  # for entries in `units`
    plain_D: Matrix  # for entries in those of g
    W: Matrix  # with a row for each of D
    schur: Triangle  # the factor of WᵀW + ε
    multipliers: Vector

    def __init__(self, g: Elastic, normal: Matrix, units: Vector, capacity: int, rows: int) -> None:
        super().__init__(g, normal, units, capacity)
        self.D = -normal[-rows:]
        self.plain_D = self.D / units
        self.W = np.empty((rows, capacity + 1))
        self.schur = Triangle(rows, vectors=1)
        self.multipliers = np.zeros(rows)

    @compiled
    def factor_rows(self) -> None:
        """Find W and `schur` for the present atoms."""
        k = self.k
        schur = self.schur
        h = schur.coordinates[0]
        for row in range(len(self.D)):
            w = self.W[row, :k]
            for i in range(k):
                w[i] = self.signs[i] * self.D[row, self.entries[i]]
            self.forward_substitute(w)
            for i in range(row):
                h[i] = dot(w, self.W[i])
            schur.k = row
            schur.forward_substitute(h)
            h[row] = math.sqrt(larger(dot(w, w) - dot(h[:row], h), 0.0) + _SOFTNESS)
            for i in range(row + 1):
                schur.r[i, row] = h[i]
        schur.k = len(self.D)

    @compiled
    def step_from(self, x: Vector) -> None:
        """Turn u, in `trial`, into the step from x onto the constraints; and add its μ."""
        u = self.trial[: self.k]
        change = self.schur.coordinates[0]
        for row in range(len(self.D)):
            change[row] = dot(u, self.W[row]) + dot(x, self.plain_D[row])
        self.schur.forward_substitute(change)
        self.schur.back_substitute(change)
        for row in range(len(self.D)):
            update(u, 1.0, -change[row], self.W[row])
            self.multipliers[row] += change[row]
        self.back_substitute(u)

    @compiled
    def solve(self, lam: float) -> None:
        self.factor_rows()
        combine(self.trial[: self.k], 1.0, self.coordinates[OF_B], -lam, self.coordinates[OF_W])
        clear(self.multipliers)
        self.step_from(self.rests)

    @compiled
    def project(self, j: int, sign: float, row: Vector, correlation: float, lam: float) -> float:
        """Take off the correlation what the present μ balances."""
        left = project_atom(self, j, sign, row, correlation, lam)
        k = self.k
        h = self.coordinates[OF_COLUMN]
        for i in range(len(self.D)):
            outside = sign * self.D[i, j] - dot(h[:k], self.W[i])
            self.W[i, k] = outside / h[k]
            left -= self.multipliers[i] * outside
        return left


@struct
class ConstrainedActiveSet(BoxedActiveSet):
    atoms: ConstrainedCholesky

    def __init__(
        self,
        g: Separable,
        ridges: Array | float,
        rows: DenseConstraints,
        normal: Matrix,
        units: Vector,
        most_atoms: int,
    ) -> None:
        """G and the units are those of `with_slacks`."""
        count = len(rows.C)
        parameters = np.zeros((4, units.size))  # weights, ridges and the two bounds
        for each, values in zip(parameters, (g.weights, ridges, *g.bounds), strict=True):
            each[: g.size] = values
        parameters[2:, g.size :] = rows.low, rows.high
        box = Elastic(*parameters)
        self._define(ConstrainedCholesky(box, normal, units, most_atoms + count, count))
        self.extras = 2 * count

    @compiled
    def _find_gradient(self) -> None:
        atoms = self.atoms
        assign(self.gradient, 1.0, self.correlation)
        for row in range(len(atoms.D)):
            update(self.gradient, 1.0, -atoms.multipliers[row], atoms.D[row])
        for i in range(atoms.k):
            atoms.trial[i] = atoms.z[i] * atoms.signs[i]
        subtract_rows(self.gradient, self.normal, atoms.entries[: atoms.k], atoms.trial)

    @compiled
    def _take_step(self) -> None:
        """Take the Newton step for the u in `trial`. An atom that only ε kept in comes to rest."""
        atoms = self.atoms
        g = atoms.g
        atoms.step_from(self.x)
        rounding = ROUNDING * math.sqrt(larger(self.energy, 0.0))
        for i in range(atoms.k):
            j = atoms.entries[i]
            moved = self.x[j] + atoms.signs[i] * atoms.trial[i] * self.units[j]
            is_off = abs(moved - atoms.rests[j]) > rounding * self.units[j]
            self.x[j] = clip(moved, g.lowers[j], g.uppers[j]) if is_off else atoms.rests[j]

    @compiled
    def write_x(self, x: Vector) -> None:
        atoms = self.atoms
        for _ in range(_NEWTON_STEPS):
            clear(atoms.trial[: atoms.k])
            self._take_step()
        self._write(x)

    @compiled
    def _write(self, x: Vector) -> None:
        atoms = self.atoms
        size = self.x.size
        assign(x[:size], 1.0, self.x)
        for row in range(len(atoms.D)):
            slack_unit = self.units[size - len(atoms.D) + row]
            x[size + row] = atoms.multipliers[row] / (slack_unit * (self.lam or 1.0))

    @compiled
    def polish(self, x: Vector, v: Vector) -> None:
        atoms = self.atoms
        self.begin(v, 0.0, x)
        self.lam = 0.0
        self.factor(0.0)
        self.energy = 0.0  # so that no atom comes to rest
        atoms.factor_rows()
        assign(self.gradient, 1.0, self.given)
        size = self.x.size
        for row in range(len(atoms.D)):
            atoms.multipliers[row] = x[size + row] * self.units[size - len(atoms.D) + row]
            update(self.gradient, 1.0, -atoms.multipliers[row], atoms.D[row])
        for i in range(atoms.k):
            atoms.trial[i] = atoms.signs[i] * self.gradient[atoms.entries[i]]
        atoms.forward_substitute(atoms.trial)
        self._take_step()
        self._write(x)

    @compiled
    def residual_square(self) -> float:
        atoms = self.atoms
        rest = atoms.trial[: atoms.k]
        assign(rest, self.lam, atoms.coordinates[OF_W])
        square = atoms.outside_square() - atoms.ridge_square()
        for row in range(len(atoms.D)):
            update(rest, 1.0, atoms.multipliers[row], atoms.W[row])
            square -= (_SOFTNESS * atoms.multipliers[row]) ** 2
        return square + dot(rest, rest)
