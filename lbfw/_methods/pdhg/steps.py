"""The steps of PDHG, in cycles at whose ends their sizes are balanced.

Within a cycle the plain step T is overrelaxed, and anchored to the cycle's start as in Lu and Yang,
"Restarted Halpern PDHG for linear programming" (2024). At its step number k,

    s ← (1 − β) (s + ω (T s − s)) + β s₀,    β = anchoring / (k + 2).
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.losses.base import LowerBound
from lbfw._kernels.vectors import SINGLE_EPSILON, assign, combine, norm, update
from lbfw._linear.gram import NORM_MARGIN
from lbfw._methods.iteration import DualIteration
from lbfw._methods.pdhg.cycles import Averaging, balanced, end_of_cycle, take_move
from lbfw._methods.pdhg.duals import Duals, Split, average
from lbfw._methods.protocol import Job
from lbfw._monitor.ending import Ending
from lbfw._operators.wiring import Calls
from lbfw._problem.problem import Problem
from lbfw._types import Array, Vector

# The move of y counts for this share, since shorter steps steady y, which sets the gap.
_Y_SHARE = 0.75

# Where it takes a product, a lower bound is found once in this many steps.
_JUDGED_STEPS = 8

# A claimed bound on ‖A‖ is used if it is within this factor of a typical singular value.
_TIGHT_BOUND = 2.5


# Steps use single precision transforms if the tolerance is over this share of all of b.
_NARROW_TOL = 2e-5


def square_norm(problem: Problem) -> float:
    """Return an upper bound on ‖A‖²."""
    properties = problem.A.properties
    if properties.spectrum.orthogonal:
        return properties.spectrum.typical**2
    if properties.norm_bound <= _TIGHT_BOUND * properties.spectrum.typical:
        return properties.norm_bound**2
    return (NORM_MARGIN * properties.norm) ** 2


def products_for(job: Job) -> Calls:
    """Return those to step with: in single precision, if that cannot matter."""
    problem, tolerances, _ = job
    is_coarse = tolerances.gap * problem.scale >= _NARROW_TOL * problem.b_norm
    if problem.loss.is_constraint:
        is_coarse &= tolerances.violation >= SINGLE_EPSILON * problem.b_norm
    return problem.A.narrow if is_coarse else problem.A.fast


@struct
class Pdhg(DualIteration):
    """A run whose caller sets the first step sizes. Without splits, x has g's prox step."""

    duals: Duals
    relaxation: float
    anchoring: float
    steps: int
    cycle_start: int
    cycle_end: int

    # The state s, with `duals`; and the same at the start of the cycle.
    state_x: Vector
    state_residual: Vector
    anchor_x: Vector
    anchor_residual: Vector
    anchor_y: Vector

    # T s, with each split's `image`.
    x: Vector
    residual: Vector
    y: Vector

    # Overrelaxing can take the state's y out of the loss's domain. Then T s's is judged instead.
    judges_state: bool
    judged_y: Vector

    def __init__(
        self, job: Job, x: Array, y: Array, splits: tuple[Split, ...], averaging: Averaging
    ) -> None:
        super().__init__(job)
        problem = job.problem
        A = problem.A
        self.g = problem.g
        blocks = problem.structure.blocks
        self.duals = Duals(A.fast, y, splits, [slice(0, A.n)] if blocks is None else blocks.slices)
        self.relaxation = averaging.relaxation
        self.anchoring = averaging.anchoring
        self.state_x = x
        self.state_residual = problem.residual(x) if x.any() else problem.b.copy()
        self.x = x.copy()
        self.residual = self.state_residual.copy()
        self.y = y.copy()
        self.judges_state = problem.structure.is_euclidean
        self.judged_y = y if self.judges_state else y.copy()
        self.square_norm = square_norm(problem)
        self.anchor_x = np.empty(A.n)
        self.anchor_y = np.empty(A.m)
        self.anchor_residual = np.empty(A.m)
        for split in splits:
            split.anchor = np.empty(split.p.size)
        self._begin_cycle()
        terms = [term.alone.as_operators() for term in problem.model.terms]
        of_terms = sum(term.D.properties.product_cost + term.gram.basis_cost for term in terms)
        passes = problem.model.p_size + A.m + A.n
        self.step_cost = 2 * (A.properties.product_cost + of_terms + passes) + _costs.STEP

    def _begin_cycle(self) -> None:
        self.cycle_start = self.steps
        self.cycle_end = end_of_cycle(self.steps)
        self.anchor_x[:] = self.state_x
        self.anchor_y[:] = self.duals.y
        self.anchor_residual[:] = self.state_residual
        for split in self.duals.splits:
            split.anchor[:] = split.p

    def next_cycle(self, lengthens: bool = True) -> None:
        """Adapt the step sizes to the moves of the cycle that has ended, and begin another.

        Unless it `lengthens` them, the steps of the splits that lead the metric do not grow.
        """
        duals = self.duals
        x_move = take_move(self.anchor_x, self.state_x) * math.sqrt(self.square_norm)
        y_move = take_move(self.anchor_y, duals.y)
        duals.tau = balanced(duals.tau, _Y_SHARE * y_move, x_move)
        for split in duals.splits:
            p_move = take_move(split.anchor, split.p)
            if duals.is_leader(split):
                rho = balanced(split.rho, p_move, norm(split.matvec(self.anchor_x)))
                split.rho = rho if lengthens else min(rho, split.rho)
            else:
                own_move = norm(self.anchor_x[split.first : split.stop])
                split.rho = balanced(split.rho, p_move, own_move * math.sqrt(split.square_norm))
        duals.update_metric(self.square_norm)
        self._begin_cycle()

    @compiled
    def _complete_step(self) -> None:
        """Given x′, step y and each p at the extrapolated 2 x′ − x, and move the state."""
        wide_vectors()
        duals = self.duals
        relaxation = self.relaxation
        share = self.anchoring / (self.steps - self.cycle_start + 2)
        self.steps += 1
        if self.anchoring > 0 and self.steps == self.cycle_end:  # the next anchor is T s itself
            relaxation = 1.0
            share = 0.0
        if len(duals.splits):
            combine(duals.spare, 2.0, self.x, -1.0, self.state_x)
        for split in duals.splits:
            split.ascend(duals.spare)
            average(split.p, split.image, split.anchor, relaxation, share)
        tau = duals.tau
        for i in range(self.y.size):
            self.y[i] = duals.y[i] + tau * (2 * self.residual[i] - self.state_residual[i])
        self.loss.prox_conjugate(self.y, tau)
        average(duals.y, self.y, self.anchor_y, relaxation, share)
        average(self.state_x, self.x, self.anchor_x, relaxation, share)
        average(self.state_residual, self.residual, self.anchor_residual, relaxation, share)

    @compiled
    def _find_residual(self) -> float:
        self.duals.forward(self.x, self.residual)
        return math.sqrt(update(self.residual, -1.0, 1.0, self.loss.b))

    @compiled
    def _bound_of_step(self) -> LowerBound:
        assign(self.judged_y, 1.0, self.y)
        self.duals.adjoint(self.y, self.duals.spare)
        return self.dual_bound(self.x, self.residual, self.y, self.duals.spare)

    @compiled
    def step_with_prox(self, last: int) -> Ending:
        """Step up to number `last`. With no splits, every y is a lower bound, so each is judged."""
        duals = self.duals
        step = 1 / duals.metrics[0].shift
        ending = Ending.RUNNING
        first = self.steps
        bound = LowerBound(0.0, 0.0)
        while ending == Ending.RUNNING and self.steps < last:
            if not self.judges_state and (self.steps - first) % _JUDGED_STEPS == 0:
                bound = self._bound_of_step()
            duals.find_descent()
            combine(duals.spare, 1.0, self.state_x, step, duals.descent)
            penalty = self.g.prox(self.x, duals.spare, step)
            self._find_residual()
            if self.judges_state:
                bound = self.dual_bound(self.x, self.residual, duals.y, duals.descent)
            ending = self.judge(self.x, self.residual, penalty, self.judged_y, bound, False)
            self._complete_step()
        return ending

    @compiled
    def step_with_splits(self, last: int) -> Ending:
        """Step up to number `last`. The iterates give no lower bound."""
        monitor = self.monitor
        while self.steps < last:
            self.duals.find_descent()
            self.duals.precondition()
            combine(self.x, 1.0, self.state_x, 1.0, self.duals.descent)
            residual_norm = self._find_residual()
            self._complete_step()
            halted = monitor.tick(self.x, self.residual, residual_norm, math.inf, False)
            if halted or monitor.nit >= self.until:
                return Ending.PAUSED
        return Ending.RUNNING
