"""What every method is given, and how it answers.

A method is a generator. It works for a short while, offers its best point, and when it has no
more to give it returns an ending. It never decides that it has succeeded: the certificate does.
Whoever asks must stop asking once the monitor halts.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

from lbfw._compiled.jit import inner
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem

#: Why a compiled loop returned, and from `INFEASIBLE` on, why a run ended.
GOING, CONVERGED, PAUSED, INFEASIBLE, ROUNDING, STALLED, EXHAUSTED = range(7)

#: Once y proves that a solution would be this many times larger than x, there is taken to be none.
HOPELESS = 1e6

#: Under this gap, an x that fits has about the right support.
SETTLED = 0.04

# Of two unproven answers, one that fits the data is more use than one with a small gap.
_GAP_WEIGHT = 0.01

# The methods' tests of progress assume a tolerance of at most this.
_LOOSEST = 0.1


class _Precision(NamedTuple):
    margin: float  # the share of tol that is aimed at
    finest: float  # the least aim


_DOUBLE, _SINGLE = _Precision(0.95, 50 * EPSILON), _Precision(0.8, 2 * SINGLE_EPSILON)


class Aims(NamedTuple):
    """A little inside the tolerance, but no finer than rounding allows."""

    tol: float  # for the gap
    slack: float  # of the residual norm over the noise
    rounding: float  # the least slack that means anything

    @classmethod
    def of(cls, problem: Problem, tol: float) -> "Aims":
        task, precision = problem.task, _SINGLE if problem.model.rounded else _DOUBLE
        tol = max(min(tol, _LOOSEST) * precision.margin, precision.finest)
        rounding = max(precision.finest * task.scale, problem.fuzz / 2)
        # With noise, users expect the constraint to hold relative to the noise, not to b.
        size = problem.model.weakest * task.scale if task.fit.exact else task.fit.noise
        return cls(tol, max(tol * size, rounding), rounding)


class Job(NamedTuple):
    problem: Problem
    aims: Aims
    monitor: Monitor


class Offer(NamedTuple):
    """A method's best point. Its arrays may change once the method goes on."""

    point: Point
    work: float  # since the last offer, in estimated nanoseconds; a guess keeps runs repeatable
    ready: bool = False  # whether to judge it: the method expects a proof, or has no better
    stuck: bool = False  # whether it has ceased to come nearer to fitting b
    settled: bool = False  # whether its gap is small enough for x to have about the right support


Run: TypeAlias = Generator[Offer, None, int]
Method: TypeAlias = Callable[[Job, Point], Run]


def turn(run: Run) -> Offer | int:
    """Return a run's next offer, or its ending."""
    try:
        return next(run)
    except StopIteration as end:
        return int(end.value)


@inner
def shortfall(excess: float, gap: float) -> float:
    """Rank a point by its relative residual beyond the fit, and its gap."""
    return max(excess, _GAP_WEIGHT * (1 - 1 / (1 + abs(gap)) if abs(gap) > 0.5 else abs(gap) / 1.5))
