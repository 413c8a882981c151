"""Put the candidates before the certificate, and keep the first proven or else the best."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lbfw._methods.closest_fit import closest_fit
from lbfw._methods.protocol import Candidate, Job, Run, Solver, Tolerances, merit, turn
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.feasible import anchor, feasibility_problem
from lbfw._problem.free import are_all_free, flattened, knows_all_flats
from lbfw._problem.free_part import free_part
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import FLAT_TOL, Certificate, certify
from lbfw._remote.rounds import in_rounds
from lbfw._schedule.presolve import presolved
from lbfw._schedule.race import race
from lbfw._schedule.restatement import restated
from lbfw._types import Array

# Steps that the closest fit may take, once it is known that nothing fits.
_CLOSEST_FIT_STEPS = 1600

# An answer within this many times the finest tolerance is as good as rounding allows.
_NEAR_FINEST = 4

# A free x that leaves under this share of b is likely to be near one that fits exactly.
_NEAR_FIT = 1e-6

_Found = Array | None
_Finder = Callable[[], _Found]


class Outcome(NamedTuple):
    """The answer, and why the search ended: `CONVERGED` only if it is proven."""

    proof: Certificate
    ending: Ending


def _better(best: Certificate | None, proof: Certificate, tol: float) -> Certificate:
    """Return the more useful of two unproven answers: one that fits, or clearly costs less."""
    if best is None:
        return proof
    if best.unmet or proof.unmet:
        return min(proof, best, key=lambda each: each.unmet)
    if not (best.violation or proof.violation):
        cheaper, dearer = sorted((proof, best), key=lambda each: each.objective)
        if dearer.objective - cheaper.objective > tol * cheaper.penalty:
            return cheaper

    def rank(each: Certificate) -> tuple[bool, float]:
        return each.violation > tol, merit(each.violation, each.gap)

    return min(proof, best, key=rank)


def _best_free_x(problem: Problem, monitor: Monitor, tol: float) -> Array | None:
    """Return the free x of the least loss, which the methods reach only in the limit."""
    part = None if are_all_free(problem.model) else free_part(problem)
    if part is None or not part.problem.A.properties.column_norm:
        return None
    with Monitor(max_time=monitor.seconds_left) as own:
        x = part.lift(search(part.problem, own, tol, Point()).proof.x)
    return x if problem.g.contains(x) else None


def _if_inconsistent(model: Model, monitor: Monitor) -> Array | None:
    """Return the x that comes closest, if none within the bounds meets the linear constraints."""
    if model.constraints is None or not model.unmet(anchor(model)):
        return None
    if _if_inconsistent not in model.memo:
        with Monitor(max_time=monitor.seconds_left) as own:
            proof, ending = search(feasibility_problem(model), own, FLAT_TOL, Point(anchor(model)))
        model.memo[_if_inconsistent] = proof.x if ending is Ending.INFEASIBLE else None
    return model.memo[_if_inconsistent]


def _once(find: _Finder) -> _Finder:
    """Remember the answer. `functools.cache` would take a hundredth of a small solve to set up."""
    answers: list[_Found] = []

    def remembered() -> _Found:
        if not answers:
            answers.append(find())
        return answers[0]

    return remembered


def _made_exact(problem: Problem, proof: Certificate, best_free_x: Array | None) -> Array | None:
    """Return the free x that this one is heading for, if that is known."""
    is_near_fit = proof.residual_norm <= _NEAR_FIT * problem.b_norm
    if is_near_fit and problem.model.penalty_terms and not knows_all_flats(problem.model):
        return flattened(problem.model, proof.x, problem.b)
    return best_free_x


def _no_worse_than(point: Point, problem: Problem, outcome: Outcome, tol: float) -> Outcome:
    """Return a free point in place of an unproven one that it beats.

    A tie to rounding may hide a real loss behind one huge entry of b, so it takes a proof.
    """
    proof, ending = outcome
    loss = problem.loss
    x = problem.start_x(point)
    rest = problem.residual(x) if x.any() else problem.b
    cost = loss.value(rest) + problem.g.least_value
    is_dearer = cost >= (1 + problem.model.fit_share) * proof.objective  # never beside a NaN
    fits_as_well = problem.relative(loss.violation(rest)) <= proof.violation
    if is_dearer or not (fits_as_well and problem.model.contains(x)):
        return outcome
    free = certify(problem, point, tol)
    if free.error <= min(tol, FLAT_TOL):
        return Outcome(free, Ending.CONVERGED)
    return outcome if cost >= proof.objective else Outcome(free, ending)


def _judge(job: Job, run: Run, tol: float, best_free_x: _Finder) -> Outcome:
    """Certify each candidate that is ready, until one is proven or the run ends.

    One that is stuck short of its method's own, stricter fit may pass and yet have dropped weak
    columns. It is kept in reserve while the others try.
    """
    problem, tolerances, monitor = job
    reachable = max(tol, tolerances.gap)
    best = reserve = None
    while isinstance(candidate := turn(run), Candidate):
        if not (candidate.ready or monitor.halt):
            continue
        proof = certify(problem, candidate.point, reachable)
        is_inexact = proof.is_free and proof.error > tol and not monitor.halt
        if is_inexact and (x := _made_exact(problem, proof, best_free_x())) is not None:
            exact = certify(problem, candidate.point._replace(x=x), reachable)
            proof = exact if exact.error <= tol else _better(proof, exact, reachable)
        monitor.confirm(proof.gap)
        if proof.error <= tol:
            if not candidate.stuck:
                return Outcome(proof, Ending.CONVERGED)
            reserve = Outcome(proof, Ending.CONVERGED)
        best = proof if monitor.halt is Ending.STOPPED else _better(best, proof, reachable)
        if monitor.halt and not candidate.has_rival:
            return reserve or Outcome(best, monitor.halt)
        if tol < reachable and proof.error <= _NEAR_FINEST * reachable:
            return reserve or Outcome(proof, Ending.PRECISION)
    return reserve or Outcome(best or certify(problem, problem.baseline, tol), candidate)


def candidates(job: Job, start: Point, solver: Solver, tol: float) -> Run:
    """Run the solver: on surrogates if A is on a cluster, and then if need be on A itself."""
    if job.problem.A.properties.is_remote:
        outcome = yield from in_rounds(job, start, partial(search, solver=solver))
        if isinstance(outcome, Ending):
            return outcome
        start = Point(outcome.x)
    return (yield from restated(job, start, partial(presolved, solver=solver), tol))


def search(
    problem: Problem, monitor: Monitor, tol: float, start: Point, solver: Solver = race
) -> Outcome:
    """Solve a problem to this tolerance, within the monitor's limits."""
    if monitor.halt:
        proof = certify(problem, problem.baseline if start.x is None else start, tol)
        return Outcome(proof, Ending.CONVERGED if proof.error <= tol else monitor.halt)
    if (x := _if_inconsistent(problem.model, monitor)) is not None:
        return Outcome(certify(problem, Point(x), tol), Ending.INFEASIBLE)
    job = Job(problem, Tolerances.of(problem, tol), monitor)
    monitor.expect(math.inf)  # any gap that it has is another problem's
    best_free_x = _once(partial(_best_free_x, problem, monitor, tol))
    with contextlib.closing(candidates(job, start, solver, tol)) as run:
        proof, ending = _judge(job, run, tol, best_free_x)
    properties = problem.A.properties
    # On a cluster, the closest fit of a surrogate or of the race has to do.
    may_be_closer = properties.column_norm and not (
        properties.is_remote or problem.model.constraints
    )
    if ending is Ending.INFEASIBLE and problem.loss.is_constraint and may_be_closer:
        closest = certify(problem, closest_fit(job, proof.x, _CLOSEST_FIT_STEPS).point, tol)
        proof = min(proof, closest, key=lambda each: each.residual_norm)
        ending = Ending.INFEASIBLE if proof.violation > tol else Ending.PRECISION
    if ending in (Ending.CONVERGED, Ending.STOPPED, Ending.INFEASIBLE):
        return Outcome(proof, ending)
    x = None if monitor.halt else best_free_x()
    free = problem.baseline if x is None else proof.point._replace(x=x)
    return _no_worse_than(free, problem, Outcome(proof, ending), tol)
