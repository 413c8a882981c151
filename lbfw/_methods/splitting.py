"""Linearized Bregman iteration recentred at every step, for rows that are orthogonal.

With a step of 1 / δ‖A‖² and extrapolation this is the primal-dual method of Chambolle and Pock
(2011), and Douglas–Rachford splitting when A Aᴴ = I. It has no curvature to learn, so it beats
`recentred` there. One step T maps the state (c, q) to (c', q'):

    y = shorten(q + b / δ‖A‖², σ / δ‖A‖²),    x = δ shrink(c + 2 Aᴴy, w),
    c' = x / δ − Aᴴy,                          q' = y − A x / δ‖A‖².

Halpern's anchoring with restarts, s ← (k (2 T s − s) + s₀) / (k + 1), speeds it up: Lu and Yang,
"Restarted Halpern PDHG for linear programming" (2024), whose restart tests these are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.shrink import step_and_shrink
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import assign, combine
from lbfw._methods.iteration import Best, Goal, Iteration, judge
from lbfw._methods.outcome import GOING
from lbfw._problem.problem import Problem
from lbfw._types import Array

# Restart once ‖T s − s‖ has fallen to the first share of what it was at the anchor, or to the
# second and is rising, or once the anchor is older than the third share of the run.
_ENOUGH, _SOME, _OLD = 0.2, 0.8, 0.36

# At a restart δ moves this far, on a log scale, toward ‖Δx‖ / ‖A‖‖Δy‖, by at most this factor.
_FOLLOW, _MOST_CHANGE = 0.7, 30.0

# δ is kept this much above that balance: it favours y, whose worst entry sets the gap.
_BIAS = 1.3

# Once the residual is within this many times its slack and only the gap is left, δ grows by at
# least this factor, which trades the one for the other.
_NEARLY, _GAP_ONLY = 3.0, 1.4

_STATE = np.dtype([(name, "f8") for name in ("delta", "age", "steps", "first", "last")])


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
def _anchor(
    state: Array, anchor: Array, age: float, alpha: float, a: Array, beta: float, b: Array
) -> float:
    """Take Halpern's step, where T s = α a + β b; return ‖T s − s‖²."""
    wide_vectors()
    share, square = age / (age + 1), 0.0
    for i in range(state.size):
        move = alpha * a[i] + beta * b[i] - state[i]
        square += move * move
        state[i] = share * (state[i] + 2 * move) + (1 - share) * anchor[i]
    return square


@inner
def _restart(space: _Space, state: Any, square_norm: float) -> None:
    combine(space.c, 0.5 / state.delta, space.x, -0.5, space.v)
    combine(space.q, 1.0, space.y, -1 / (state.delta * square_norm), space.image)
    assign(space.c_anchor, 1.0, space.c)
    assign(space.q_anchor, 1.0, space.q)
    assign(space.x_anchor, 1.0, space.x)
    assign(space.y_anchor, 1.0, space.y)
    state.age = 0


@loop
def _iterate(
    task: Task, space: _Space, state: Any, square_norm: float, best: Best, goal: Goal, watch: Any
) -> int:
    x, y, v, w = space.x, space.y, space.v, task.weights
    if state.steps == 0:
        _restart(space, state, square_norm)
    while True:
        step = 1 / (state.delta * square_norm)
        y_norm = math.sqrt(combine(y, 1.0, space.q, step, task.b))
        if task.noise:
            assign(y, max(1 - step * task.noise / y_norm, 0.0), y)
            y_norm = max(y_norm - step * task.noise, 0.0)
        call(task.adjoint, y, v)
        # shrink(c + 2 v, w) = 2 shrink(c / 2 + v, w / 2)
        step_and_shrink(
            x, v, 0.0, v, space.c, w, 0.5, 2 * state.delta, 0.0, task.width, task.nonneg
        )
        call(task.forward, x, space.image)
        misfit = math.sqrt(combine(space.residual, 1.0, task.b, -1.0, space.image))
        state.steps += 1
        state.age += 1
        moved = _anchor(space.c, space.c_anchor, state.age, 0.5 / state.delta, x, -0.5, v)
        _anchor(space.q, space.q_anchor, state.age, 1.0, y, -step, space.image)
        ended = judge(task, x, y, v, space.residual, misfit, y_norm, False, best, goal, watch)

        if state.age == 1:
            state.first = moved
        elif (
            moved <= _ENOUGH**2 * state.first
            or state.last < moved <= _SOME**2 * state.first
            or state.age >= _OLD * state.steps
        ):
            primal = combine(space.x_anchor, 1.0, space.x_anchor, -1.0, x)
            dual = combine(space.y_anchor, 1.0, space.y_anchor, -1.0, y) * square_norm
            if primal > 0 and dual > 0:
                change = (_BIAS * math.sqrt(primal / dual) / state.delta) ** _FOLLOW
                if misfit <= task.noise + _NEARLY * goal.slack and watch.gap > goal.above:
                    change = max(change, _GAP_ONLY)
                state.delta *= min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
            _restart(space, state, square_norm)
        state.last = moved
        if ended != GOING:
            return ended


class Splitting(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, x: Array | None, y: Array | None) -> None:
        super().__init__(problem, x, y)
        survey = problem.survey
        self._square_norm = survey.spectrum.typical**2
        self._space = space = _Space(*np.zeros((5, survey.n)), *np.zeros((6, survey.m)))
        if x is not None:
            space.x[:], space.image[:] = x, problem.matvec(x)
        if y is not None:
            space.y[:], space.v[:] = y, problem.rmatvec(y)
        self._state: Any = np.zeros((), _STATE)[()]
        self._state["delta"] = self.typical_move

    def _advance(self, goal: Goal, watch: Any) -> int:
        return _iterate(
            self.task, self._space, self._state, self._square_norm, self.best, goal, watch
        )
