"""Any smooth loss, by a series of problems on squares that all have one G.

Böhning and Lindsay, "Monotonicity of quadratic-approximation algorithms" (1988). At an x where the
loss has the slope y, the next x′ minimises

    L ‖A (x′ − x)‖² / 2 − ⟨y, A (x′ − x)⟩ + g(x′),

in the norm of the sample weights. A plugin gives no bound L on its curvature, and the largest would
make short steps among outliers. So L comes from `spectral`.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import EPSILON, assign, clear, dot, update
from lbfw._methods.normal.solver import NormalSolver, Runs, is_hopeless
from lbfw._methods.normal.spectral import SpectralSteps
from lbfw._problem.block import PluginProblems
from lbfw._types import Array, Matrix, Vector

# The gap aimed at, and that of each problem on squares, as shares of the tolerance.
_GAP_SHARE = 0.5
_INNER_SHARE = 0.5

# The gap is found only once the squares have foreseen y to this many times the tolerance.
_NEAR = 5.0

# A change in A x under this share of b is rounding.
_ROUNDING = 4 * EPSILON


class _ResidualMove(NamedTuple):
    """Of the residual, from x to the trial."""

    square: float
    bend: float  # its product with the change in y
    surprise: float  # the square of the part of that change which the squares did not foresee


@struct
class Majoriser(Struct):
    problems: PluginProblems
    g: Regulariser
    least_penalty: float
    solver: NormalSolver
    forward: Call
    adjoint: Call
    most_rounds: int
    rounds: int  # that the last problem took
    tol: float
    lengths: SpectralSteps
    v: Vector
    scaled_v: Vector

    # At x, and at the trial for the next.
    trial: Vector
    residual: Vector
    trial_residual: Vector
    y: Vector
    trial_y: Vector

    def __init__(self, problems: PluginProblems, g: Regulariser, solver: NormalSolver) -> None:
        A = problems.model.A
        self.problems = problems
        self.g = g
        self.least_penalty = g.least_value
        self.solver = solver
        self.forward, self.adjoint = A.forward, A.adjoint
        self.most_rounds = int(solver.most_work / (_costs.STEP + 2 * A.properties.product_cost))
        self.lengths = SpectralSteps()
        self.v, self.scaled_v, self.trial = np.empty((3, A.n))
        self.residual, self.trial_residual, self.y, self.trial_y = np.empty((4, A.m))

    @compiled
    def _cost(self, x: Vector, residual: Vector, y: Vector) -> float:
        """Fill in the residual and the slope at x. Outside its domain, the cost is infinite."""
        loss = self.problems.loss
        self.forward(x, residual)
        update(residual, -1.0, 1.0, loss.b)
        return math.inf if loss.violation(residual) > 0 else loss.linearise(y, residual)

    @compiled
    def _is_proven(self, x: Vector, cost: float, penalty: float) -> bool:
        """A pull on free entries counts as too long a v."""
        g = self.g
        dual_norm = g.relaxed_dual_norm(self.v, 1.0)
        bound = g.lower_bound(self.problems.loss, x, self.y, self.v, dual_norm, 1.0)
        allowed = _GAP_SHARE * self.tol * (penalty - self.least_penalty)
        return abs(cost + penalty - bound.value) < allowed

    @compiled
    def _find_trial(self, x: Vector) -> bool:
        step = 1 / self.lengths.curvature
        assign(self.scaled_v, step, self.v)
        self.solver.refine(x, self.scaled_v, step * step * dot(self.y, self.y))
        is_solved = self.solver.minimise(step, 0.0)
        self.solver.write_x(self.trial)
        return is_solved

    @compiled
    def _start(self, x: Vector, curvature: float) -> float:
        """Give x the least penalty, and return its cost. If that is infinite, y is of squares."""
        clear(self.v)
        self.g.prox(x, self.v, 1.0)
        self.solver.begin(self.v, 0.0, x)
        self.lengths.restart(curvature)
        cost = self._cost(x, self.residual, self.y)
        if cost == math.inf:
            for i in range(self.y.size):
                self.y[i] = curvature * self.problems.weights[i] * self.residual[i]
        self.adjoint(self.y, self.v)
        return cost

    @compiled
    def _measure_move(self) -> _ResidualMove:
        wide_vectors()
        weights = self.problems.weights
        assumed = self.lengths.curvature
        square = bend = surprise = 0.0
        for i in range(weights.size):
            move = self.trial_residual[i] - self.residual[i]
            change = self.trial_y[i] - self.y[i]
            square += weights[i] * move * move
            bend += move * change
            surprise += (change - assumed * weights[i] * move) ** 2
        return _ResidualMove(square, bend, surprise)

    @compiled
    def _minimise(self, x: Vector, curvature: float) -> bool:
        """Find the x of the selected problem; return whether it is worth a proof."""
        b = self.problems.loss.b
        rounding_square = _ROUNDING * _ROUNDING * dot(b, b)
        cost = self._start(x, curvature)
        penalty = self.least_penalty
        self.rounds = 0
        while self.rounds < self.most_rounds and self._find_trial(x):
            if self.solver.monitor.should_halt():
                break
            self.rounds += 1
            trial_cost = self._cost(self.trial, self.trial_residual, self.trial_y)
            trial_penalty = self.g.value(self.trial)
            move = self._measure_move()
            if move.square <= rounding_square:
                assign(x, 1.0, self.trial)
                return True
            if cost < math.inf:
                met = move.bend / move.square if trial_cost < math.inf else math.inf
                if not self.lengths.accepts(trial_cost - cost + trial_penalty - penalty, met):
                    continue
            elif not trial_cost < math.inf:
                return False
            cost = trial_cost
            penalty = trial_penalty
            assign(x, 1.0, self.trial)
            assign(self.residual, 1.0, self.trial_residual)
            assign(self.y, 1.0, self.trial_y)
            self.adjoint(self.y, self.v)
            is_near = move.surprise <= (_NEAR * self.tol) ** 2 * dot(self.y, self.y)
            if is_near and self._is_proven(x, cost, penalty):
                return True
        return False

    def solve_rows(self, x: Array, tol: float, most_steps: int) -> Runs:
        """Fill in a row of x for each problem. A step is one problem on squares."""
        self.tol = tol
        self.most_rounds = min(self.most_rounds, most_steps)
        self.solver.tol = _INNER_SHARE * tol
        self.solver.most_steps = most_steps
        runs = Runs(self.problems.lams.copy(), np.zeros(len(x)))
        self._solve_rows(runs.lams, x, runs.steps)
        return runs

    @compiled
    def _solve_rows(self, lams: Vector, x: Matrix, steps: Vector) -> None:
        failures = 0
        for j in range(lams.size):
            if math.isnan(lams[j]) or is_hopeless(failures, j):
                lams[j] = math.nan
                continue
            self.problems.select(j)
            if not self._minimise(x[j], self.problems.curvature / lams[j]):
                lams[j] = math.nan
                failures += 1
            steps[j] = self.rounds
