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
from lbfw._kernels.vectors import add, assign, combine, dot, dual_norm, penalty, relative_gap
from lbfw._kernels.watch import STOPPED, tick
from lbfw._methods.outcome import CONVERGED, INFEASIBLE, PAUSED, STALLED, shortfall
from lbfw._problem.problem import Problem, Task
from lbfw._types import Array

P=[0.1,20.,1.,3,30]; MEM=[6]

# Once y proves that a solution would be this many times larger than x, there is taken to be none.
_HOPELESS = 1e6

_STATE = np.dtype(
    [("delta", "f8"), ("scale", "f8"), ("pairs", "i8"), ("inner", "i8"), ("best", "f8")]
)


@loop
def _iterate(
    task: Task,
    space: Ascent,
    state: Any,
    residual: Array,
    best_x: Array,
    best_y: Array,
    singular: float,
    slack: float,
    tol: float,
    budget: int,
    watch: Any,
    kappa: float, grow: float, few:int, many:int
) -> int:
    """Take up to `budget` steps, keeping the best iterate; return an outcome."""
    x, y, v, w, width, nonneg = space.x, space.y, space.v, task.weights, task.width, task.nonneg
    call(task.adjoint, y, v)  # updates drift, so each run starts from the true product
    step = 0.0
    while True:
        delta = state.delta
        moved = step_and_shrink(x, v, step, space.u, space.centre, w, 1.0, delta, 0.0, width, nonneg)
        call(task.forward, x, space.gradient)
        misfit = math.sqrt(combine(residual, 1.0, task.b, -1.0, space.gradient))
        y_norm = math.sqrt(dot(y, y))
        steepness = math.sqrt(combine(space.gradient, 1.0, residual, -task.noise / y_norm, y))
        if step > 0:
            state.pairs, ratio = remember(space, state.pairs, step)
            state.scale = ratio or state.scale
            primal, gain = penalty(x, w, width), dot(task.b, y) - task.noise * y_norm
            top = dual_norm(v, w, width, nonneg, 1.0)
            gap = relative_gap(primal, gain, top)
            if primal == 0 and misfit <= task.noise + slack:
                gap = 0.0  # y = 0 proves this
            halted = tick(watch, x, residual, misfit, gap, step > KICK)
            converged = misfit <= task.noise + slack and abs(gap) <= tol
            short = shortfall((misfit - task.noise) / task.b_norm, gap)
            if converged or short < 0.9 * state.best or watch.halt == STOPPED:
                state.best = short
                assign(best_x, 1.0, x)
                assign(best_y, 1.0, y)
            if converged:
                return CONVERGED
            if gain > _HOPELESS * top * (primal + task.b_norm / singular):
                return INFEASIBLE
            budget -= 1
            if halted or budget <= 0:
                return PAUSED
            state.inner += 1
            if steepness <= kappa * singular * delta * math.sqrt(moved):
                factor = grow if state.inner <= few else 1 / grow if state.inner >= many else 1.0
                if factor != 1:
                    state.delta *= factor
                    state.scale /= factor
                    for i in range(min(state.pairs, space.curvatures.size)):
                        assign(space.changes[i], factor, space.changes[i])
                        space.curvatures[i] *= factor
                assign(space.centre, 1 / state.delta, x)
                step, state.inner = 0.0, 0
                continue

        step = climb(
            space, task.adjoint, w, 1.0, delta, task.noise, width, nonneg, state.pairs, state.scale
        )
        if step == math.inf:
            return INFEASIBLE
        if not step > 0:
            if state.pairs == 0:
                return STALLED
            state.pairs, step = 0, 0.0


class Recentred:
    """A run that can be paused and resumed; `x` and `y` are its best iterate."""

    def __init__(self, problem: Problem, x: Array | None, y: Array | None) -> None:
        task, survey = problem.task, problem.survey
        self._task, self._singular = task, survey.spectrum[0]
        self._space = space = Ascent.allocate(survey.m, survey.n, MEM[0])
        self._residual = np.empty(survey.m)
        self._state: Any = np.zeros((), _STATE)[()]
        sizes = np.abs(problem.rmatvec(task.b))
        delta = P[1] * sizes.mean() / self._singular**2 or 1.0
        self._state["delta"], self._state["best"] = delta, math.inf
        self._state["scale"] = 1 / (delta * self._singular**2)
        space.y[:] = y if y is not None and y.any() else task.b / (sizes.max() or 1.0)
        if x is not None:
            space.centre[:] = x / delta
        self.x, self.y = space.centre * delta, space.y.copy()
        self.step_cost = 2.2 * survey.product_cost + 2 * survey.n + 5 * survey.m + 500

    @property
    def shortfall(self) -> float:
        """How far the best iterate is from a proof."""
        return float(self._state["best"])

    def run(self, steps: int, slack: float, tol: float, watch: Any) -> int:
        """Step until ‖A x − b‖ ≤ noise + slack and |gap| ≤ tol, or `steps` times."""
        return _iterate(
            self._task,
            self._space,
            self._state,
            self._residual,
            self.x,
            self.y,
            self._singular,
            slack,
            tol,
            steps,
            watch,P[0],P[2],P[3],P[4]
        )
