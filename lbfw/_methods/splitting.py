"""Linearized Bregman iteration recentred at every step, for rows that are orthogonal.

With a step of 1 / δ‖A‖² and extrapolation this is the primal-dual method of Chambolle and Pock
(2011), and Douglas–Rachford splitting when A Aᴴ = I. It has no curvature to learn, so it beats
`recentred` there. One step T maps the state (c, q) to (c', q'):

    y = shorten(q + b / δ‖A‖²),    x = δ shrink(c + 2 Aᴴy),
    c' = x / δ − Aᴴy,              q' = y − A x / δ‖A‖².

`halpern` speeds it up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger, smaller
from lbfw._kernels.vectors import assign, combine
from lbfw._methods.dual_search import polish_dual
from lbfw._methods.halpern import CYCLE, anchor, is_over, rebalanced
from lbfw._methods.iteration import Bearings, Goal, Iteration, iterate, judge
from lbfw._methods.runs import GOING, Job, Run
from lbfw._penalties.norm import step_and_shrink
from lbfw._problem.fit import shortening
from lbfw._problem.problem import Point, Problem
from lbfw._problem.task import Task
from lbfw._types import Array

# δ is kept this much above ‖Δx‖ / ‖A‖‖Δy‖: it favours y, whose worst entry sets the gap.
_BIAS = 1.3

# Within this many times its slack, the residual nearly fits.
_NEARLY = 3.0

# If then only the gap is left, δ grows by at least this factor, which trades the one for the other.
_GAP_ONLY = 1.4

# If the residual is that far behind the gap, δ falls by at least this factor.
_RESIDUAL_ONLY = 2.0

_STATE = np.dtype([(name, "f8") for name in ("delta", "square_norm", "least_penalty")] + CYCLE)


class _Space(NamedTuple):
    x: Array
    v: Array  # Aᴴy
    c: Array  # halved
    c_anchor: Array
    x_anchor: Array
    y: Array
    image: Array  # A x
    residual: Array
    q: Array
    q_anchor: Array
    y_anchor: Array


@inner
def _restart(space: _Space, state: Any) -> None:
    combine(space.c, 0.5 / state.delta, space.x, -0.5, space.v)
    combine(space.q, 1.0, space.y, -1 / (state.delta * state.square_norm), space.image)
    assign(space.c_anchor, 1.0, space.c)
    assign(space.q_anchor, 1.0, space.q)
    assign(space.x_anchor, 1.0, space.x)
    assign(space.y_anchor, 1.0, space.y)
    state.age = 0


@loop
def _iterate(
    task: Task, space: _Space, state: Any, best: tuple[Array, Array, Any], goal: Goal, watch: Any
) -> int:
    x, y, v, c = space.x, space.y, space.v, space.c
    if state.steps == 0:
        _restart(space, state)
    while True:
        delta, step = state.delta, 1 / (state.delta * state.square_norm)
        y_norm = math.sqrt(combine(y, 1.0, space.q, step, task.b))
        factor = shortening(task.fit, step, y_norm)
        if factor < 1:
            assign(y, factor, y)
        call(task.adjoint, y, v)
        # shrink(c + 2 v, 1) = 2 shrink(c / 2 + v, 1 / 2)
        _, penalty = step_and_shrink(task.norm, x, v, 0.0, c, c, 0.5, 2 * delta, 0.0)
        call(task.forward, x, space.image)
        misfit = math.sqrt(combine(space.residual, 1.0, task.b, -1.0, space.image))
        moved = anchor(c, space.c_anchor, state.age, 0.5 / delta, x, -0.5, v)
        anchor(space.q, space.q_anchor, state.age, 1.0, y, -step, space.image)
        measures = 2 * delta * penalty, misfit, factor * y_norm, False
        iterates = x, y, v, space.residual
        ended = judge(task, iterates, *measures, best, state.least_penalty, goal, watch)

        if is_over(state, moved):
            primal = combine(space.x_anchor, 1.0, space.x_anchor, -1.0, x)
            dual = combine(space.y_anchor, 1.0, space.y_anchor, -1.0, y) * state.square_norm
            state.delta = rebalanced(delta, _BIAS * _BIAS * primal, dual)
            if not task.fit.lam:  # δ trades the gap for the residual: help the one that is behind
                behind = larger(abs(misfit - task.fit.noise) / goal.slack, 1.0)
                if behind <= _NEARLY and watch.gap > goal.above:
                    state.delta = larger(state.delta, _GAP_ONLY * delta)
                elif (
                    behind > 1 and abs(watch.gap) < goal.below * behind / _NEARLY and watch.gap < 1
                ):
                    state.delta = smaller(state.delta, delta / _RESIDUAL_ONLY)
            _restart(space, state)
        if ended != GOING:
            return ended


class Splitting(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, start: Point) -> None:
        super().__init__()
        survey, self._task = problem.survey, problem.task
        x, y, delta, least_penalty = Bearings.of(problem, start)
        self.best, self.step_cost = (
            Point(x, y),
            2 * survey.product_cost + 3 * survey.n + 3 * survey.m + 500,
        )
        self._space = space = _Space(*np.zeros((5, survey.n)), *np.zeros((6, survey.m)))
        if start.x is not None:
            space.x[:], space.image[:] = x, problem.model.matvec(x)
        if start.y is not None:
            space.y[:], space.v[:] = y, problem.model.rmatvec(y)
        self._state: Any = np.zeros((), _STATE)[()]
        self._state["delta"], self._state["least_penalty"] = delta, least_penalty
        self._state["square_norm"] = survey.spectrum.typical**2

    def advance(self, goal: Goal, watch: Any) -> int:
        best = self.best.x, self.best.y, self.record
        return _iterate(self._task, self._space, self._state, best, goal, watch)


def splitting(job: Job, start: Point) -> Run:
    """Solve a problem whose rows are orthogonal and whose penalty has a shrink."""
    polish = polish_dual if job.problem.model.separable else None
    return iterate(job, Splitting(job.problem, start), polish)
