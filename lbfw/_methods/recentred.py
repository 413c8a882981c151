"""Recentred linearized Bregman iteration: the method for any operator, penalty and fit.

The paper's limit minimises J(x) + ‖x‖² / 2δ, which is the answer only for a large enough δ.
Centring the quadratic on a point x_c, and moving x_c to x whenever the ascent has done enough,
is the proximal point method (Rockafellar 1976). Its limit solves the problem itself for every δ:

    x = δ shrink(x_c / δ + Aᴴy),    y ← the top of the dual function along an L-BFGS direction.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import loop
from lbfw._kernels.vectors import assign, combine, dot
from lbfw._methods.ascent import KICK, Ascent, climb, remember
from lbfw._methods.dual_search import polish_dual
from lbfw._methods.iteration import Bearings, Goal, Iteration, iterate, judge
from lbfw._methods.runs import GOING, INFEASIBLE, STALLED, Job, Run
from lbfw._penalties.norm import step_and_shrink
from lbfw._problem.fit import lam_at
from lbfw._problem.problem import Point, Problem
from lbfw._problem.task import Task
from lbfw._types import Array

# δ over the typical move. Changing δ during a run unsettles blurs.
_DELTA = 16.0

# Aᴴb understates that move the more, the more uneven A's spectrum is, up to this factor.
_MOST_UNEVEN = 4.0

# The centre moves once the gradient is this share of ‖A‖ ‖x − x_c‖: solving further is wasted.
_ENOUGH = 0.1

# L-BFGS pairs.
_MEMORY = 6

_STATE = np.dtype(
    [(name, "f8") for name in ("delta", "scale", "singular", "least_penalty")] + [("pairs", "i8")]
)


@loop
def _iterate(
    task: Task,
    space: Ascent,
    state: Any,
    residual: Array,
    best: tuple[Array, Array, Any],
    goal: Goal,
    watch: Any,
) -> int:
    x, y, v, norm = space.x, space.y, space.v, task.norm
    call(task.adjoint, y, v)  # updates drift, so each run starts from the true product
    step, delta = 0.0, state.delta
    while True:
        moved, penalty = step_and_shrink(norm, x, v, step, space.u, space.centre, 1.0, delta, 0.0)
        call(task.forward, x, space.gradient)
        misfit = math.sqrt(combine(residual, 1.0, task.b, -1.0, space.gradient))
        y_norm = math.sqrt(dot(y, y))
        steepness = math.sqrt(combine(space.gradient, 1.0, residual, -lam_at(task.fit, y_norm), y))
        if step > 0:
            state.pairs, ratio = remember(space, state.pairs, step)
            state.scale = ratio or state.scale
            measures = delta * penalty, misfit, y_norm, step > KICK
            ended = judge(
                task, (x, y, v, residual), *measures, best, state.least_penalty, goal, watch
            )
            if ended != GOING:
                return ended
            if steepness <= _ENOUGH * state.singular * delta * math.sqrt(moved):
                assign(space.centre, 1 / delta, x)
                step = 0.0
                continue

        step = climb(space, task.adjoint, norm, task.fit, delta, state.pairs, state.scale)
        if step == math.inf:
            return INFEASIBLE
        if not step > 0:
            if state.pairs == 0:
                return STALLED
            state.pairs, step = 0, 0.0


class Recentred(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, start: Point) -> None:
        super().__init__()
        survey, self._task = problem.survey, problem.task
        x, y, move, least_penalty = Bearings.of(problem, start)
        singular, delta = survey.spectrum.typical, _DELTA * move
        delta *= min(survey.spectrum.unevenness, _MOST_UNEVEN)
        self.best, self.step_cost = (
            Point(x, y),
            2.2 * survey.product_cost + 3 * survey.n + 5 * survey.m + 500,
        )
        self._space, self._residual = (
            Ascent.allocate(survey.m, survey.n, _MEMORY),
            np.empty(survey.m),
        )
        self._space.y[:], self._space.centre[:] = y, x / delta
        state = delta, 1 / (delta * singular**2), singular, least_penalty, 0
        self._state: Any = np.array(state, _STATE)[()]

    def advance(self, goal: Goal, watch: Any) -> int:
        best = self.best.x, self.best.y, self.record
        return _iterate(self._task, self._space, self._state, self._residual, best, goal, watch)


def recentred(job: Job, start: Point) -> Run:
    """Solve any problem whose penalty has a shrink."""
    polish = polish_dual if job.problem.model.separable else None
    return iterate(job, Recentred(job.problem, start), polish)
