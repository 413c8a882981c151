"""What a solver on the normal equations gives, and the loop that runs one over many problems.

With G = AᴴA and c = Aᴴb, all that a problem on squares needs is

    Aᴴ(b − A x) = c − G x,    ‖b − A x‖² = ‖b‖² − 2 Re⟨c, x⟩ + ⟨x, G x⟩,

so a step never reads A. Sample weights stand between the factors of each product. Inside, the
columns are scaled to norm 1. G has the square of A's condition number and the second formula
cancels, so an answer may well fail its proof.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._monitor.monitor import Monitor
from lbfw._types import Array, Indices, Matrix, Vector

# A block is given up once its failures outnumber its answers by this many.
_MOST_FAILURES = 8

# From these nanoseconds on, a look at the clock adds nothing to a step.
_LONG_WORK = 1e5


class Runs(NamedTuple):
    lams: Array  # of each answer; NaN if there is none
    steps: Array


@inner
def is_hopeless(failures: int, problems: int) -> bool:
    return failures > _MOST_FAILURES + problems - failures


@compiled
def subtract_rows(out: Vector, matrix: Matrix, rows: Indices, factors: Vector) -> None:
    """Subtract a multiple of each row: four at a time, so that each store serves four products."""
    wide_vectors()
    for i in range(0, rows.size - 3, 4):
        a0 = matrix[rows[i]]
        a1 = matrix[rows[i + 1]]
        a2 = matrix[rows[i + 2]]
        a3 = matrix[rows[i + 3]]
        f0, f1, f2, f3 = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(out.size):
            out[j] -= f0 * a0[j] + f1 * a1[j] + f2 * a2[j] + f3 * a3[j]
    for i in range(rows.size // 4 * 4, rows.size):
        row = matrix[rows[i]]
        factor = factors[i]
        for j in range(out.size):
            out[j] -= factor * row[j]


@struct
class NormalSolver(Struct):
    """Minimises ‖A x − b‖² / 2λ + g(x), or g within a radius, or else the residual."""

    units: Vector  # 1 / ‖column‖
    weights: Vector  # those of an ℓ1 norm, times these
    monitor: Monitor  # only for its clock
    tol: float
    most_steps: int  # these two for one call of `minimise`
    most_work: float  # in estimated nanoseconds

    #: The numbers that follow x in an answer. With linear constraints, the last of them are p.
    extras = 0

    energy: float  # ‖b‖²
    lam: float  # of the last answer
    steps: int  # that it took

    trace: Vector  # the norm of the residual after each step of one problem, if this has room
    traced: int

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        """Take in Aᴴb and ‖b‖², and start from x, which is zero or an answer of this solver."""
        raise NotImplementedError

    @compiled
    def refine(self, x: Vector, v: Vector, residual_square: float) -> None:
        """Go on with the b for which some x has this Aᴴr and this ‖r‖²."""
        raise NotImplementedError

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        """Go on from the present x; return whether it is worth a proof. One of the two is zero."""
        raise NotImplementedError

    @compiled
    def write_x(self, x: Vector) -> None:
        raise NotImplementedError

    @compiled
    def polish(self, x: Vector, v: Vector) -> None:
        """Take out of a closest fit the rounding of G and c, given its true Aᴴr."""
        raise NotImplementedError

    @compiled
    def residual_square(self) -> float:
        raise NotImplementedError

    @compiled
    def is_spent(self, work: float) -> bool:
        """Whether a problem that has had this much work must be given up."""
        return not work <= self.most_work or (work > _LONG_WORK and self.monitor.should_halt())

    @compiled
    def record(self) -> None:
        """Give the present residual to the steps that `trace` still lacks."""
        while self.traced < min(self.steps, self.trace.size):
            self.trace[self.traced] = math.sqrt(larger(self.residual_square(), 0.0))
            self.traced += 1

    def solve_rows(
        self,
        correlations: Array,
        energies: Array,
        lams: Array,
        radii: Array,
        x: Array,
        tol: float,
        most_steps: int = sys.maxsize,
    ) -> Runs:
        """Move a row of x to the answer for each λ and radius, but for a λ that is NaN.

        If there is only one b, each problem starts from the answer to the last.
        """
        self.tol = tol
        self.most_steps = most_steps
        runs = Runs(lams.copy(), np.zeros(lams.size))
        self._solve_rows(correlations, energies, radii, runs.lams, x, runs.steps)
        return runs

    @compiled
    def _solve_rows(
        self,
        correlations: Matrix,
        energies: Vector,
        radii: Vector,
        lams: Vector,
        x: Matrix,
        steps: Vector,
    ) -> None:
        failures = 0
        for j in range(lams.size):
            if math.isnan(lams[j]) or is_hopeless(failures, j) or self.monitor.should_halt():
                lams[j] = math.nan
                continue
            if j < energies.size:
                self.begin(correlations[j], energies[j], x[j])
            is_solved = self.minimise(lams[j], radii[j])
            self.write_x(x[j])
            lams[j] = self.lam if is_solved else math.nan
            steps[j] = self.steps
            failures += not is_solved
