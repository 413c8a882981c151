"""Give the methods a problem with the same minimiser, written so that its numbers are of one size.

Their steps suit rows and columns of about one length, and data without wild values. The certificate
still judges each candidate on the caller's own problem.
"""

import numpy as np

from lbfw._functions.loss import Euclidean
from lbfw._methods.protocol import Candidate, Job, Run, Solver, Tolerances, turn
from lbfw._problem.even import evened
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

# A sample is wild beyond this many usual deviations from the median, and is brought to so many.
_WILD = 300.0
_TAME = 30.0

# The usual deviation is this quantile of those that are not zero.
_USUAL_QUANTILE = 0.6

# Two slopes of a loss are the same if they differ by no more than this share.
_SAME_SLOPE = 1e-6

# An offset is taken out if it leaves under this share of b.
_SMALL_REST = 0.01


def _restated(job: Job, problem: Problem, tol: float) -> Job:
    return Job(problem, Tolerances.of(problem, tol), job.monitor)


def in_even_units(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on rows and columns of about one length, if A has others."""
    even = evened(job.problem, start.x)
    if even is None:
        return (yield from solver(job, start))
    run = solver(_restated(job, even.problem, tol), even.lower(start))
    with job.monitor.showing(even.lift_x, job.problem):
        while isinstance(candidate := turn(run), Candidate):
            yield candidate._replace(point=even.lift(candidate.point))
    return candidate


def _has_same_slopes(problem: Problem, residual: Array, change: Array) -> bool:
    """Whether the loss is straight over this change of the residual."""
    is_moved = change != 0
    here = problem.loss.gradient(residual)[is_moved]
    there = problem.loss.gradient(residual + change)[is_moved]
    return bool(np.allclose(here, there, rtol=_SAME_SLOPE, atol=0))


def _tamed(problem: Problem) -> Array | None:
    """Return b with its wild samples brought nearer, if the loss is straight that far out."""
    loss = problem.loss
    if loss.is_constraint or loss.square_weights is not None:
        return None
    middle = np.median(problem.b)
    deviations = problem.b - middle
    sizes = np.abs(deviations)
    usual = np.quantile(sizes[sizes > 0], _USUAL_QUANTILE, method="lower") if sizes.any() else 0.0
    is_wild = sizes > _WILD * usual
    b = np.where(is_wild, middle + np.copysign(_TAME * usual, deviations), problem.b)
    is_straight = is_wild.any() and _has_same_slopes(problem, b - middle, problem.b - b)
    return b if is_straight else None


def without_wild_samples(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on tamer data, for as long as its x leaves those samples far out."""
    problem, _, monitor = job
    b = _tamed(problem)
    if b is None:
        return (yield from solver(job, start))
    tame = problem.on(problem.model, problem.loss.restated(b, None))
    run = solver(_restated(job, tame, tol), start)
    with monitor.showing(np.asarray, problem):
        while True:
            candidate = turn(run)
            if not isinstance(candidate, Candidate):
                return candidate
            if candidate.ready and not monitor.halt:
                x = tame.start_x(candidate.point)
                if not _has_same_slopes(problem, tame.residual(x), problem.b - b):
                    break
            yield candidate
    return (yield from solver(job, Point(x)))


def without_offset(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on what the best free x leaves of b, if that is little and no bound minds.

    The methods for least squares see to that themselves.
    """
    problem, _, monitor = job
    is_small = problem.scale < _SMALL_REST * problem.b_norm
    if not is_small or isinstance(problem.loss, Euclidean):
        return (yield from solver(job, start))
    offset = problem.start_x(problem.baseline)
    lower, upper = problem.g.bounds
    if np.any((offset != 0) & (np.isfinite(lower) | np.isfinite(upper))):
        return (yield from solver(job, start))
    rest = problem.on(problem.model, problem.loss.restated(problem.rest, None))

    def lift(x: Array) -> Array:
        return x + offset

    if start.x is not None:
        start = start._replace(x=start.x - offset)
    run = solver(_restated(job, rest, tol), start)
    with monitor.showing(lift):
        while isinstance(candidate := turn(run), Candidate):
            x = lift(rest.start_x(candidate.point))
            yield candidate._replace(point=candidate.point._replace(x=x))
    return candidate
