"""The Newton system of a sparse K, as a saddle point system with two diagonals.

Each ball's v becomes one more column of K, whose unknown is −vᵀΔu. A row with one entry is
eliminated first, which adds to the diagonal of x.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._linear.saddle import Eliminated, Pivoted, Solve
from lbfw._linear.triplets import Triplets
from lbfw._methods.interior.newton import Curvature, System
from lbfw._methods.interior.program import MOST_NUMBERS, Program
from lbfw._problem.rows import powers_of_two
from lbfw._types import Array, Indices, Vector

# With up to this many diagonals on either side of the main one, pivoting costs little.
_NARROW = 12


@struct
class _Singles(Struct):
    """The rows with one entry, and the way between the whole system and that of the others."""

    rows: Indices
    columns: Indices
    values: Vector
    others: Indices
    x_units: Vector
    row_factors: Vector  # one over the rows' units
    inverse_c: Vector  # these two are of the last factorisation
    unit: float

    def __init__(self, entries: Triplets, others: Array, x_units: Array, row_units: Array) -> None:
        self.rows = entries.rows.astype(np.uint64)
        self.columns = entries.columns.astype(np.uint64)
        self.values = entries.values
        self.others = others.astype(np.uint64)
        self.x_units = x_units
        self.row_factors = 1 / row_units
        self.inverse_c = np.empty(entries.values.size)

    @compiled
    def eliminate(self, a: Vector, c: Vector, unit: float) -> None:
        """Add to the diagonal of x, where both diagonals are in this unit."""
        self.unit = unit
        for k in range(self.rows.size):
            self.inverse_c[k] = 1 / c[self.rows[k]]
            a[self.columns[k]] += self.values[k] * self.values[k] * self.inverse_c[k]

    @compiled
    def condense(self, f: Vector, r: Vector, e: Vector, of_others: Vector) -> None:
        """Write the right-hand sides that are left."""
        for j in range(f.size):
            e[j] = self.unit * self.x_units[j] * f[j]
        for k in range(self.rows.size):
            i = self.rows[k]
            e[self.columns[k]] += self.values[k] * self.inverse_c[k] * r[i] * self.row_factors[i]
        for k in range(self.others.size):
            of_others[k] = r[self.others[k]] * self.row_factors[self.others[k]]

    @compiled
    def expand(self, r: Vector, dx: Vector, of_others: Vector, du: Vector) -> None:
        """Write all of Δu, given the solution of what was left."""
        inverse_unit = 1 / self.unit
        for k in range(self.rows.size):
            i = self.rows[k]
            miss = self.values[k] * dx[self.columns[k]] - r[i] * self.row_factors[i]
            du[i] = miss * self.inverse_c[k] * self.row_factors[i] * inverse_unit
        for k in range(self.others.size):
            du[self.others[k]] = of_others[k] * self.row_factors[self.others[k]] * inverse_unit


class Sparse(System):
    """Inside, x and the rows are divided by their sizes. Unless K makes a narrow band, it pivots
    only once it must.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        matrix = program.matrix
        self._x_units = powers_of_two(program.x_sizes)
        self._row_units = powers_of_two(program.row_sizes)
        rows = np.append(matrix.rows, matrix.shape[0] + np.arange(program.own.size))
        columns = np.append(matrix.columns, program.own)
        values = np.append(matrix.values, np.ones(program.own.size))
        values *= self._x_units[columns] / self._row_units[rows]

        is_single = np.bincount(rows, minlength=program.row_sizes.size) == 1
        is_single[program.in_balls] = False
        of_single = is_single[rows]
        shape = is_single.size, program.entries.size
        singles = Triplets(rows[of_single], columns[of_single], values[of_single], shape)
        self._others = np.flatnonzero(~is_single)
        self._singles = _Singles(singles, self._others, self._x_units, self._row_units)
        self._values = values[~of_single]

        n = program.entries.size
        balls = np.arange(program.cones.sizes.size)
        places = np.cumsum(~is_single) - 1
        pattern = Triplets(
            rows=places[np.append(rows[~of_single], program.in_balls)],
            columns=np.append(columns[~of_single], n + program.cones.repeat(balls)),
            values=self._values,  # and each v, which changes
            shape=(self._others.size, n + balls.size),
        )
        self._band = band = Pivoted.of(pattern)
        self._saddle = band if band and band.width <= _NARROW else Eliminated(pattern)
        is_affordable = self._saddle is band or self._saddle.numbers <= MOST_NUMBERS
        self.cost = self._saddle.cost if is_affordable else math.inf

    def stabilise(self) -> bool:
        band = self._band
        if band is None or band is self._saddle or band.numbers > MOST_NUMBERS:
            return False
        self._saddle = band
        self.cost = band.cost
        return True

    def factorised(self, curvature: Curvature) -> Solve | None:
        program = self.program
        n = program.entries.size
        c = curvature.diagonal / self._row_units**2
        unit = math.exp(np.log(c[program.of_loss]).mean())
        c /= unit
        a = np.ones(n + program.cones.sizes.size)
        a[:n] = unit * curvature.damping * self._x_units**2
        singles = self._singles
        singles.eliminate(a, c, unit)
        v = curvature.v / self._row_units[program.in_balls] / math.sqrt(unit)
        solve_others = self._saddle.factorised(np.append(self._values, v), a, c[self._others])
        if solve_others is None:
            return None

        def solve(f: Array, r: Array) -> tuple[Array, Array]:
            e = np.zeros(a.size)
            of_others = np.empty(self._others.size)
            singles.condense(f, r, e, of_others)
            dx, of_others = solve_others(e, of_others)
            du = np.empty(r.size)
            singles.expand(r, dx, of_others, du)
            return self._x_units * dx[:n], du

        return solve
