"""Which method runs when. The cheapest bet comes first, and the rest share the time.

1. Without noise, bet on a very sparse answer: `pursuit`, then `dual_search`.
2. Otherwise `recentred` and `active_set` take turns with doubling budgets. If A's singular
   values are even, the first leads, and the second finishes from its iterate once that would
   cost no more than has been spent. If they are not, or A is small, the second leads.

Budgets are in estimated nanoseconds, never measured ones, so a run repeats exactly.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from lbfw._methods import active_set, outcome
from lbfw._methods.active_set import ActiveSet
from lbfw._methods.dual_search import find_dual
from lbfw._methods.pursuit import pursue
from lbfw._methods.recentred import Recentred
from lbfw._problem.columns import working_set
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import EPSILON, SINGLE_EPSILON, Problem
from lbfw._types import Array

#: Yields pairs (x, y) to be judged, and returns an outcome if it runs out of them.
Attempts = Generator[tuple[Array, Array], None, int]

# Singular values count as even up to this `Survey.spectrum`; a Gaussian matrix's is under 2.
_EVEN = 2.5

# A full factorisation that takes less than this is not worth avoiding.
_SMALL_WORK = 3e6

# The first budgets: steps of the iteration, and work for the active set when it leads.
_FIRST_STEPS, _FIRST_WORK = 50, 1e9

# The active set's share of the time when it leads; it is the likelier to finish.
_LEAD = 3.0

# Without max_iter, the iteration gets this many steps, and the active set this many entries
# for each atom that it has room for.
_MOST_STEPS, _MOST_ENTRIES = 50_000, 300

# The iteration has stalled if, from this many steps on, doubling them gains less than this.
_TRIAL_STEPS, _GAIN = 3000, 0.8

# The active set aims at a residual this share of the tolerance: exact, for little more work.
_EXACT = 1e-3


class Aims(NamedTuple):
    """What methods aim at: a little inside the tolerance, but no finer than rounding allows."""

    tol: float
    slack: float  # of the residual norm over the noise
    exact: float  # the same, for the active set

    @classmethod
    def of(cls, problem: Problem, tol: float) -> "Aims":
        task, weakest = problem.task, problem.strengths[1]
        rounded = problem.single or problem.rounding > EPSILON
        floor = 2 * SINGLE_EPSILON if rounded else 50 * EPSILON
        tol = max(min(tol, 0.1) * (0.5 if rounded else 0.95), floor)
        # With noise, users expect the constraint to hold relative to the noise, not to b.
        slack = max(tol * weakest * (task.noise or task.b_norm), floor * task.b_norm)
        return cls(tol, slack, max(_EXACT * slack, floor * task.b_norm / 4))


def attempts(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Attempts:
    """Offer answers until the caller takes one. It must stop asking once the monitor halts."""
    if x is not None and y is not None:
        yield x, y
    if problem.task.noise == 0:
        columns = working_set(problem, min(aims.tol, aims.slack / problem.task.b_norm))
        guess, residual, norm = pursue(problem, columns, x, aims.slack, monitor.watch)
        if monitor.halt:
            yield guess, residual
        if norm <= aims.slack:
            x, (y, gap) = guess, find_dual(problem, columns, guess, residual, y, aims.tol, monitor.watch)
            if abs(gap) <= aims.tol or monitor.halt:
                yield x, y
        del columns, guess, residual
    return (yield from _take_turns(problem, aims, x, y, monitor))


def _finish(
    problem: Problem, method: ActiveSet, work: float, aims: Aims, monitor: Monitor
) -> Attempts:
    """Give the active set a turn."""
    task = problem.task
    ended = method.run(work, aims.slack, aims.tol, aims.exact, monitor.watch)
    yield method.x, method.y
    if ended == outcome.INFEASIBLE:
        fitted = problem.matvec(method.x)
        if np.linalg.norm(fitted - task.b) <= task.noise + aims.tol * task.b_norm:
            # b misses A's range by less than the tolerance: solve for the nearest b within it.
            method = ActiveSet(problem, task._replace(b=fitted, noise=0.0), method.x, monitor.watch)
            method.run(math.inf, aims.slack, aims.tol, aims.exact, monitor.watch)
            yield method.x, method.y
            return outcome.ROUNDING
    if ended == outcome.PAUSED and not monitor.limited:
        spent = method.entries > _MOST_ENTRIES * active_set.capacity(problem)
        return outcome.STALLED if spent else ended
    return outcome.ROUNDING if ended == outcome.CONVERGED else ended


def _take_turns(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Attempts:
    task, room = problem.task, active_set.capacity(problem)
    small = room >= min(problem.survey.m, problem.survey.n)
    small = small and active_set.cost(problem, room) * task.width**3 <= _SMALL_WORK
    leads = room > 0 and (small or problem.survey.spectrum[1] > _EVEN * problem.survey.y_width / task.width)
    exact = ActiveSet(problem, task, x, monitor.watch) if leads else None
    iteration: Recentred | None = None
    steps, taken, work, before, tighten = _FIRST_STEPS, 0, _FIRST_WORK, math.inf, 1.0
    ended, may_finish = outcome.PAUSED, not leads
    while exact or ended == outcome.PAUSED:
        if exact:
            verdict = yield from _finish(problem, exact, work, aims, monitor)
            if verdict != outcome.PAUSED and exact.warm and leads:  # the start may have misled it
                exact = ActiveSet(problem, task, None, monitor.watch)
                continue
            if verdict in (outcome.INFEASIBLE, outcome.ROUNDING):
                return verdict
            exact = exact if verdict == outcome.PAUSED else None
        if ended != outcome.PAUSED:
            work *= 2
            continue

        iteration = iteration or Recentred(problem, x, y)
        if exact:
            steps = max(steps, int(work / _LEAD / iteration.step_cost))
        ended = iteration.run(steps, aims.slack * tighten, aims.tol * tighten, monitor.watch)
        taken += steps
        if ended == outcome.CONVERGED or monitor.halt:
            yield iteration.x, iteration.y
            tighten /= 4
            ended = outcome.PAUSED if tighten > 1e-3 else outcome.ROUNDING
        elif ended == outcome.PAUSED:
            near_rounding = iteration.shortfall < 1e4 * problem.rounding
            if iteration.shortfall > _GAIN * before and (near_rounding or taken > _TRIAL_STEPS):
                ended = outcome.ROUNDING if near_rounding else outcome.STALLED
            elif taken >= _MOST_STEPS and not monitor.limited:
                ended = outcome.EXHAUSTED
            before = iteration.shortfall
        if ended != outcome.PAUSED:
            yield iteration.x, iteration.y
        steps, work = taken, max(2 * work * leads, _LEAD * taken * iteration.step_cost)

        support = min(np.count_nonzero(iteration.x), problem.survey.m) if may_finish else 0
        if may_finish and 0 < room >= support:
            due = active_set.cost(problem, support) * task.width**3 <= taken * iteration.step_cost
            if due or ended in (outcome.STALLED, outcome.EXHAUSTED):
                exact, may_finish = ActiveSet(problem, task, iteration.x, monitor.watch), False
            elif ended == outcome.INFEASIBLE and active_set.cost(problem, room) <= _FIRST_WORK:
                exact, may_finish = ActiveSet(problem, task, None, monitor.watch), False
    return ended
