"""What a solver on the normal equations gives, and the loop that runs one over many problems.

With G = AᴴA and c = Aᴴb, all that the ℓ1 problem needs is

    Aᴴ(b − A x) = c − G x,    ‖b − A x‖² = ‖b‖² − 2 Re⟨c, x⟩ + ⟨x, G x⟩,

so a step never reads A. Inside, the columns are scaled to norm 1. G has the square of A's condition
number and the second formula cancels, so an answer may well fail its proof.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._types import Array, Matrix, Vector

# A block is given up once its failures outnumber its answers by this many.
_MOST_FAILURES = 8


class Runs(NamedTuple):
    lams: Array  # of each answer; NaN if there is none
    steps: Array


@struct
class NormalSolver(Struct):
    """Minimises ‖A x − b‖² / 2λ + Σ w |x|, or that sum within a radius, or else the residual."""

    units: Vector  # 1 / ‖column‖
    weights: Vector  # w times those
    tol: float
    most_steps: int  # these two for one call of `minimise`
    most_work: float  # in estimated nanoseconds

    energy: float  # ‖b‖²
    lam: float  # of the last answer
    steps: int  # that it took

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        """Take in Aᴴb and ‖b‖², and start from x, which is zero or an answer of this solver."""
        raise NotImplementedError

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        """Go on from the present x; return whether it is worth a proof. One of the two is zero."""
        raise NotImplementedError

    @compiled
    def write_x(self, x: Vector) -> None:
        raise NotImplementedError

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
            if math.isnan(lams[j]) or failures > _MOST_FAILURES + j - failures:
                lams[j] = math.nan
                continue
            if j < energies.size:
                self.begin(correlations[j], energies[j], x[j])
            is_solved = self.minimise(lams[j], radii[j])
            self.write_x(x[j])
            lams[j] = self.lam if is_solved else math.nan
            steps[j] = self.steps
            failures += not is_solved
