"""Give the methods a problem with the same minimiser, written so that its numbers are of one size.

Their steps suit rows and columns of about one length, and data without wild values or a large
offset. The certificate still judges each candidate on the caller's own problem.
"""

from functools import partial

import numpy as np

from lbfw._kernels.vectors import norm
from lbfw._methods.protocol import Candidate, Job, Run, Solver, turn
from lbfw._problem.absorbed import absorbed
from lbfw._problem.even import evened
from lbfw._problem.free import are_all_free
from lbfw._problem.joint import exact_joint
from lbfw._problem.problem import Point, Problem
from lbfw._schedule.detour import run_on, run_on_joint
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


def _with_component_absorbed(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on all components but one, if that follows from the others."""
    fewer = absorbed(job.problem)
    if fewer is None:
        return solver(job, start)
    return run_on(fewer.problem, fewer.lift, job, fewer.lower(start), solver, tol)


def _as_one_regulariser(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on the parts of the penalty as one, if they have an exact joint prox."""
    joint = exact_joint(job.problem.model)
    return solver(job, start) if joint is None else run_on_joint(joint, job, start, solver)


def _in_even_units(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on rows and columns of about one length, if A has others."""
    even = evened(job.problem, start.x)
    if even is None:
        return solver(job, start)
    return run_on(even.problem, even.lift, job, even.lower(start), solver, tol)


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


def _without_wild_samples(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on tamer data, unless its answer comes near to those samples."""
    problem = job.problem
    b = _tamed(problem)
    if b is None:
        return (yield from solver(job, start))
    tame = problem.on(problem.model, problem.loss.restated(b))
    run = run_on(tame, lambda point: point, job, start, solver, tol)
    while isinstance(candidate := turn(run), Candidate):
        if candidate.ready and not job.monitor.halt:
            x = tame.start_x(candidate.point)
            if not _has_same_slopes(problem, tame.residual(x), problem.b - b):
                run.close()
                return (yield from solver(job, Point(x)))
        yield candidate
    return candidate


def _without_offset(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver on what the best free x leaves of b, if that is little and no bound minds.

    The methods for least squares with terms see to that themselves, in less memory.
    """
    problem = job.problem
    is_seen_to = problem.structure.is_euclidean and problem.model.terms
    if problem.scale > _SMALL_REST * problem.b_norm or is_seen_to or problem.model.constraints:
        return solver(job, start)
    offset = problem.start_x(problem.baseline)
    lower, upper = problem.g.bounds
    if np.any((offset != 0) & (np.isfinite(lower) | np.isfinite(upper))):
        return solver(job, start)

    def lift(point: Point) -> Point:
        return point._replace(x=offset + problem.start_x(point))

    rest = problem.on(problem.model, problem.loss.restated(problem.rest))
    lowered = start if start.x is None else start._replace(x=start.x - offset)
    return run_on(rest, lift, job, lowered, solver, tol)


def _with_slopes_near_one(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """With no penalty, nothing sets the size of y. The methods expect what a weight of 1 would."""
    problem = job.problem
    loss = problem.loss
    if loss.is_constraint or not are_all_free(problem.model):
        return solver(job, start)
    size = norm(loss.gradient(problem.rest)) * problem.A.properties.column_norm
    if not 0 < size < 1:
        return solver(job, start)

    def lift(point: Point) -> Point:
        return point if point.y is None else point._replace(y=size * point.y)

    steeper = problem.with_loss(loss.restated(problem.b, factor=1 / size))
    return run_on(steeper, lift, job, Point(start.x), solver, tol)


def restated(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver after each of these steps in turn."""
    steps = (
        _with_component_absorbed,
        _as_one_regulariser,
        _in_even_units,
        _without_wild_samples,
        _without_offset,
        _with_slopes_near_one,
    )
    for step in reversed(steps):
        solver = partial(step, solver=solver, tol=tol)
    return solver(job, start)
