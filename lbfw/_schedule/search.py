"""Put the methods' offers before the certificate, and keep the first proven or else the best."""

from collections.abc import Generator

import numpy as np

from lbfw._methods.closest import closest
from lbfw._methods.runs import (
    CONVERGED,
    INFEASIBLE,
    PAUSED,
    ROUNDING,
    STALLED,
    Aims,
    Job,
    Method,
    shortfall,
)
from lbfw._problem.free import stored_free
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._problem.reduction import Reduction
from lbfw._problem.watch import STOPPED
from lbfw._proof.certificate import Certificate, certify
from lbfw._schedule.race import race

# Steps that the closest fit may take, once it is known that nothing fits.
_CLOSEST_STEPS = 1600

# An answer within this many of the finest aims is as good as rounding allows.
_NEAR_FINEST = 4

Candidates = Generator[Point, None, int]


def _candidates(job: Job, start: Point, method: Method) -> Candidates:
    """Yield the offers that are worth a certificate: those that are ready, or come at a halt."""
    problem, monitor = job.problem, job.monitor
    trivial = problem.task.scale <= problem.task.fit.noise + problem.fuzz
    if trivial or problem.survey.column_norm == 0:
        yield Point(problem.free_fit, problem.rest)
        return ROUNDING if trivial else INFEASIBLE
    run = method(job, start)
    while True:
        try:
            offer = next(run)
        except StopIteration as end:
            return int(end.value)
        if offer.ready or monitor.halt:
            yield offer.point


def _reduced_candidates(job: Job, start: Point, method: Method, tol: float) -> Candidates:
    """The same, with the free columns set apart; with x ≥ 0, those that stay positive."""
    problem, model = job.problem, job.problem.model
    assert problem.free_fit is not None
    gone = problem.groups.entries(model.free)
    if model.nonneg:
        gone = gone[(problem.free_fit[gone] > 0) & (stored_free(model) is not None)]
    while gone.size:
        reduction = Reduction(problem, gone)
        inner = Job(reduction.problem, Aims.of(reduction.problem, tol), job.monitor)
        candidates = _candidates(inner, reduction.lower(start), method)
        with job.monitor.showing(reduction.lift_x):
            while True:
                try:
                    start = reduction.lift(next(candidates))
                except StopIteration as end:
                    return int(end.value)
                yield start
                if model.nonneg and start.x[gone].min() < 0:
                    break
        gone, start = gone[start.x[gone] >= 0], start._replace(x=np.maximum(start.x, 0))
    return (
        yield from _candidates(
            job, start if start.x is not None else Point(problem.free_fit), method
        )
    )


def _rank(proof: Certificate, tol: float) -> tuple[bool, float]:
    return proof.excess > tol, shortfall.py_func(proof.excess, proof.gap)  # type: ignore[attr-defined]


def search(
    problem: Problem, monitor: Monitor, tol: float, start: Point, method: Method = race
) -> tuple[Certificate, int]:
    """Return the answer and why the search ended: `CONVERGED` if proven, `PAUSED` if halted."""
    job, best = Job(problem, Aims.of(problem, tol), monitor), None
    if monitor.halt:
        proof = certify(
            problem, Point(problem.free_fit, problem.rest) if start.x is None else start, tol
        )
        return proof, CONVERGED if proof.error <= tol else PAUSED
    if problem.model.free.size:
        candidates = _reduced_candidates(job, start, method, tol)
    else:
        candidates = _candidates(job, start, method)
    loosest = max(tol, job.aims.tol)
    try:
        while True:
            proof = certify(problem, next(candidates), loosest)
            if proof.error <= tol:
                return proof, CONVERGED
            if (
                best is None
                or monitor.halt == STOPPED
                or _rank(proof, loosest) < _rank(best, loosest)
            ):
                best = proof
            if monitor.halt:
                return best, PAUSED
            if tol < job.aims.tol and proof.error <= _NEAR_FINEST * job.aims.tol:
                return proof, ROUNDING
    except StopIteration as end:
        ending = int(end.value)
    finally:
        candidates.close()
    best = best or certify(problem, Point(problem.free_fit), tol)
    if ending != INFEASIBLE or problem.survey.column_norm == 0:
        return best, ending
    x, residual, _ = closest(job, best.point.x, _CLOSEST_STEPS)
    best = min(best, certify(problem, Point(x, residual), tol), key=lambda each: each.residual_norm)
    return best, INFEASIBLE if best.excess > tol else STALLED
