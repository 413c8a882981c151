"""The steps of PDHG, in cycles at whose ends their sizes are balanced.

Within a cycle the plain step T is overrelaxed, and anchored to the cycle's start as in Lu and Yang,
"Restarted Halpern PDHG for linear programming" (2024). At its step number k,

    s ← (1 − β) (s + ω (T s − s)) + β s₀,    β = anchoring / (k + 2).
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.losses.base import LowerBound
from lbfw._kernels.vectors import assign, combine, norm, update
from lbfw._linear.gram import NORM_MARGIN
from lbfw._methods.iteration import DualIteration
from lbfw._methods.pdhg.duals import Block, Duals, average
from lbfw._methods.protocol import Job
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Problem
from lbfw._types import Array, Vector

# The steps of the first cycle, and the growth of their count from the end of one to the next.
_FIRST_CYCLE = 5
_CYCLE_GROWTH = 1.5

# After a cycle, a step size moves this far, on a log scale, toward the ratio of the moves,
_ADAPTATION = 0.7

# by at most this factor.
_MOST_CHANGE = 5.0

# The move of y counts for this share, since shorter steps steady y, which sets the gap.
_Y_SHARE = 0.75

# Where it takes a product, a lower bound is found once in this many steps.
_JUDGED_STEPS = 8

# A claimed bound on ‖A‖ is used if it is within this factor of a typical singular value.
_TIGHT_BOUND = 2.5


class Cycles(NamedTuple):
    relaxation: float  # ω, which may be 2 only with anchoring
    anchoring: float


def square_norm(problem: Problem) -> float:
    """Return an upper bound on ‖A‖²."""
    properties = problem.A.properties
    if properties.spectrum.orthogonal:
        return properties.spectrum.typical**2
    if properties.norm_bound <= _TIGHT_BOUND * properties.spectrum.typical:
        return properties.norm_bound**2
    return (NORM_MARGIN * properties.norm) ** 2


def _take_move(anchor: Array, state: Array) -> float:
    """Replace an anchor by the move from it, and return the length of that."""
    return math.sqrt(update(anchor, -1.0, 1.0, state))


def balanced(size: float, own_move: float, other_move: float) -> float:
    """Return the next size of a variable's step, given its move and that of its counterpart."""
    if not (own_move > 0 and other_move > 0):
        return size
    change = (own_move / other_move / size) ** _ADAPTATION
    return size * min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)


@struct
class Pdhg(DualIteration):
    """A run whose caller sets the first step sizes. Without blocks, x has g's prox step."""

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

    # T s, with each block's `image`.
    x: Vector
    residual: Vector
    y: Vector

    # Overrelaxing can take the state's y out of the loss's domain. Then T s's is judged instead.
    judges_state: bool
    judged_y: Vector

    def __init__(
        self, job: Job, x: Array, y: Array, blocks: tuple[Block, ...], cycles: Cycles
    ) -> None:
        super().__init__(job)
        problem = job.problem
        A = problem.A
        self.g = problem.g
        self.duals = Duals(A.fast, y, blocks, descent=np.empty(A.n), spare=np.empty(A.n))
        self.relaxation = cycles.relaxation
        self.anchoring = cycles.anchoring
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
        for block in blocks:
            block.anchor = np.empty(block.p.size)
        self._begin_cycle(_FIRST_CYCLE)
        terms = problem.model.terms_as_operators()
        of_terms = sum(term.D.properties.product_cost + term.gram.basis_cost for term in terms)
        passes = problem.model.p_size + A.m + A.n
        self.step_cost = 2 * (A.properties.product_cost + of_terms + passes) + _costs.STEP

    def _begin_cycle(self, end: int) -> None:
        self.cycle_start = self.steps
        self.cycle_end = end
        self.anchor_x[:] = self.state_x
        self.anchor_y[:] = self.duals.y
        self.anchor_residual[:] = self.state_residual
        for block in self.duals.blocks:
            block.anchor[:] = block.p

    def next_cycle(self) -> None:
        """Adapt the step sizes to the moves of the cycle that has ended, and begin another."""
        duals = self.duals
        x_move = _take_move(self.anchor_x, self.state_x) * math.sqrt(self.square_norm)
        y_move = _take_move(self.anchor_y, duals.y)
        duals.tau = balanced(duals.tau, _Y_SHARE * y_move, x_move)
        for block in duals.blocks:
            p_move = _take_move(block.anchor, block.p)
            block.rho = balanced(block.rho, p_move, norm(block.matvec(self.anchor_x)))
        duals.update_metric(self.square_norm)
        self._begin_cycle(math.ceil(_CYCLE_GROWTH * self.steps))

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
        if len(duals.blocks):
            combine(duals.spare, 2.0, self.x, -1.0, self.state_x)
        for block in duals.blocks:
            block.ascend(duals.spare)
            average(block.p, block.image, block.anchor, relaxation, share)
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
        """Step up to number `last`. With no blocks, every y is a lower bound, so each is judged."""
        duals = self.duals
        ending = Ending.RUNNING
        first = self.steps
        bound = LowerBound(0.0, 0.0)
        while ending == Ending.RUNNING and self.steps < last:
            if not self.judges_state and (self.steps - first) % _JUDGED_STEPS == 0:
                bound = self._bound_of_step()
            duals.find_descent()
            combine(duals.spare, 1.0, self.state_x, 1 / duals.shift, duals.descent)
            penalty = self.g.prox(self.x, duals.spare, 1 / duals.shift)
            self._find_residual()
            if self.judges_state:
                bound = self.dual_bound(self.x, self.residual, duals.y, duals.descent)
            ending = self.judge(self.x, self.residual, penalty, self.judged_y, bound, False)
            self._complete_step()
        return ending

    @compiled
    def step_with_blocks(self, last: int) -> Ending:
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
