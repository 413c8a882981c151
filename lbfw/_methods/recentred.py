"""Recentred linearized Bregman iteration: the method for any operator of any size.

The paper's limit minimises ‖x‖₁ + ‖x‖² / 2δ, which is the answer only for a large enough δ.
Centring the quadratic on a point x_c, and moving x_c to x whenever the ascent has done enough,
is the proximal point method (Rockafellar 1976). Its limit solves the problem itself for every δ:

    x = δ shrink(x_c / δ + Aᴴy, w),    y ← the top of the dual function along an L-BFGS direction.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import loop
from lbfw._kernels.ascent import KICK, Ascent, climb, remember
from lbfw._kernels.shrink import step_and_shrink
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import assign, combine, dot
from lbfw._methods.iteration import Best, Goal, Iteration, judge
from lbfw._methods.outcome import GOING, INFEASIBLE, STALLED
from lbfw._problem.problem import Problem
from lbfw._types import Array

# δ over the typical move. Aᴴb understates that the more, the more uneven A's spectrum is, so δ is
# multiplied by the unevenness, up to the second number. Changing δ during a run unsettles blurs.
_DELTA, _MOST_UNEVEN = 16.0, 4.0

# The centre moves once the gradient is this share of ‖A‖ ‖x − x_c‖: solving further is wasted.
_ENOUGH = 0.1

# L-BFGS pairs.
_MEMORY = 6

_STATE = np.dtype([("delta", "f8"), ("scale", "f8"), ("pairs", "i8")])


@loop
def _iterate(
    task: Task,
    space: Ascent,
    state: Any,
    residual: Array,
    singular: float,
    best: Best,
    goal: Goal,
    watch: Any,
) -> int:
    x, y, v, w, width, nonneg = space.x, space.y, space.v, task.weights, task.width, task.nonneg
    call(task.adjoint, y, v)  # updates drift, so each run starts from the true product
    step, delta = 0.0, state.delta
    while True:
        moved = step_and_shrink(
            x, v, step, space.u, space.centre, w, 1.0, delta, 0.0, width, nonneg
        )
        call(task.forward, x, space.gradient)
        misfit = math.sqrt(combine(residual, 1.0, task.b, -1.0, space.gradient))
        y_norm = math.sqrt(dot(y, y))
        steepness = math.sqrt(combine(space.gradient, 1.0, residual, -task.noise / y_norm, y))
        if step > 0:
            state.pairs, ratio = remember(space, state.pairs, step)
            state.scale = ratio or state.scale
            ended = judge(task, x, y, v, residual, misfit, y_norm, step > KICK, best, goal, watch)
            if ended != GOING:
                return ended
            if steepness <= _ENOUGH * singular * delta * math.sqrt(moved):
                assign(space.centre, 1 / delta, x)
                step = 0.0
                continue

        step = climb(
            space, task.adjoint, w, delta, task.noise, width, nonneg, state.pairs, state.scale
        )
        if step == math.inf:
            return INFEASIBLE
        if not step > 0:
            if state.pairs == 0:
                return STALLED
            state.pairs, step = 0, 0.0


class Recentred(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, x: Array | None, y: Array | None) -> None:
        super().__init__(problem, x, y)
        survey = problem.survey
        delta = _DELTA * min(survey.spectrum.unevenness, _MOST_UNEVEN) * self.typical_move
        self._singular, self._residual = survey.spectrum.typical, np.empty(survey.m)
        self._space = space = Ascent.allocate(survey.m, survey.n, _MEMORY)
        space.y[:] = y if y is not None and y.any() else self.task.b / self.peak
        space.centre[:] = self.best.x / delta
        self._state: Any = np.zeros((), _STATE)[()]
        self._state["delta"], self._state["scale"] = delta, 1 / (delta * self._singular**2)

    def _advance(self, goal: Goal, watch: Any) -> int:
        arguments = self._space, self._state, self._residual, self._singular
        return _iterate(self.task, *arguments, self.best, goal, watch)
