"""λ = 0, as the limit of a small λ: the least loss within the bounds, and then the least penalty.

Where the loss can be zero, that is the exact problem. Otherwise the loss is minimised alone, which
gives the proof. Then a λ so small that the proof still holds chooses among equally close fits.
"""

from functools import partial

import numpy as np

from lbfw._estimation.rough import briefly
from lbfw._problem.ending import Ending
from lbfw._problem.free import fit_free, free_span
from lbfw._problem.model import unpenalised
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem

# The penalised problem is solved no finer than this, since its y is the residual over λ,
_FINEST_TOL = 1e-6

# and gets this many steps, or as many as have been taken.
_MOST_STEPS = 3000

# The penalty's share of the loss is this multiple of tol, so that it hardly moves x.
_PENALTY_SHARE = 0.03

# The loss alone is minimised to this share of tol, which leaves room for that.
_FIT_SHARE = 0.5


def _fit_alone(scaled: ScaledProblem) -> Problem:
    """Return the problem without its penalty, at an internal λ of 1."""
    model = unpenalised(scaled.problem.model)
    loss = scaled.data_term.unweighed
    return Problem(model, loss, fit_free(model, loss.b), scaled.units.as_returned)


def _least_penalty(
    scaled: ScaledProblem, fit: Problem, found: Certificate, monitor: Monitor, tol: float
) -> Certificate:
    """Return the x of a small λ if the fit's y proves it too, and else the fit as it was found."""
    model = scaled.problem.model
    span = free_span(fit.model)
    if (span is not None and span.independent) or not model.penalty(found.x):
        return found
    cost = fit.loss.value(fit.residual(found.x))
    lam = _PENALTY_SHARE * tol * cost / model.penalty(found.x)
    penalised = scaled.fitted(lam=lam * scaled.data_term.lam_unit).unrounded()
    solver = partial(briefly, steps=_MOST_STEPS)
    x = search(penalised, monitor, max(tol, _FINEST_TOL), Point(found.x), solver).proof.x
    proof = certify(fit, Point(x, found.y), tol)
    return proof if proof.error <= tol and model.penalty(x) <= model.penalty(found.x) else found


def least_loss(
    scaled: ScaledProblem, monitor: Monitor, tol: float, start: Point
) -> tuple[Problem, Outcome]:
    """Return the problem that the answer is judged by, and the answer, with y as for λ = 1."""
    exact = scaled.fitted()
    outcome = search(exact, monitor, tol, start)
    if outcome.ending is Ending.CONVERGED or monitor.halt:
        return exact, outcome
    fit = _fit_alone(scaled)
    proof, ending = search(fit, monitor, _FIT_SHARE * tol, Point(outcome.proof.x))
    if proof.error <= tol and proof.y.any():
        proof = _least_penalty(scaled, fit, proof, monitor, tol)
        ending = Ending.CONVERGED
    elif outcome.proof.violation <= tol or proof.error <= tol:  # b can be fitted after all
        return exact, outcome
    model = exact.model
    proof = proof._replace(
        y=scaled.data_term.lam_unit * proof.y,
        p=np.zeros(model.p_size) if model.terms else None,
        penalty=model.penalty(proof.x),
        lam=0.0,
    )
    return fit, Outcome(proof, ending)
