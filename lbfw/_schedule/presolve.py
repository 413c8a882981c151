"""Settle what needs no method: an answer that costs nothing, or an A that is zero."""

from lbfw._functions.losses.base import Misfit
from lbfw._methods.protocol import Candidate, Job, Run, Solver
from lbfw._monitor.ending import Ending
from lbfw._problem.free import free_entries
from lbfw._problem.problem import Point
from lbfw._types import Array


def _measures(loss: Misfit, residual: Array) -> tuple[float, float]:
    return loss.violation(residual), loss.value(residual)


def presolved(job: Job, start: Point, solver: Solver) -> Run:
    """Run the solver, unless what costs nothing is the answer already, or A is zero."""
    problem = job.problem
    loss = problem.loss
    violation, cost = _measures(loss, problem.rest)
    is_solved = violation + cost == 0
    is_solved |= problem.explained and not loss.least_residual().any()
    if is_solved and (problem.offset is None or problem.model.constraints is not None):
        is_solved = problem.model.contains(problem.start_x(problem.baseline))
    if not is_solved and problem.A.properties.column_norm:
        if start.x is None and free_entries(problem.model).size:
            start = Point(problem.free_fit)
        return (yield from solver(job, start))
    yield Candidate(problem.baseline, ready=True)
    return Ending.INFEASIBLE if not is_solved and violation else Ending.PRECISION
