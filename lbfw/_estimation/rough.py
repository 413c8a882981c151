"""Solves whose answers only guide a choice, and so need neither precision nor a proof."""

import contextlib
import math

from lbfw._methods.protocol import Candidate, Job, Run, Tolerances, turn
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._schedule.race import race
from lbfw._schedule.search import candidates

#: Only the predictions matter, and they settle long before the gap does.
ROUGH_TOL = 1e-2

# A brief solve may take this many steps, or as many as all solves before it.
_BRIEF_STEPS = 100

# On a cluster it takes this many rounds: a minimiser on the likeliest columns predicts as well.
_BRIEF_ROUNDS = 2


def until_step(limit: int, job: Job, start: Point) -> Run:
    """Race the methods, but settle for what they have once the monitor has counted so far."""
    with contextlib.closing(race(job, start)) as run:
        while isinstance(candidate := turn(run), Candidate):
            if job.monitor.nit >= limit:
                yield candidate._replace(ready=True)
                return Ending.STALLED
            yield candidate
    return candidate


def briefly(job: Job, start: Point) -> Run:
    return until_step(job.monitor.nit + max(job.monitor.nit, _BRIEF_STEPS), job, start)


def rough_minimiser(problem: Problem, monitor: Monitor, start: Point) -> Point:
    """Return the first answer that a brief race offers, unchecked."""
    job = Job(problem, Tolerances.of(problem, ROUGH_TOL), monitor)
    has_rounds = problem.A.properties.is_remote and problem.structure.groupwise is not None
    last_round = monitor.nit + _BRIEF_ROUNDS if has_rounds else math.inf
    with contextlib.closing(candidates(job, start, briefly, ROUGH_TOL)) as run:
        while not monitor.halt and isinstance(candidate := turn(run), Candidate):
            if candidate.ready or monitor.halt or monitor.nit >= last_round:
                return candidate.point
    return problem.baseline if start.x is None else start
