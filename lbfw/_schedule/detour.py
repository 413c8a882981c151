"""Run a solver on another problem, and hand on its points as those of the job's own."""

from collections.abc import Callable

from lbfw._methods.protocol import Candidate, Job, Run, Solver, Tolerances, turn
from lbfw._problem.joint import Joint
from lbfw._problem.problem import Point, Problem


def run_on(
    other: Problem,
    lift: Callable[[Point], Point],
    job: Job,
    start: Point,
    solver: Solver,
    tol: float,
) -> Run:
    """`lift` turns a point of the other problem into one of the job's."""
    problem, _, monitor = job
    run = solver(Job(other, Tolerances.of(other, tol), monitor), start)
    with monitor.showing(lambda x: problem.start_x(lift(Point(x))), problem):
        while isinstance(candidate := turn(run), Candidate):
            yield candidate._replace(point=lift(candidate.point))
    return candidate


def run_on_joint(joint: Joint, job: Job, start: Point, solver: Solver) -> Run:
    """A candidate's p takes a product, so only one that will be judged gets it."""
    problem = job.problem
    run = solver(job._replace(problem=problem.on(joint.model, problem.loss)), joint.lower(start))
    while isinstance(candidate := turn(run), Candidate):
        if candidate.ready or job.monitor.halt:
            candidate = candidate._replace(point=joint.lift(candidate.point))
        yield candidate
    return candidate
