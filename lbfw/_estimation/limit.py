"""λ = 0, as the limit of a small λ: the least loss within the bounds, and then the least penalty.

Where the loss can be zero, that is the exact problem, with b fitted to rounding. Otherwise the loss
is minimised alone, which gives the proof, and then the penalty among the x that fit as well.
"""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from lbfw._estimation.faces import face_fit, is_only_fit, with_newton_steps
from lbfw._estimation.rough import briefly, rough_minimiser, until_step
from lbfw._estimation.separation import endless_ways, has_no_minimum
from lbfw._functions.losses.ball import Equality
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._linear.span import FEW_NUMBERS
from lbfw._methods.closest_fit import closest_fit
from lbfw._methods.protocol import Candidate, Job, Run, Solver, turn
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._operators.stored import Dense
from lbfw._problem.free import fit_entries, free_span
from lbfw._problem.model import Model, only_constrained, unpenalised
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._schedule.detour import run_on
from lbfw._schedule.race import race
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# A choice among equally close fits is made no finer than this,
_FINEST_TOL = 1e-6

# and gets this many steps, or as many as have been taken.
_STORED_STEPS = 3000

# On a large operator it gets these. If they are too few, thousands are seldom enough.
_OPERATOR_STEPS = 300

# At a small λ, the penalty is this share of the loss, so that it hardly moves x.
_PENALTY_SHARE = 3e-6

# A start is found at this share of the λ that leaves x zero, which single precision reaches.
_SMALL_LAM = 1e-5

# After this many steps on the exact problem, as many ask whether any x within the bounds fits.
_HOPEFUL_STEPS = 100

# Separable classes mostly show within this many steps, long before the methods would give up.
_SEPARATING_STEPS = 300

# From this many rows for each column, an exact problem gains by dropping the redundant ones.
_TALL = 1.5

# The exact problem is solved to these shares of tol in turn, until correcting x leaves it proven.
_EXACT_SHARES = 1.0, 0.1, 0.01


def _is_small(problem: Problem) -> bool:
    return problem.A.m * problem.A.n <= FEW_NUMBERS


def fit_alone(scaled: ScaledProblem, rounds: bool = True) -> Problem:
    """Return the problem without its penalty, at an internal λ of 1.

    Unless it `rounds` as the caller's does, its answer is in double precision.
    """
    exact = scaled.problem.to_rounding()
    model = only_constrained(exact.model, single=rounds and exact.model.single)
    fit = exact.on(model, scaled.data_term.unweighed, rounds)
    if rounds and model.terms:  # its p is the end of the caller's
        p_units = np.atleast_1d(scaled.units.p)[-model.p_size :]
        fit.as_returned = scaled.units._replace(p=p_units).as_returned
    return fit


def _unrounded_closest(fit: Problem, monitor: Monitor, tol: float, start: Point) -> Outcome:
    if start.x is None and fit.structure.is_euclidean and not fit.g.bounded:
        proof = certify(fit, Point(fit.free_fit), tol)
        if proof.error <= tol:
            return Outcome(proof, Ending.CONVERGED)
    return search(fit, monitor, tol, start, with_newton_steps)


def _closest(
    scaled: ScaledProblem, fit: Problem, monitor: Monitor, tol: float, start: Point
) -> Outcome:
    """Minimise the loss alone: in double precision, since the rounding of b is the least of it."""
    if not fit.model.single:
        return _unrounded_closest(fit, monitor, tol, start)
    found, ending = _unrounded_closest(fit_alone(scaled, rounds=False), monitor, tol, start)
    proof = certify(fit, found.point, tol)
    if proof.error <= tol:
        return Outcome(proof, Ending.CONVERGED)
    return Outcome(proof, Ending.PRECISION if ending is Ending.CONVERGED else ending)


def _on_fewer_rows(job: Job, start: Point, solver: Solver = race) -> Run:
    """Run the solver on an exact problem with no more rows than the rank of a tall A."""
    problem = job.problem
    model = problem.model
    is_worth_it = problem.structure.is_exact and model.A.m >= _TALL * model.A.n
    is_worth_it &= not _is_small(problem)
    span = free_span(unpenalised(model, single=False)) if is_worth_it else None
    if span is None or span.quick is None or job.monitor.halt:
        return solver(job, start)
    mixing, coordinates = span.quick
    A = LinearMap(Properties(Dense(coordinates), 1, 1, quantise=False, gain=1.0))
    loss = Equality(coordinates @ span.fit(problem.b))
    fewer = problem.on(Model(A, model.g, model.terms, model.single, model.rounding), loss)

    def lift(point: Point) -> Point:
        return point if point.y is None else point._replace(y=point.y @ mixing @ span.columns)

    return run_on(fewer, lift, job, Point(start.x), solver, job.tolerances.gap)


def _chooser(fit: Problem, monitor: Monitor) -> Solver:
    """Return a solver for the choice among equally close fits, which no proof depends on."""
    steps = max(monitor.nit, _STORED_STEPS)
    if fit.A.properties.matrix is None and not _is_small(fit):
        steps = _OPERATOR_STEPS
    return partial(until_step, monitor.nit + steps)


def _least_penalty(
    scaled: ScaledProblem, fit: Problem, found: Certificate, monitor: Monitor, tol: float
) -> Certificate:
    """Return an x of less penalty that is as close a fit, or else the one that was found."""
    model = scaled.problem.model
    if not model.penalty(found.x) or is_only_fit(fit, found.x):
        return found
    x = found.x
    rough_tol = max(tol, _FINEST_TOL)
    if fit.loss.square_weights is None:  # then A x may differ among the closest fits
        lam = _PENALTY_SHARE * found.gap_unit / model.penalty(x)
        slight = scaled.fitted(lam=lam * scaled.data_term.lam_unit).unrounded()
        x = search(slight, monitor, rough_tol, Point(x), _chooser(fit, monitor)).proof.x
    if model.single or x is not found.x:
        unrounded = fit_alone(scaled, rounds=False)
        x = _unrounded_closest(unrounded, monitor, tol, found.point._replace(x=x)).proof.x
    same_fit = scaled.problem.on(model, Equality(model.A.matvec(x)))
    solver = partial(_on_fewer_rows, solver=_chooser(fit, monitor))
    for each in (x, _exact_fit(same_fit, monitor, rough_tol, Point(x), solver).proof.x):
        if model.penalty(each) < model.penalty(found.x):
            proof = certify(fit, found.point._replace(x=each), tol)
            found = proof if proof.error <= tol else found
    return found


def _corrected(exact: Problem, x: Array, movable: Array) -> Array:
    """Return the nearest x that fits b and differs only in some entries, as far as one is found."""
    excess = exact.loss.excess(exact.residual(x))
    if exact.A.m < exact.A.n:  # whose span would be a needless copy
        return x + fit_entries(exact.model, movable, excess)
    return x + face_fit(unpenalised(exact.model, single=False), movable, excess)


def _closer_fits(exact: Problem, x: Array, keeps_zeros: bool) -> Iterator[Array]:
    yield x
    is_inside = ~exact.g.at_bound(x)
    yield _corrected(exact, x, is_inside & (x != 0))
    if not keeps_zeros and (x[is_inside] == 0).any():
        yield _corrected(exact, x, is_inside)


def _exact_fit(
    exact: Problem, monitor: Monitor, tol: float, start: Point, solver: Solver = race
) -> Outcome:
    """Solve the exact problem, and then make its x fit to rounding.

    Only a finish gets there by itself, with its zeros. So a large problem's x is corrected instead.
    """
    strict = exact.to_rounding()
    for share in _EXACT_SHARES:
        proof, ending = search(exact, monitor, share * tol, start, solver)
        if proof.error > tol:
            return Outcome(proof, ending)
        start = proof.point
        for x in _closer_fits(exact, proof.x, keeps_zeros=_is_small(exact)):
            closer = certify(strict, start._replace(x=x), tol)
            if closer.error <= tol:
                return Outcome(closer, Ending.CONVERGED)
    return search(strict, monitor, tol, start, solver)


def _while_likely(job: Job, start: Point) -> Run:
    """Race the methods on the exact problem, unless its bounds seem to keep every x from b."""
    question = job.monitor.nit + _HOPEFUL_STEPS
    with contextlib.closing(race(job, start)) as run:
        while isinstance(candidate := turn(run), Candidate) and job.monitor.nit < question:
            yield candidate
        if not isinstance(candidate, Candidate):
            return candidate
        yield candidate
        found = closest_fit(job, candidate.point.x, _HOPEFUL_STEPS)
        if found.fits and not job.monitor.halt:
            return (yield from run)
    yield Candidate(Point(found.point.x), ready=True)
    return Ending.STALLED


def _is_likely_to_fit(exact: Problem) -> bool:
    """Whether to try the exact problem first. The closest fit begins with the span of A."""
    A = exact.A
    if not exact.b_norm or A.m < A.n:
        return True
    return A.m == A.n and free_span(unpenalised(exact.model, single=exact.model.single)) is None


def _at_small_lam(scaled: ScaledProblem, fit: Problem, monitor: Monitor) -> Point:
    """Return a start for a large closest fit. Coming down along λ keeps the working set small."""
    g = scaled.problem.structure.groupwise
    is_suited = fit.structure.is_euclidean and fit.g.bounded and fit.A.properties.matrix
    if g is None or not is_suited or _is_small(fit):
        return Point()
    lam = _SMALL_LAM * np.abs(fit.A.rmatvec(fit.b)).max() * scaled.data_term.lam_unit
    return Point(rough_minimiser(scaled.fitted(lam=lam), monitor, Point()).x if lam else None)


def _as_closest_fit(scaled: ScaledProblem, proof: Certificate) -> Certificate:
    """Return the proof of `fit_alone` as one for the caller."""
    return proof._replace(
        y=scaled.data_term.lam_unit * proof.y,
        p=None if proof.p is None else scaled.data_term.lam_unit * proof.p,
        penalty=scaled.model.penalty(proof.x),
        lam=0.0,
    )


def least_loss(
    scaled: ScaledProblem, monitor: Monitor, tol: float, start: Point
) -> tuple[Problem, Outcome]:
    """Return the problem that the answer is judged by, and the answer, with y as for λ = 1."""
    if (ways := endless_ways(scaled)) is None:
        return _least_loss(scaled, monitor, tol, start)
    fit = fit_alone(scaled)
    solver = partial(until_step, monitor.nit + _SEPARATING_STEPS)
    x = search(fit, monitor, tol, Point(start.x), solver).proof.x
    if not has_no_minimum(fit, ways, x):
        problem, outcome = _least_loss(scaled, monitor, tol, Point(x))
        if not has_no_minimum(fit, ways, x := outcome.proof.x):
            return problem, outcome
    return fit, Outcome(_as_closest_fit(scaled, certify(fit, Point(x), tol)), Ending.NO_MINIMUM)


def _least_loss(
    scaled: ScaledProblem, monitor: Monitor, tol: float, start: Point
) -> tuple[Problem, Outcome]:
    exact = scaled.fitted()
    is_in_doubt = False
    if _is_likely_to_fit(exact):
        is_in_doubt = exact.g.bounded and not _is_small(exact)
        outcome = _exact_fit(exact, monitor, tol, start, _while_likely if is_in_doubt else race)
        if outcome.ending is Ending.CONVERGED or monitor.halt:
            return exact, outcome
        start = Point(outcome.proof.x)
    fit = fit_alone(scaled)
    if start.x is None:
        start = _at_small_lam(scaled, fit, monitor)
    proof, ending = _closest(scaled, fit, monitor, tol, Point(start.x))
    if ending is Ending.CONVERGED and proof.y.any():
        proof = _least_penalty(scaled, fit, proof, monitor, tol)
    elif ending is Ending.CONVERGED:  # b can be fitted after all
        outcome = _exact_fit(exact, monitor, tol, Point(proof.x), briefly)
        if outcome.ending is Ending.CONVERGED:
            return exact, outcome
        if not (exact.structure.is_exact and is_only_fit(fit, proof.x)):  # else only y is missing
            return exact, _exact_fit(exact, monitor, tol, Point(proof.x), _on_fewer_rows)
    elif is_in_doubt and not monitor.halt and proof.residual_norm <= tol * fit.b_norm:
        outcome = _exact_fit(exact, monitor, tol, Point(proof.x))  # it was given up too soon
        if outcome.ending is Ending.CONVERGED:
            return exact, outcome
    return fit, Outcome(_as_closest_fit(scaled, proof), ending)
