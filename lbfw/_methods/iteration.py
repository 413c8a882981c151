"""What the two first-order methods share: when a run ends, and which iterate it keeps."""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import assign, dot, dual_norm, penalty, relative_gap
from lbfw._kernels.watch import STOPPED, tick
from lbfw._methods.outcome import CONVERGED, GOING, HOPELESS, INFEASIBLE, PAUSED, shortfall
from lbfw._problem.problem import Problem
from lbfw._types import Array

# From a start that nearly fits noisy data, x moves by about this many times the misfit.
_MOVE_PER_MISFIT = 30.0

# An iterate is copied only if it is this much better than the best, so that few are.
_BETTER = 0.9


class Goal(NamedTuple):
    """Stop once ‖A x − b‖ ≤ noise + slack and −below ≤ gap ≤ above, or at iteration `until`."""

    slack: float
    below: float
    above: float
    until: int
    least_penalty: float  # about what any x that fits b costs


class Best(NamedTuple):
    x: Array
    y: Array
    measures: Array  # its shortfall and its gap


@inner
def judge(
    task: Task,
    x: Array,
    y: Array,
    v: Array,
    residual: Array,
    misfit: float,
    y_norm: float,
    kicked: bool,
    best: Best,
    goal: Goal,
    watch: Any,
) -> int:
    """Count an iteration and keep it if it is the best; return an outcome, or GOING."""
    primal, gain = penalty(x, task.weights, task.width), dot(task.b, y) - task.noise * y_norm
    top = dual_norm(v, task.weights, task.width, task.nonneg, 1.0)
    fits = misfit <= task.noise + goal.slack
    gap = 0.0 if fits and primal == 0 else relative_gap(primal, gain, top)
    halted = tick(watch, x, residual, misfit, gap, kicked)
    converged = fits and -goal.below <= gap <= goal.above
    rank = shortfall((misfit - task.noise) / task.b_norm, gap)
    if converged or rank < _BETTER * best.measures[0] or watch.halt == STOPPED:
        best.measures[0], best.measures[1] = rank, gap
        assign(best.x, 1.0, x)
        assign(best.y, 1.0, y)
    if converged:
        return CONVERGED
    if gain > HOPELESS * top * (primal + goal.least_penalty):
        return INFEASIBLE
    return PAUSED if halted or watch.nit >= goal.until else GOING


class Iteration:
    """A first-order run that can be paused and resumed, from x and y if they are given."""

    def __init__(self, problem: Problem, x: Array | None, y: Array | None) -> None:
        survey, self.task = problem.survey, problem.task
        sizes, singular = np.abs(problem.rmatvec(self.task.b)), survey.spectrum.typical
        self.peak, self.typical_move = sizes.max() or 1.0, sizes.mean() / singular**2 or 1.0
        if x is not None and self.task.noise:
            misfit = max(problem.misfit(x), self.task.noise)
            self.typical_move *= min(_MOVE_PER_MISFIT * misfit / self.task.b_norm, 1.0)
        self._least_penalty = self.task.b_norm / singular
        self.best = Best(
            np.zeros(survey.n) if x is None else x.copy(),
            np.zeros(survey.m) if y is None else y.copy(),
            np.full(2, math.inf),
        )
        #: Roughly the nanoseconds that a step takes.
        self.step_cost = 2.2 * survey.product_cost + 2 * survey.n + 5 * survey.m + 500

    def run(self, until: int, slack: float, below: float, above: float, watch: Any) -> int:
        """Step toward a `Goal`; return an outcome."""
        return self._advance(Goal(slack, below, above, until, self._least_penalty), watch)

    def _advance(self, goal: Goal, watch: Any) -> int:
        raise NotImplementedError
