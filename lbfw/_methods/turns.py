"""One turn of each resumable method: what it offers, and when it has no more to give."""

import math

from lbfw._methods import outcome
from lbfw._methods.active_set import ActiveSet
from lbfw._methods.aims import Aims, Attempts
from lbfw._methods.dual_search import polish_dual
from lbfw._methods.least_squares import misses_range
from lbfw._methods.recentred import Recentred
from lbfw._methods.splitting import Splitting
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# Without max_iter, the iteration gets this many steps. The active set gets this much work, and
# this many entries for each row.
_MOST_STEPS, _MOST_WORK, _MOST_ENTRIES = 50_000, 1e11, 300

# The iteration is stuck if two turns, so four times the steps, leave this share of the shortfall.
_STUCK = 0.7

# Being stuck ends it after this many steps, or at once within this many roundings of the answer.
_TRIAL_STEPS, _NEAR_ROUNDING = 3000, 1e4

# An iteration whose answers the certificate keeps rejecting aims this much finer at most.
_TIGHTEST = 1e-3

# After this many steps the iteration is slow enough that polishing y pays. That is first tried
# at this multiple of the tolerance, and again when the gap has fallen by at least this factor.
_POLISH_AFTER, _POLISHABLE, _RETRY = 100, 20.0, 1.5


class Stepper:
    """Runs the first-order method that suits the operator."""

    def __init__(
        self, problem: Problem, aims: Aims, x: Array | None, y: Array | None, monitor: Monitor
    ) -> None:
        self._problem, self._aims, self._monitor = problem, aims, monitor
        orthogonal = problem.survey.spectrum.orthogonal
        self.method = (Splitting if orthogonal else Recentred)(problem, x, y)
        self.taken, self._tighten, self._reach = 0, 1.0, _POLISHABLE
        self._shortfalls = [math.inf, math.inf]

    def turn(self, steps: int) -> Attempts:
        """Take about this many steps."""
        problem, monitor, best = self._problem, self._monitor, self.method.best
        ended = yield from self._advance(monitor.nit + steps)
        self.taken += steps
        self._shortfalls.append(shortfall := best.measures[0])
        if ended == outcome.PAUSED and shortfall > _STUCK * self._shortfalls[-3]:
            if shortfall < _NEAR_ROUNDING * problem.rounding:
                ended = outcome.ROUNDING
            elif (x := misses_range(problem, self._aims.tol, steps, monitor)) is not None:
                yield x, best.y
                return outcome.INFEASIBLE
            elif self.taken > _TRIAL_STEPS:
                ended = outcome.STALLED
        if ended == outcome.PAUSED and self.taken >= _MOST_STEPS and not monitor.limited:
            ended = outcome.EXHAUSTED
        yield best.x, best.y
        return ended

    def _advance(self, until: int) -> Attempts:
        monitor, best, ended = self._monitor, self.method.best, outcome.CONVERGED
        while ended == outcome.CONVERGED:
            slack, tol = self._aims.slack * self._tighten, self._aims.tol * self._tighten
            reach = self._reach if self.taken >= _POLISH_AFTER else 1.0
            ended = self.method.run(until, slack, tol, reach * tol, monitor.watch)
            if monitor.halt:
                yield best.x, best.y
            if ended != outcome.CONVERGED:
                break
            y, gap = best.y, best.measures[1]
            if gap > tol:
                y, gap = polish_dual(self._problem, best.x, y, tol, monitor.watch)
                self._reach = max(best.measures[1] / tol / max(gap / tol, _RETRY), 1.0)
            if abs(gap) <= tol or monitor.halt:
                yield best.x, y
                self._tighten /= 4  # the certificate disagreed
                ended = ended if self._tighten > _TIGHTEST else outcome.ROUNDING
        return ended


def finish(
    problem: Problem, method: ActiveSet, work: float, aims: Aims, monitor: Monitor
) -> Attempts:
    """Give the active set a turn of about `work` nanoseconds."""
    task, ended = problem.task, method.run(work, aims, monitor.watch)
    yield method.x, method.y
    if ended == outcome.BARELY_MISSES:  # solve for the nearest b that does not
        nearest = task._replace(b=problem.matvec(method.latest), noise=0.0)
        method = ActiveSet(problem, nearest, method.latest, monitor.watch)
        method.run(_MOST_WORK, aims, monitor.watch)
        yield method.x, method.y
        return outcome.ROUNDING
    if ended == outcome.PAUSED and not monitor.limited:
        entries, spent = method.effort
        if entries > _MOST_ENTRIES * task.b.size or spent > _MOST_WORK:
            return outcome.EXHAUSTED
    return outcome.ROUNDING if ended == outcome.CONVERGED else ended
