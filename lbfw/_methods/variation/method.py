"""The method for total variation on pictures and volumes, with any loss, bounds and other parts.

Its sweeps carry information one point at a time. So where flat pieces are very large, or the
tolerance is too fine for single precision, it hands its point on to the general methods. If those
would not fit in memory, it goes on alone.
"""

import math

import numpy as np

from lbfw._functions.terms.grid import GridTerm
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._methods.variation.denoising import denoised, is_denoising
from lbfw._methods.variation.iterate import p_dtype
from lbfw._methods.variation.patience import Patience
from lbfw._methods.variation.prox import MOST_AXES
from lbfw._methods.variation.reconstruction import Reconstruction
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem, frozen
from lbfw._proof.dual_feasibility import restore

# On fewer entries, the Python between sweeps costs more than they save.
_LEAST_SIZE = 4096

# Single precision holds the squares of numbers within this factor of 1, with room to spare.
_RANGE = 1e12

# About the finest gap that it reaches.
_FINEST_TOL = 5e-6

# It gives up if it expects to need more iterations than this, in denoising and otherwise;
_DENOISING_BUDGET = 1000
_BUDGET = 4000

# or alone, once it has had these.
_LONE_BUDGET = 10_000

# It also does after this many answers that were not proven.
_MOST_ATTEMPTS = 6

# In denoising, the answer may well be flat once λ times a weight is this many deviations of b;
_STRONG_SMOOTHING = 4.0

# and from this many, its pieces are too large.
_BROAD_SMOOTHING = 24.0


def _supports(problem: Problem) -> bool:
    term = problem.structure.grid_term
    if term is None or term.is_line or problem.A.n < _LEAST_SIZE:
        return False
    if problem.structure.net is not None and max(map(np.max, problem.structure.net)) >= _RANGE:
        return False
    sizes = [term.weights.min(where=term.weights > 0, initial=1.0), term.weights.max()]
    if problem.loss.lam:
        sizes.append(problem.loss.lam)
    return len(term.grid.axes) <= MOST_AXES and all(1 / _RANGE < size < _RANGE for size in sizes)


def _smoothing(problem: Problem, term: GridTerm) -> float:
    if not is_denoising(problem):
        return 0.0
    deviation = problem.scale * math.sqrt(problem.A.properties.isometry_square / problem.A.n)
    return problem.loss.lam * float(term.weights.mean()) / deviation


def _flat_answer(problem: Problem, term: GridTerm) -> Point:
    """Return the flat x, with the shortest p that goes with it."""
    y = problem.loss.gradient(problem.rest)
    p = term.balanced(np.zeros(term.size, p_dtype(problem)), problem.A.rmatvec(y))
    return Point(problem.free_fit, y, p)


def _scale_duals(problem: Problem, point: Point) -> None:
    """Bring them into their domain in place, where a proof would need copies."""
    _, y, p = point
    assert y is not None
    assert p is not None
    divisor = max(1.0, *(term.dual_norm(p[term.part]) for term in problem.model.terms))
    y /= divisor
    np.divide(p, divisor, out=p, dtype=float)


def _patience(job: Job, is_alone: bool) -> Patience:
    budget = _DENOISING_BUDGET if is_denoising(job.problem) else _BUDGET
    if is_alone:
        budget = job.monitor.max_iter if job.monitor.limited else _LONE_BUDGET
    return Patience(max(job.tolerances.gap, _FINEST_TOL), budget, is_alone)


def _run(job: Job, point: Point) -> Run:
    problem = job.problem
    term = problem.structure.grid_term
    assert term is not None
    smoothing = _smoothing(problem, term)
    if smoothing > _STRONG_SMOOTHING and problem.offset is not None:
        flat = _flat_answer(problem, term)
        assert flat.p is not None
        if term.dual_norm(flat.p) <= 1:
            yield Candidate(flat, ready=True)
        if point.p is None:  # start with the broad features right
            point = Point(p=flat.p)
        del flat

    is_alone = not term.has_room_in_general
    if not is_alone and (smoothing > _BROAD_SMOOTHING or job.tolerances.gap < _FINEST_TOL):
        return Ending.STALLED
    patience = _patience(job, is_alone)
    advance = denoised if is_denoising(problem) else Reconstruction(job)
    for _ in range(_MOST_ATTEMPTS):
        point = advance(job, point, patience)
        is_ready = is_alone or not patience.has_given_up
        if is_ready and advance is not denoised:
            point = restore(problem, point)
            _scale_duals(problem, point)
        point = frozen(problem.as_returned(point))
        yield Candidate(point, ready=is_ready)
        if patience.has_given_up:
            break
        patience.learn_of_failure(job.monitor.gap)
    if not is_alone:
        return Ending.STALLED
    return Ending.MAX_ITER if patience.has_given_up else Ending.PRECISION


VARIATION = Method("variation", _supports, _run)
