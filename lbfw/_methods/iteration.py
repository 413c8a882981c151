"""The driver of the first-order methods: when a run pauses, what it offers, and when it ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.jit import in_python, inner
from lbfw._compiled.system import larger, smaller
from lbfw._kernels.vectors import assign, dot
from lbfw._methods.runs import (
    CONVERGED,
    EXHAUSTED,
    GOING,
    HOPELESS,
    INFEASIBLE,
    PAUSED,
    ROUNDING,
    SETTLED,
    STALLED,
    Job,
    Offer,
    Run,
    shortfall,
)
from lbfw._penalties.norm import dual_norm
from lbfw._problem.fit import excess, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.task import Task
from lbfw._problem.watch import STOPPED, tick
from lbfw._types import Array

# The first turn has this many steps, and each later one this share of all before it.
_FIRST_STEPS, _GROWTH = 40, 0.25

# Without max_iter, a method gets this many steps.
_MOST_STEPS = 50_000

# A method is stuck if this many times the steps leave this share of its shortfall and residual.
_LONGER, _STUCK = 4, 0.85

# Being stuck ends it after this many steps, or at once within this many roundings of the answer.
_TRIAL_STEPS, _NEAR_ROUNDING = 3000, 1e4

# A method whose answers the certificate keeps rejecting aims this much finer at most.
_TIGHTEST = 1e-3

# After this many steps a method is slow enough that polishing y pays.
_POLISH_AFTER = 60

# That is first tried at this multiple of the tolerance.
_POLISHABLE = 12.0

# It is tried again when the gap has fallen by at least this factor.
_RETRY = 1.5

# An iterate is copied only if it is this much better than the best, so that few are.
_BETTER = 0.9

# From a start that nearly fits noisy data, x moves by about this many times the misfit.
_MOVE_PER_MISFIT = 30.0

#: The measures of the best iterate, and the least residual beyond the fit in this turn.
RECORD = np.dtype([("shortfall", "f8"), ("gap", "f8"), ("least_excess", "f8")])


class Goal(NamedTuple):
    """Stop once the excess is within `slack` and −below ≤ gap ≤ above, or at iteration `until`."""

    slack: float
    below: float
    above: float
    until: int


class Iteration:
    """A first-order method's state. `best` is its answer, and `record` has that one's measures."""

    best: Point
    step_cost: float  # in nanoseconds, roughly

    def __init__(self) -> None:
        self.record: Any = np.array((math.inf,) * 3, RECORD)[()]

    def advance(self, goal: Goal, watch: Any) -> int:
        """Step toward the goal; return `CONVERGED`, `PAUSED` or an ending."""
        raise NotImplementedError

    def distrust(self) -> None:
        """Learn that the certificate disagreed with this method's own measures."""


class Bearings(NamedTuple):
    """What Aᴴb tells a dual method of the problem's scales."""

    x: Array  # where to start
    y: Array
    delta: float  # about how far x moves for a change in Aᴴy as large as the weights
    least_penalty: float  # about what any x that fits b costs

    @classmethod
    def of(cls, problem: Problem, start: Point) -> "Bearings":
        task, groups, singular = problem.task, problem.groups, problem.survey.spectrum.typical
        v = problem.model.rmatvec(problem.rest)
        if groups.count:
            sizes = groups.pulls(np.abs(v))
            peak, typical, ratio = sizes.max(), sizes.mean(), 1.0
        else:
            peak, value = groups.dual_norm(v), groups.value(v) or 1.0
            typical, ratio = v @ v / value, value / (np.linalg.norm(v) or 1.0)
        delta = typical / singular**2 or 1.0
        if start.x is not None and not task.fit.exact:
            misfit = max(problem.misfit(start.x), task.fit.noise)
            delta *= min(_MOVE_PER_MISFIT * misfit / task.scale, 1.0) or 1.0
        x = np.zeros(v.size) if start.x is None else start.x.copy()
        y = start.y.copy() if start.y is not None and start.y.any() else problem.rest / (peak or 1)
        return cls(x, y, float(delta), float(ratio * task.scale / singular))


@inner
def judge(
    task: Task,
    iterate: tuple[Array, Array, Array, Array],
    penalty: float,
    misfit: float,
    y_norm: float,
    kicked: bool,
    best: tuple[Array, Array, Any],
    least_penalty: float,
    goal: Goal,
    watch: Any,
) -> int:
    """Count a dual method's step and keep it if it is the best; return an outcome, or GOING."""
    (x, y, v, residual), (best_x, best_y, record) = iterate, best
    gain, beyond = dot(task.b, y), excess(task.fit, misfit)
    fits = beyond <= goal.slack
    # A plugin's dual norm may cost as much as a step, so it waits until x fits.
    top = dual_norm(task.norm, v, 1.0) if fits or task.norm.weights.size else math.inf
    gap = relative_gap(task.fit, penalty, misfit, gain, y_norm, top)
    gap = 0.0 if fits and not (penalty or task.fit.lam) else gap
    halted = tick(watch, x, residual, misfit, gap, kicked)
    converged = fits and -goal.below <= gap <= goal.above
    rank = shortfall(beyond / task.scale, gap if top < math.inf else 0.0)
    record.least_excess = smaller(record.least_excess, larger(beyond, goal.slack))
    if converged or rank < _BETTER * record.shortfall or watch.halt == STOPPED:
        record.shortfall, record.gap = rank, gap
        assign(best_x, 1.0, x)
        assign(best_y, 1.0, y)
    if converged:
        return CONVERGED
    if not task.fit.lam and gain - task.fit.noise * y_norm > HOPELESS * top * (
        penalty + least_penalty
    ):
        return INFEASIBLE
    return PAUSED if halted or watch.nit >= goal.until else GOING


Polish = Callable[[Job, Point, float], tuple[Array, float]]


def iterate(job: Job, method: Iteration, polish: Polish | None = None) -> Run:
    """Run a method in turns of growing length; `polish` seeks a better y for the same x."""
    (problem, aims, monitor), record = job, method.record
    first, finer, reach = monitor.nit, 1.0, _POLISHABLE if polish else 1.0
    past: list[tuple[int, float, float]] = []
    while True:
        before, tol = monitor.nit, aims.tol * finer
        steps = max(_FIRST_STEPS, int(_GROWTH * (before - first)))
        above = tol * reach if before - first >= _POLISH_AFTER else tol
        ended = method.advance(Goal(aims.slack * finer, tol, above, before + steps), monitor.watch)
        point, gap = method.best, record["gap"]
        if polish and ended == CONVERGED and gap > tol and not monitor.halt:
            y, polished = polish(job, point, tol)
            reach = max(gap / tol / max(polished / tol, _RETRY), 1.0)
            point, gap = (point._replace(y=y), polished) if abs(polished) < gap else (point, gap)
        ready = ended == CONVERGED and abs(gap) <= tol
        taken, rank, least = monitor.nit - first, record["shortfall"], record["least_excess"]
        earlier = [each for each in past if each[0] * _LONGER <= taken] or [(0, math.inf, math.inf)]
        past.append((taken, rank, least))
        record["least_excess"] = math.inf
        stuck = least > max(_STUCK * earlier[-1][2], aims.slack)
        if rank > _STUCK * earlier[-1][1] and least > _STUCK * earlier[-1][2] and ended == PAUSED:
            near = rank < _NEAR_ROUNDING * problem.model.rounding
            ended = ROUNDING if near else STALLED if taken > _TRIAL_STEPS else PAUSED
        if taken >= _MOST_STEPS and not monitor.limited and ended == PAUSED:
            ended = EXHAUSTED
        over = ended not in (CONVERGED, PAUSED)
        yield Offer(
            point,
            max(monitor.nit - before, 1) * method.step_cost,
            ready or over,
            stuck or (over and least > aims.slack),
            rank < in_python(shortfall)(0.0, SETTLED),
        )
        if over:
            return ended
        if ready:  # and yet the certificate disagreed
            method.distrust()
            if (finer := finer / 4) < _TIGHTEST:
                return ROUNDING
