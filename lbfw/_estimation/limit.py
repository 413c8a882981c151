"""λ = 0, as the limit of a small λ: the least loss within the bounds, and then the least penalty.

Where the loss can be zero, that is the exact problem, with b fitted to rounding. Otherwise the loss
is minimised alone, which gives the proof, and then the penalty among the x that fit as well.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lbfw._estimation.rough import briefly
from lbfw._functions.losses.ball import Equality
from lbfw._kernels.least_squares import least_squares
from lbfw._methods.protocol import Solver
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.free import FEW_NUMBERS, free_span
from lbfw._problem.model import unpenalised
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._schedule.race import race
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# A choice among equally close fits is made no finer than this,
_FINEST_TOL = 1e-6

# and gets this many steps, or as many as have been taken.
_MOST_STEPS = 3000

# At a small λ, the penalty is this share of the loss, so that it hardly moves x.
_PENALTY_SHARE = 3e-6

# The exact problem is solved to these shares of tol in turn, until correcting x leaves it proven.
_EXACT_SHARES = 1.0, 0.1, 0.01


def fit_alone(scaled: ScaledProblem, rounds: bool = True) -> Problem:
    """Return the problem without its penalty, at an internal λ of 1.

    Unless it `rounds` as the caller's does, its answer is in double precision.
    """
    exact = scaled.problem.to_rounding()
    model = unpenalised(exact.model, single=rounds and exact.model.single)
    return exact.on(model, scaled.data_term.unweighed, rounds)


def _closest(
    scaled: ScaledProblem, fit: Problem, monitor: Monitor, tol: float, start: Point
) -> Outcome:
    """Minimise the loss alone: in double precision, since the rounding of b is the least of it."""
    if not fit.model.single:
        return search(fit, monitor, tol, start)
    found, ending = search(fit_alone(scaled, rounds=False), monitor, tol, start)
    proof = certify(fit, found.point, tol)
    if proof.error <= tol:
        return Outcome(proof, Ending.CONVERGED)
    return Outcome(proof, Ending.PRECISION if ending is Ending.CONVERGED else ending)


def _has_independent_columns(fit: Problem) -> bool:
    span = free_span(fit.model)
    return span is not None and span.independent


def _chosen_by(problem: Problem, x: Array, monitor: Monitor, tol: float) -> Array:
    solver = partial(briefly, steps=_MOST_STEPS)
    return search(problem.unrounded(), monitor, max(tol, _FINEST_TOL), Point(x), solver).proof.x


def _least_penalty(
    scaled: ScaledProblem, fit: Problem, found: Certificate, monitor: Monitor, tol: float
) -> Certificate:
    """Return an x of less penalty that is as close a fit, or else the one that was found."""
    model = scaled.problem.model
    if _has_independent_columns(fit) or not model.penalty(found.x):
        return found
    x = found.x
    if fit.loss.square_weights is None:  # then A x may differ among the closest fits
        lam = _PENALTY_SHARE * found.gap_unit / model.penalty(x)
        x = _chosen_by(scaled.fitted(lam=lam * scaled.data_term.lam_unit), x, monitor, tol)
    if model.single or x is not found.x:
        x = search(fit_alone(scaled, rounds=False), monitor, tol, Point(x, found.y)).proof.x
    same_fit = scaled.problem.to_rounding().on(model, Equality(model.A.matvec(x)))
    for each in (x, _chosen_by(same_fit, x, monitor, tol)):
        proof = certify(fit, Point(each, found.y), tol)
        if proof.error <= tol and model.penalty(proof.x) <= model.penalty(found.x):
            found = proof
    return found


def _corrected(exact: Problem, x: Array, movable: Array) -> Array:
    """Return the nearest x that fits b and differs only in some entries, as far as one is found."""
    excess = exact.loss.excess(exact.residual(x))
    norms = exact.A.properties.column_norms
    metric = movable / np.where(norms > 0, norms, np.inf) ** 2
    zeros = np.zeros(x.size)
    change = least_squares(exact.A.matvec, exact.A.rmatvec, excess, zeros, preconditioner=metric)[0]
    return x + change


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
    is_small = exact.A.m * exact.A.n <= FEW_NUMBERS
    for share in _EXACT_SHARES:
        proof, ending = search(exact, monitor, share * tol, start, solver)
        if proof.error > tol:
            return Outcome(proof, ending)
        start = proof.point
        for x in _closer_fits(exact, proof.x, keeps_zeros=is_small):
            closer = certify(strict, start._replace(x=x), tol)
            if closer.error <= tol:
                return Outcome(closer, Ending.CONVERGED)
    return search(strict, monitor, tol, start, solver)


def _is_likely_to_fit(exact: Problem) -> bool:
    """Whether to try the exact problem first. The closest fit begins with the span of A."""
    A = exact.A
    if not exact.b_norm or A.m < A.n:
        return True
    return A.m == A.n and free_span(unpenalised(exact.model, single=exact.model.single)) is None


def least_loss(
    scaled: ScaledProblem, monitor: Monitor, tol: float, start: Point
) -> tuple[Problem, Outcome]:
    """Return the problem that the answer is judged by, and the answer, with y as for λ = 1."""
    exact = scaled.fitted()
    if _is_likely_to_fit(exact):
        outcome = _exact_fit(exact, monitor, tol, start)
        if outcome.ending is Ending.CONVERGED or monitor.halt:
            return exact, outcome
        start = Point(outcome.proof.x)
    fit = fit_alone(scaled)
    proof, ending = _closest(scaled, fit, monitor, tol, Point(start.x))
    if ending is Ending.CONVERGED and proof.y.any():
        proof = _least_penalty(scaled, fit, proof, monitor, tol)
    elif ending is Ending.CONVERGED:  # b can be fitted after all
        # If x is unique, only y is left to find.
        is_unique = exact.structure.is_exact and _has_independent_columns(fit)
        solver = briefly if is_unique else race
        outcome = _exact_fit(exact, monitor, tol, Point(proof.x), solver)
        if outcome.ending is Ending.CONVERGED or not is_unique:
            return exact, outcome
    model = exact.model
    proof = proof._replace(
        y=scaled.data_term.lam_unit * proof.y,
        p=np.zeros(model.p_size) if model.terms else None,
        penalty=model.penalty(proof.x),
        lam=0.0,
    )
    return fit, Outcome(proof, ending)
