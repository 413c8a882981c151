"""The closest fit: least squares within the bounds on x, which is OWL-QN with every weight zero.

It answers whether any x fits, and by how much none does.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import norm
from lbfw._methods.owlqn import OwlQn
from lbfw._methods.protocol import Job
from lbfw._monitor.ending import Ending
from lbfw._problem.model import unpenalised
from lbfw._problem.problem import Point, Problem
from lbfw._proof.dual_feasibility import shifted
from lbfw._proof.infeasibility import proves_infeasible
from lbfw._proof.measures import ratio
from lbfw._types import Array

_FIRST_STEPS = 25

# The residual has converged once doubling the steps lowers it by less than this share.
_LEAST_DECREASE = 1e-3

# While nothing shows that no x fits, it gets at least this many steps.
_LEAST_STEPS = 200


class ClosestFit(NamedTuple):
    point: Point  # with the gradient of the squared distance as y
    fits: bool
    infeasible: bool  # it is proven that nothing fits


def _without_penalty(problem: Problem) -> Problem:
    """Return the problem of the distance to the loss's constraint alone."""
    model = unpenalised(problem.model, single=problem.model.single)
    return Problem(model, problem.loss.penalised())


def _separation(problem: Problem, fit: Problem, y: Array) -> float:
    """Return the least ℓ1 norm that y, or one near it, allows to an x that meets the constraint."""
    candidates = [y]
    if fit.g.bounded and (lowered := shifted(fit.model, y)) is not None:
        candidates.append(lowered)
    bounds = []
    for each in candidates:
        v = fit.A.rmatvec(each)
        value = problem.loss.bound_at(each, 1.0).value - fit.g.conjugate(v, 1.0)
        rounding = problem.model.rounding * norm(each) * fit.A.properties.column_norm
        bounds.append(ratio(max(value, 0.0), np.abs(fit.g.dual_residual(v)).max() + rounding))
    return max(bounds)


def closest_fit(job: Job, x: Array | None, most_steps: int) -> ClosestFit:
    """Return the closest fit that about this many steps find from x."""
    problem, tolerances, monitor = job
    fit = _without_penalty(problem)
    x = None if x is None else problem.g.project(x)
    if x is None or problem.residual_norm(x) >= problem.b_norm:
        x = problem.g.project(np.zeros(problem.A.n))
    method = OwlQn(job._replace(problem=fit), Point(x), accuracy=0.0)
    steps = _FIRST_STEPS
    before = math.inf
    while True:
        method.until = monitor.nit + steps
        ending = method.advance()
        residual = problem.residual(method.x)
        fits = problem.loss.violation(residual) <= tolerances.gap * problem.scale
        y = fit.loss.gradient(residual)
        infeasible = False
        if not fits:
            plausible = np.abs(method.x).sum() + problem.b_norm / problem.A.properties.column_norm
            rounding = problem.model.rounding
            infeasible = proves_infeasible(_separation(problem, fit, y), plausible, rounding)
        distance = fit.loss.residual_norm(residual)
        has_converged = distance > (1 - _LEAST_DECREASE) * before
        is_settled = has_converged and (infeasible or steps > _LEAST_STEPS)
        is_over = ending is not Ending.PAUSED or monitor.halt or steps >= most_steps
        if fits or is_settled or is_over:
            return ClosestFit(Point(method.x, y), fits, infeasible)
        before = distance
        steps *= 2
