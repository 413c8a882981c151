"""Solve on an A that stays on a cluster, in rounds that each take a pass or two over it.

A round solves a surrogate in the caller's memory, with all the methods, and then looks at all of
Aᴴy. It is one iteration of the run.
"""

import math
from collections.abc import Callable, Generator

import numpy as np

from lbfw._kernels.vectors import TINY, norm
from lbfw._linear.stacked import Stacked
from lbfw._methods.protocol import Candidate, Job
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate
from lbfw._remote.chunks import Halted
from lbfw._remote.surrogate import Surrogate, surrogate_near

#: Solves a problem to a tolerance, from a start.
Search = Callable[[Problem, Monitor, float, Point], tuple[Certificate, Ending]]

# A surrogate is solved to this share of the tolerance, and the columns left out may use up half as
# much.
_TOL_SHARE = 0.5

# After this many rounds the answer is taken to be too dense for the caller.
_MOST_ROUNDS = 15

# Where the surrogate has no feasible x, its y is a ray. This far along, every column that could
# help exceeds its weight.
_FAR_ALONG = 1e6


def _solve(
    job: Job, surrogate: Surrogate, start: Point, search: Search
) -> tuple[Certificate, Ending]:
    problem, tolerances, monitor = job
    local = surrogate.of(problem)
    with Monitor(max_time=monitor.seconds_left) as own:
        proof, ending = search(local, own, _TOL_SHARE * tolerances.gap, start)
    if ending is Ending.INFEASIBLE and local.loss.is_constraint:
        ray = local.loss.penalised().gradient(local.residual(proof.x))
        length = norm(ray) * problem.A.properties.column_norm
        proof = proof._replace(y=ray * (_FAR_ALONG / (length + TINY)))
    return proof, ending


def _lift(problem: Problem, surrogate: Surrogate, proofs: list[Certificate]) -> list[Point]:
    """Return the points as a proof will see them, so that it can use the same products."""
    return list(map(problem.as_returned, surrogate.lift([proof.point for proof in proofs])))


def in_rounds(job: Job, start: Point, search: Search) -> Generator[Candidate, None, Ending | Point]:
    """Yield each round's answer. Return a start for the other methods if no surrogate serves."""
    problem, tolerances, monitor = job
    remote = problem.A.properties.remote
    assert remote is not None
    for _ in range(_MOST_ROUNDS):
        try:
            with remote.chunks.until(monitor.should_halt):
                if (surrogate := surrogate_near(problem, start)) is None:
                    break
                proof, ending = _solve(job, surrogate, surrogate.lower(start), search)
                (start,) = _lift(problem, surrogate, [proof])
                dual_violation = surrogate.dual_violation(start)
        except Halted:
            yield Candidate(start)
            return monitor.halt
        del surrogate  # its columns must go before the next arrive
        is_complete = dual_violation <= _TOL_SHARE * tolerances.gap / 2
        x = problem.start_x(start)
        residual = problem.residual(x)
        monitor.tick(x, residual, norm(residual), proof.gap if is_complete else math.inf, False)
        yield Candidate(start, ready=is_complete)
        if is_complete and not (dual_violation > 0 and ending is Ending.CONVERGED):
            return Ending.PRECISION if ending is Ending.CONVERGED else ending
    return start


def foresee(jobs: list[Job], start: Point, search: Search) -> list[Point]:
    """Solve the first few problems of a path on one surrogate, which may not serve them all.

    One pass then makes the products with Aᴴ that their proofs will ask for.
    """
    problem = jobs[0].problem
    if (surrogate := surrogate_near(problem, start)) is None:
        return []
    proofs = []
    start = surrogate.lower(start)
    for job in jobs:
        proof, ending = _solve(job, surrogate, start, search)
        proofs.append(proof)
        start = proof.point
        if ending is not Ending.CONVERGED:
            break
    points = _lift(problem, surrogate, proofs)
    Stacked(problem.A, len(points)).rmatvecs(np.array([point.y for point in points]))
    return points
