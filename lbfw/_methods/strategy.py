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
from lbfw._methods.dual_search import find_dual, polish_dual
from lbfw._methods.pursuit import pursue
from lbfw._methods.recentred import Recentred
from lbfw._methods.splitting import Splitting
from lbfw._problem.columns import working_set
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import EPSILON, SINGLE_EPSILON, Problem
from lbfw._types import Array

#: Yields pairs (x, y) to be judged, and returns an outcome if it runs out of them.
Attempts = Generator[tuple[Array, Array], None, int]

# Up to this share of ‖b‖, noise leaves a sparse guess close enough to be a useful start.
_FAINT_NOISE = 0.02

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

# Below this many roundings, a lack of progress is put down to them.
_NEAR_ROUNDING = 1e4

# An iteration whose answers the certificate keeps rejecting aims this much finer at most.
_TIGHTEST = 1e-3

# After this many steps the iteration is slow enough that polishing y pays. That is first tried
# at this multiple of the tolerance, and again when the gap has fallen by at least this factor.
_POLISH_AFTER, _POLISHABLE, _RETRY = 100, 12.0, 1.5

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
    if problem.task.noise <= _FAINT_NOISE * problem.task.b_norm:
        x, y = yield from _bet_on_sparsity(problem, aims, x, y, monitor)
    return (yield from _take_turns(problem, aims, x, y, monitor))


def _bet_on_sparsity(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Generator[tuple[Array, Array], None, tuple[Array | None, Array | None]]:
    """Guess x and try to prove it; return the start for whatever comes next."""
    task, watch = problem.task, monitor.watch
    target = task.noise + aims.slack
    columns, _alive = working_set(problem, min(aims.tol, target / task.b_norm))
    guess, residual, norm = pursue(problem, columns, x, target, watch)
    if monitor.halt:
        yield guess, residual
    if norm > target:
        return x, y
    if task.noise:  # the minimiser is shrunken and has more entries, but it is near
        return guess if x is None else x, y
    y, gap = find_dual(problem, columns, guess, residual, y, aims.tol, watch)
    if abs(gap) <= aims.tol or monitor.halt:
        yield guess, y
    return guess, y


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


class _Stepper:
    """Gives a first-order method its turns, and notices when it has no more to give."""

    def __init__(
        self, problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
    ) -> None:
        self._problem, self._aims, self._monitor = problem, aims, monitor
        orthogonal = problem.operator._row_norm is not None
        self.method = (Splitting if orthogonal else Recentred)(problem, x, y)
        self.taken, self._before, self._tighten, self._reach = 0, math.inf, 1.0, _POLISHABLE

    def _polished(self) -> Array | None:
        """Return a y that proves the best x, if a few steps from its own y find one."""
        problem, best, tol = self._problem, self.method.best, self._aims.tol * self._tighten
        y, gap = polish_dual(problem, best.x, best.y, tol, self._monitor.watch)
        self._reach = max(best.measures[1] / tol / max(gap / tol, _RETRY), 1.0)
        return y if abs(gap) <= tol or self._monitor.halt else None

    def turn(self, steps: int) -> Attempts:
        """Take about this many steps."""
        method, monitor, best = self.method, self._monitor, self.method.best
        until, ended = monitor.nit + steps, outcome.CONVERGED
        while ended == outcome.CONVERGED:
            slack, tol = self._aims.slack * self._tighten, self._aims.tol * self._tighten
            reach = self._reach if self.taken >= _POLISH_AFTER else 1.0
            ended = method.run(until, slack, tol, reach * tol, monitor.watch)
            if monitor.halt:
                yield best.x, best.y
            if ended == outcome.CONVERGED:
                y = best.y if best.measures[1] <= tol else self._polished()
                if y is not None:
                    yield best.x, y
                    self._tighten /= 4  # the certificate disagreed
                    ended = ended if self._tighten > _TIGHTEST else outcome.ROUNDING
        self.taken += steps
        if ended == outcome.PAUSED:
            stuck, self._before = best.measures[0] > _GAIN * self._before, best.measures[0]
            if stuck and best.measures[0] < _NEAR_ROUNDING * self._problem.rounding:
                ended = outcome.ROUNDING
            elif stuck and self.taken > _TRIAL_STEPS:
                ended = outcome.STALLED
            elif self.taken >= _MOST_STEPS and not monitor.limited:
                ended = outcome.EXHAUSTED
        if ended != outcome.PAUSED:
            yield best.x, best.y
        return ended


def _finish_cost(problem: Problem, k: int) -> float:
    """The work for k atoms; phases are found by bisection, which takes several times more."""
    fits = 0 < active_set.capacity(problem) >= min(k, problem.survey.m)
    return (
        active_set.cost(problem, min(k, problem.survey.m)) * problem.task.width**3
        if fits
        else math.inf
    )


def _take_turns(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Attempts:
    task, survey = problem.task, problem.survey
    whole = _finish_cost(problem, min(survey.m, survey.n))
    leads = whole <= _SMALL_WORK or (
        survey.spectrum[1] > _EVEN and active_set.capacity(problem) > 0
    )
    exact = ActiveSet(problem, task, x, monitor.watch) if leads else None
    stepper, work, ended, may_finish = None, _FIRST_WORK, outcome.PAUSED, not leads
    while exact or ended == outcome.PAUSED:
        if exact:
            verdict = yield from _finish(problem, exact, work, aims, monitor)
            if verdict != outcome.PAUSED and exact.warm and leads:  # the start may have misled it
                exact = ActiveSet(problem, task, None, monitor.watch)
                continue
            if verdict in (outcome.INFEASIBLE, outcome.ROUNDING):
                return verdict
            exact = exact if verdict == outcome.PAUSED else None
        if ended == outcome.PAUSED:
            stepper = stepper or _Stepper(problem, aims, x, y, monitor)
            share = int(work / _LEAD / stepper.method.step_cost) if exact else 0
            ended = yield from stepper.turn(max(stepper.taken, _FIRST_STEPS, share))
        if stepper and may_finish:
            start, spent = stepper.method.best.x, stepper.taken * stepper.method.step_cost
            cost = _finish_cost(problem, np.count_nonzero(start))
            if ended == outcome.INFEASIBLE:
                start, cost, spent = None, whole, _FIRST_WORK  # confirm it, if that is quick
            elif ended in (outcome.STALLED, outcome.EXHAUSTED):
                spent = max(_LEAD * spent, _FIRST_WORK)
            if cost <= spent:
                exact, may_finish = ActiveSet(problem, task, start, monitor.watch), False
                work = _LEAD * spent
        work *= 2
    return ended
