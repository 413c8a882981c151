"""λ = 0, as the limit of a small λ: the least loss within the bounds, and then the least penalty.

Where the loss can be zero, that is the exact problem. Otherwise λ is made so small that the penalty
is well under `tol` of the loss, and that x is proven for the problem that has no penalty at all.
"""

import numpy as np

from lbfw._kernels.vectors import TINY
from lbfw._problem.ending import Ending
from lbfw._problem.model import unpenalised
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# The penalised problems are solved no finer than this, since their y is the residual over λ.
_FINEST_TOL = 1e-6

# The penalty's share of the loss is this multiple of that tolerance, so that it hardly moves x.
_PENALTY_SHARE = 0.03

# While the fit is unproven, λ falls by this factor, at most so many times.
_FALL = 100.0
_MOST_TRIES = 5

# Far below rounding, in a problem whose scale is near 1.
_LEAST_LAM = 1e-60


def _proof_of_fit(problem: Problem, lam: float, point: Point, tol: float) -> Certificate:
    """Certify that x minimises the loss alone, given a y for this λ. Return the y of λ = 1."""
    model = problem.model
    fit = Problem(unpenalised(model), problem.loss, as_returned=problem.as_returned)
    proof = certify(fit, Point(point.x, point.y), tol)
    p = np.zeros(model.p_size) if model.terms else None
    return proof._replace(y=lam * proof.y, p=p, penalty=model.penalty(proof.x), lam=0.0)


def _small_lam(fit: Problem, x: Array, share: float) -> float:
    """Return the multiple of the fit's λ that makes the penalty of x this share of its loss."""
    cost = min(fit.loss.value(fit.residual(x)), fit.loss.value(fit.rest))
    usual_penalty = fit.scale / (fit.A.properties.column_norm + TINY)
    penalty = fit.model.penalty(x)
    return min(max(share * cost / (penalty if penalty else usual_penalty), _LEAST_LAM), 1.0)


def least_loss(
    scaled: ScaledProblem, monitor: Monitor, tol: float, start: Point
) -> tuple[Problem, Outcome]:
    """Return the problem that the answer is judged by, and the answer."""
    exact = scaled.fitted()
    outcome = search(exact, monitor, tol, start)
    if outcome.ending is Ending.CONVERGED or monitor.halt:
        return exact, outcome
    lam = scaled.data_term.lam_unit
    fit = scaled.problem.with_loss(scaled.data_term.unweighed)
    inner_tol = max(tol, _FINEST_TOL)
    share = _PENALTY_SHARE * inner_tol
    x = outcome.proof.x
    for attempt in range(_MOST_TRIES):
        multiple = _small_lam(fit, x, share / _FALL**attempt)
        penalised = scaled.fitted(lam=multiple * lam).unrounded()
        found, ending = search(penalised, monitor, inner_tol, Point(x))
        x = found.x
        proof = _proof_of_fit(fit, lam, Point(x, multiple * found.y), tol)
        if proof.error <= tol and (multiple <= _small_lam(fit, x, inner_tol) or not found.penalty):
            return fit, Outcome(proof, Ending.CONVERGED)
        if ending is not Ending.CONVERGED:
            break
    if outcome.ending is not Ending.INFEASIBLE and outcome.proof.violation <= tol:
        return exact, outcome  # b can be fitted, and it is the penalty that is unproven
    return fit, Outcome(proof, Ending.PRECISION if ending is Ending.CONVERGED else ending)
