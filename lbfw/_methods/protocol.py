"""What every method is given, and how it answers.

A run is a generator. It works for a short while, yields its best point, and when it has no more to
give it returns an ending. It never decides that it has succeeded: the certificate does. Whoever
asks must stop asking once the monitor halts.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

from lbfw._compiled.jit import formula
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, extremes
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem

#: Under this gap, an x that fits has about the right support.
SETTLED_GAP = 0.04

#: Before any iterate, a noisy problem's minimiser is taken to have this many groups for each row.
LIKELY_SPARSITY = 0.05

#: A run's turn has this share of the work of all its turns before.
TURN_GROWTH = 0.25

# Of two unproven answers, one that fits the data is more use than one with a small gap.
_GAP_WEIGHT = 0.01

# The methods' tests of progress assume a tolerance of at most this.
_LOOSEST_TOL = 0.1

# Columns this many times weaker than the typical one are ordinary scatter, or a probe's error.
_ORDINARY_SPREAD = 10.0


class _Precision(NamedTuple):
    margin: float  # the share of tol that is aimed at
    finest: float  # the least aim
    rounding: float  # of a residual, relative to b


_DOUBLE = _Precision(margin=0.95, finest=50 * EPSILON, rounding=10 * EPSILON)
_SINGLE = _Precision(margin=0.8, finest=2 * SINGLE_EPSILON, rounding=SINGLE_EPSILON)


@per_model
def _weakest_column(model: Model) -> float:
    """Return the smallest ‖aⱼ‖ / wⱼ as a share of the ordinary range, and at most 1."""
    g = model.structure.group_norm
    if g is None:
        return 1.0
    is_unweighted = g.has_equal_weights
    if is_unweighted and model.A.properties.row_norm is not None:
        return 1.0
    ratios = model.group_norms
    if not is_unweighted:
        ratios = ratios[g.weights > 0] / g.weights[g.weights > 0]
    least, largest = extremes(ratios)
    if least * _ORDINARY_SPREAD >= largest:
        return 1.0
    ratios = ratios[ratios > EPSILON * largest]
    return min(float(_ORDINARY_SPREAD * ratios.min() / ratios.mean()), 1.0)


class Tolerances(NamedTuple):
    """What methods aim at: a little inside the caller's, but no finer than rounding allows."""

    gap: float
    violation: float  # of the loss's constraint
    rounding: float  # the least violation that means anything

    @classmethod
    def of(cls, problem: Problem, tol: float) -> "Tolerances":
        precision = _SINGLE if problem.model.rounded else _DOUBLE
        gap = max(min(tol, _LOOSEST_TOL) * precision.margin, precision.finest)
        explained_part = problem.b_norm - problem.scale
        rounding = max(precision.finest * problem.scale, precision.rounding * explained_part)
        size = problem.scale
        if (
            problem.structure.is_exact
        ):  # a weak column can hide much of the penalty in a small residual
            size *= _weakest_column(problem.model)
        elif problem.loss.radius or problem.structure.is_euclidean:  # relative to the noise
            size = problem.loss.radius
        if problem.is_strict and problem.loss.is_constraint:
            size = 0.0
        elif problem.loss.is_constraint:
            size = min(size, problem.shortfall or size)
        return cls(gap=gap, violation=max(gap * size, rounding), rounding=rounding)

    def as_gap(self, violation: float) -> float:
        """Return the gap that is as far from its tolerance."""
        return violation * self.gap / self.violation


class Job(NamedTuple):
    problem: Problem
    tolerances: Tolerances
    monitor: Monitor


class Candidate(NamedTuple):
    """A method's best point. Its arrays may change once the method goes on."""

    point: Point
    work: float = 0.0  # since the last one, in estimated nanoseconds; a guess keeps runs repeatable
    ready: bool = False  # whether to judge it: the method expects a proof, or has no better
    stuck: bool = False  # whether it has ceased to come nearer to fitting b
    on_target: bool = False  # whether a continuation has come down to the problem's own λ
    settled: bool = False  # whether its gap is small enough for x to have about the right support
    has_rival: bool = False  # whether the next must be judged too, although the monitor has halted


Run: TypeAlias = Generator[Candidate, None, Ending]
Solver: TypeAlias = Callable[[Job, Point], Run]


def _at_once(problem: Problem, groups_in_use: int) -> float:
    return 0.0


class Method(NamedTuple):
    """A solver, and the problems that it may be given."""

    name: str
    supports: Callable[[Problem], bool]
    run: Solver
    #: Roughly the least nanoseconds that an answer with so many nonzero groups can take.
    forecast: Callable[[Problem, int], float] = _at_once
    #: Whether a start without about the right support is worse for it than none.
    needs_settled_start: bool = True


def turn(run: Run) -> Candidate | Ending:
    """Return a run's next candidate, or its ending."""
    try:
        return next(run)
    except StopIteration as end:
        return end.value


@formula
def merit(violation: float, gap: float) -> float:
    """Rank a point by its relative violation and its gap; lower is better."""
    of_gap = _GAP_WEIGHT * (1 - 1 / (1 + abs(gap)))
    return violation if violation > of_gap else of_gap
