"""Put the methods' offers before the certificate, and keep the first proven or else the best."""

import contextlib

import numpy as np

from lbfw._compiled.jit import in_python
from lbfw._methods.closest import closest
from lbfw._methods.runs import (
    CONVERGED,
    INFEASIBLE,
    PAUSED,
    ROUNDING,
    Aims,
    Job,
    Method,
    Offer,
    Run,
    shortfall,
    turn,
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


def _offers(job: Job, start: Point, method: Method) -> Run:
    """Run the method, unless what costs nothing fits already, or nothing more can be fitted."""
    problem = job.problem
    trivial = problem.task.scale <= problem.task.fit.noise + problem.fuzz
    if not trivial and problem.survey.column_norm:
        return (yield from method(job, start))
    yield Offer(Point(problem.free_fit, problem.rest), 0.0, True)
    return ROUNDING if trivial else INFEASIBLE


def _offers_without_free(job: Job, start: Point, method: Method, tol: float) -> Run:
    """The same, with the free columns set apart; with x ≥ 0, those that stay positive."""
    problem, model, monitor = job.problem, job.problem.model, job.monitor
    gone = problem.groups.entries(model.free)
    if model.nonneg:
        gone = gone[(problem.free_fit[gone] > 0) & (stored_free(model) is not None)]
    while gone.size:
        reduction = Reduction(problem, gone)
        run = _offers(
            Job(reduction.problem, Aims.of(reduction.problem, tol), monitor),
            reduction.lower(start),
            method,
        )
        with monitor.showing(reduction.lift_x):
            while isinstance(offer := turn(run), Offer):
                if offer.ready or monitor.halt:
                    start = reduction.lift(offer.point)
                    if model.nonneg and start.x[gone].min() < 0 and not monitor.halt:
                        break
                    yield offer._replace(point=start)
            else:
                return offer
        gone, start = gone[start.x[gone] >= 0], start._replace(x=np.maximum(start.x, 0))
    return (yield from _offers(job, Point(problem.free_fit) if start.x is None else start, method))


def _better(best: Certificate | None, proof: Certificate, tol: float) -> Certificate:
    """Return the more useful of two unproven answers: first of all, one that fits."""

    def rank(each: Certificate) -> tuple[bool, float]:
        return each.excess > tol, in_python(shortfall)(each.excess, each.gap)

    return proof if best is None else min(best, proof, key=rank)


def _judge(job: Job, run: Run, tol: float) -> tuple[Certificate | None, int]:
    """Certify each offer that is ready, until one is proven or the run ends."""
    (problem, aims, monitor), best = job, None
    while isinstance(offer := turn(run), Offer):
        if not (offer.ready or monitor.halt):
            continue
        proof = certify(problem, offer.point, max(tol, aims.tol))
        if proof.error <= tol:
            return proof, CONVERGED
        best = proof if monitor.halt == STOPPED else _better(best, proof, max(tol, aims.tol))
        if monitor.halt:
            return best, PAUSED
        if tol < aims.tol and proof.error <= _NEAR_FINEST * aims.tol:
            return proof, ROUNDING
    return best, offer


def search(
    problem: Problem, monitor: Monitor, tol: float, start: Point, method: Method = race
) -> tuple[Certificate, int]:
    """Return the answer and why the search ended: `CONVERGED` if proven, `PAUSED` if halted."""
    job, baseline = (
        Job(problem, Aims.of(problem, tol), monitor),
        Point(problem.free_fit, problem.rest),
    )
    if monitor.halt:
        proof = certify(problem, baseline if start.x is None else start, tol)
        return proof, CONVERGED if proof.error <= tol else PAUSED
    run = (
        _offers_without_free(job, start, method, tol)
        if problem.model.free.size
        else _offers(job, start, method)
    )
    with contextlib.closing(run):
        best, ending = _judge(job, run, tol)
    best = best or certify(problem, baseline, tol)
    if ending == INFEASIBLE and problem.survey.column_norm:
        nearer = certify(problem, closest(job, best.point.x, _CLOSEST_STEPS).point, tol)
        best = min(best, nearer, key=lambda each: each.residual_norm)
        ending = INFEASIBLE if best.excess > tol else ROUNDING
    return best, ending
