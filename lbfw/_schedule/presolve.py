"""Settle what needs no method: an answer that costs nothing, and the columns of weight zero."""

import numpy as np

from lbfw._functions.losses.base import Misfit
from lbfw._methods.protocol import Candidate, Job, Run, Solver, Tolerances, turn
from lbfw._monitor.ending import Ending
from lbfw._problem.free import free_entries, free_span
from lbfw._problem.problem import Point, Problem
from lbfw._problem.reduction import Reduction
from lbfw._types import Array


def _measures(loss: Misfit, residual: Array) -> tuple[float, float]:
    return loss.violation(residual), loss.value(residual)


def _unless_trivial(job: Job, start: Point, solver: Solver) -> Run:
    """Run the solver, unless what costs nothing is the answer already, or A is zero."""
    problem = job.problem
    loss = problem.loss
    violation, cost = _measures(loss, problem.rest)
    is_solved = violation + cost == 0
    is_solved |= problem.explained and not loss.least_residual().any()
    if is_solved and problem.offset is None:
        is_solved = problem.g.contains(np.zeros(problem.A.n))
    if not is_solved and problem.A.properties.column_norm:
        return (yield from solver(job, start))
    yield Candidate(problem.baseline, ready=True)
    return Ending.INFEASIBLE if not is_solved and violation else Ending.PRECISION


def _removable(problem: Problem) -> Array:
    """Return the free entries that are likely to stay off their bound."""
    entries = free_entries(problem.model)
    is_least_squares = problem.structure.is_euclidean and problem.g.is_norm
    if not (entries.size and is_least_squares) or problem.explained:
        return entries[:0]
    if not problem.g.bounded:
        return entries
    assert problem.free_fit is not None
    if free_span(problem.model) is None:
        return entries[:0]
    return entries[~problem.g.at_bound(problem.free_fit)[entries]]


def presolved(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver with the free columns set apart, taking back any that pass their bound."""
    problem, _, monitor = job
    g = problem.g
    removed = _removable(problem)
    while removed.size:
        reduction = Reduction(problem, removed)
        reduced = Job(reduction.problem, Tolerances.of(reduction.problem, tol), monitor)
        run = _unless_trivial(reduced, reduction.lower(start), solver)
        with monitor.showing(reduction.lift_x):
            while True:
                candidate = turn(run)
                if isinstance(candidate, Ending):
                    return candidate
                if candidate.ready or monitor.halt:
                    start = reduction.lift(candidate.point)
                    x = problem.start_x(start)
                    if not (g.contains(x[removed]) or monitor.halt):
                        break
                    yield candidate._replace(point=start)
        removed = removed[x[removed] >= g.lower]
        start = start._replace(x=g.project(x))
    if start.x is None and free_entries(problem.model).size:
        start = Point(problem.free_fit)
    return (yield from _unless_trivial(job, start, solver))
