"""Which method runs when. The cheapest bet comes first, and the rest share the time.

1. Unless the noise is strong, bet on a very sparse answer: `pursuit`, then `dual_search`.
2. Then a first-order method and `active_set` take turns with doubling budgets. If A's singular
   values are even, the first leads, and the second finishes from its iterate once that would
   cost no more than has been spent. If they are not, or A is small, the second leads.

Budgets are in estimated nanoseconds, never measured ones, so a run repeats exactly.
"""

import math
from collections.abc import Generator

import numpy as np

from lbfw._methods import active_set, outcome
from lbfw._methods.active_set import ActiveSet
from lbfw._methods.aims import Aims, Attempts
from lbfw._methods.dual_search import find_dual
from lbfw._methods.pursuit import pursue
from lbfw._methods.turns import Stepper, finish
from lbfw._problem.columns import working_set
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# Up to this share of ‖b‖, noise leaves a sparse guess close enough to be a useful start.
_FAINT_NOISE = 0.02

# Singular values count as even up to this unevenness; a Gaussian matrix's is under 2.
_EVEN = 2.5

# A full factorisation that takes less than the first is not worth avoiding. One that takes more
# than the second may not be affordable, so the active set starts on a small budget.
_SMALL_WORK, _LARGE_WORK = 3e6, 1e9
_TRIAL_WORK = 2e7

# The iteration's first turn.
_FIRST_STEPS = 50

# The active set's share of the time, when it is sure to be affordable and when it is not.
_SHARES = 3.0, 0.5


def attempts(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Attempts:
    """Offer answers, from the start x and y if there is one, until the caller takes one."""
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


def _finish_cost(problem: Problem, nonzeros: int) -> float:
    """The active set's work; phases are found by bisection, which takes several times more."""
    k = min(nonzeros, problem.survey.m)
    if max(k, 1) > active_set.capacity(problem):
        return math.inf
    return active_set.cost(problem, k) * problem.task.width**3


def _take_turns(
    problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
) -> Attempts:
    task, survey, watch = problem.task, problem.survey, monitor.watch
    whole = _finish_cost(problem, survey.n)
    leads = whole <= _SMALL_WORK or (
        survey.spectrum.unevenness > _EVEN and active_set.capacity(problem)
    )
    exact = ActiveSet(problem, task, x, watch) if leads else None
    large = whole > _LARGE_WORK
    work, share = _TRIAL_WORK if large else _LARGE_WORK, _SHARES[large]
    stepper, ended, may_finish = None, outcome.PAUSED, not leads
    while exact or ended == outcome.PAUSED:
        if exact:
            verdict = yield from finish(problem, exact, work, aims, monitor)
            if verdict != outcome.PAUSED and exact.warm and leads:  # the start may have misled it
                exact = ActiveSet(problem, task, None, watch)
                continue
            if verdict in (outcome.INFEASIBLE, outcome.ROUNDING):
                return verdict
            exact = exact if verdict == outcome.PAUSED else None
        if ended == outcome.PAUSED:
            stepper = stepper or Stepper(problem, aims, x, y, monitor)
            due = int(work / share / stepper.method.step_cost) if exact else 0
            ended = yield from stepper.turn(max(stepper.taken, _FIRST_STEPS, due))
        if ended == outcome.INFEASIBLE and large:
            return ended
        if stepper and may_finish:
            start: Array | None = stepper.method.best.x
            cost = _finish_cost(problem, int(np.count_nonzero(stepper.method.best.x)))
            spent = stepper.taken * stepper.method.step_cost
            if ended == outcome.INFEASIBLE:  # confirm it, and find the closest fit
                start, spent = None, _LARGE_WORK
            elif ended in (outcome.STALLED, outcome.EXHAUSTED):
                spent = max(_SHARES[0] * spent, _LARGE_WORK)
            if cost <= spent:
                exact, may_finish = ActiveSet(problem, task, start, watch), False
                work, share = _SHARES[0] * spent, _SHARES[0]
        work *= 2
    return ended
