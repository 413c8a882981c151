"""The method for total variation on pictures and volumes, with any loss and bounds.

Its sweeps carry information one point at a time. So where flat pieces are very large, or the
tolerance is too fine for single precision, it hands its point on to the general methods. If those
would not fit in memory, it goes on alone.
"""

import math

import numpy as np

from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._methods.variation.denoising import denoised, is_denoising
from lbfw._methods.variation.iterate import Pace
from lbfw._methods.variation.prox import MOST_AXES
from lbfw._methods.variation.reconstruction import Reconstruction
from lbfw._problem.ending import Ending
from lbfw._problem.grid_term import GridTerm
from lbfw._problem.problem import Point, Problem, frozen
from lbfw._proof.dual_feasibility import restore

# On fewer entries, the Python between sweeps costs more than they save.
_LEAST_SIZE = 4096

# Single precision holds the squares of numbers within this factor of 1, with room to spare.
_RANGE = 1e12

# About the finest gap that it reaches.
_FINEST_TOL = 5e-6

# It gives up if it expects to need more iterations than this; or alone, once it has had these.
_BUDGET = 750
_LONE_BUDGET = 10_000

# It also does after this many answers that were not proven.
_MOST_ATTEMPTS = 4

# In denoising, flat pieces are too large once λ times a weight is this many deviations of b.
_BROAD_SMOOTHING = 8.0


def _supports(problem: Problem) -> bool:
    term = problem.model.grid_term
    if term is None or term.is_line or problem.A.n < _LEAST_SIZE:
        return False
    sizes = term.weights.min(), term.weights.max(), problem.loss.lam or 1.0
    return len(term.grid.axes) <= MOST_AXES and all(1 / _RANGE < size < _RANGE for size in sizes)


def _is_broad(problem: Problem, term: GridTerm) -> bool:
    properties = problem.A.properties
    deviation = problem.scale * properties.column_norm / math.sqrt(problem.A.n)
    smoothing = problem.loss.lam * float(term.weights.mean())
    return is_denoising(problem) and smoothing > _BROAD_SMOOTHING * deviation


def _flat_answer(problem: Problem, term: GridTerm) -> Point | None:
    """Return the flat x, if the shortest p that goes with it is a proof."""
    if not (problem.loss.lam and problem.offset is not None and term.knows_null_space):
        return None
    y = problem.loss.gradient(problem.rest)
    point = restore(problem, Point(problem.free_fit, y, np.zeros(term.size)))
    assert point.p is not None
    return point if term.dual_norm(point.p) <= 1 else None


def _scale_duals(problem: Problem, point: Point) -> None:
    """Bring them into their domain in place, where a proof would need copies."""
    _, y, p = point
    assert y is not None
    assert p is not None
    divisor = max(problem.model.terms[0].dual_norm(p), 1.0)
    y /= divisor
    np.divide(p, divisor, out=p, dtype=float)


def _attempts(job: Job, point: Point, is_alone: bool) -> Run:
    problem, tolerances, monitor = job
    budget = _BUDGET
    if is_alone:
        budget = monitor.max_iter if monitor.limited else _LONE_BUDGET
    pace = Pace(max(tolerances.gap, _FINEST_TOL), budget, is_patient=is_alone)
    advance = denoised if is_denoising(problem) else Reconstruction(job)
    for _ in range(_MOST_ATTEMPTS):
        point = advance(job, point, pace)
        is_ready = is_alone or not pace.has_given_up
        if is_ready and advance is not denoised:
            point = restore(problem, point)
            _scale_duals(problem, point)
        point = frozen(problem.as_returned(point))
        yield Candidate(point, ready=is_ready)
        if pace.has_given_up:
            return Ending.MAX_ITER
    return Ending.PRECISION


def _run(job: Job, start: Point) -> Run:
    problem = job.problem
    term = problem.model.grid_term
    assert term is not None
    is_broad = _is_broad(problem, term)
    if is_broad and (flat := _flat_answer(problem, term)):
        yield Candidate(flat, ready=True, settled=True)
    if not term.has_room_in_general:
        return (yield from _attempts(job, start, is_alone=True))
    if not is_broad and job.tolerances.gap >= _FINEST_TOL:
        yield from _attempts(job, start, is_alone=False)
    return Ending.STALLED


VARIATION = Method("variation", _supports, _run)
