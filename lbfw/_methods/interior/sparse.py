"""The Newton system of a sparse K, as a saddle point system with two diagonals.

Each ball's v becomes one more column of K, whose unknown is −vᵀΔu. A row with one entry is
eliminated first, which adds to the diagonal of x.
"""

import math

import numpy as np

from lbfw._linear.saddle import Eliminated, Pivoted, Solve
from lbfw._linear.triplets import Triplets
from lbfw._methods.interior.newton import Curvature, System
from lbfw._methods.interior.program import MOST_NUMBERS, Program
from lbfw._problem.rows import powers_of_two
from lbfw._types import Array

# With up to this many diagonals on either side of the main one, pivoting costs little.
_NARROW = 12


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
        self._singles = rows[of_single], columns[of_single], values[of_single]
        self._others = np.flatnonzero(~is_single)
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
        singles, columns, values = self._singles
        c = curvature.diagonal / self._row_units**2
        unit = math.exp(np.log(c[program.of_loss]).mean())
        c /= unit
        c_of_singles = c[singles]
        shares = values / c_of_singles
        a = np.ones(n + program.cones.sizes.size)
        a[:n] = unit * curvature.damping * self._x_units**2
        a += np.bincount(columns, shares * values, a.size)
        v = curvature.v / self._row_units[program.in_balls] / math.sqrt(unit)
        solve_others = self._saddle.factorised(np.append(self._values, v), a, c[self._others])
        if solve_others is None:
            return None

        def solve(f: Array, r: Array) -> tuple[Array, Array]:
            r = r / self._row_units
            of_singles = r[singles]
            e = np.zeros(a.size)
            e[:n] = unit * self._x_units * f + np.bincount(columns, shares * of_singles, n)
            du = np.empty(r.size)
            dx, du[self._others] = solve_others(e, r[self._others])
            du[singles] = shares * dx[columns] - of_singles / c_of_singles
            return self._x_units * dx[:n], du / (unit * self._row_units)

        return solve
