"""The closest fit: least squares within the bound on x, which is OWL-QN with every weight zero.

It answers whether any x fits, and by how much none does.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._functions.groups import runs
from lbfw._functions.squares import Squares
from lbfw._kernels.vectors import norm
from lbfw._methods.owlqn import OwlQn
from lbfw._methods.protocol import Job
from lbfw._problem.ending import Ending
from lbfw._problem.linear_map import LinearMap
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._proof.infeasibility import proves_infeasible
from lbfw._types import Array

_FIRST_STEPS = 25

# The residual has converged once doubling the steps lowers it by less than this share.
_LEAST_DECREASE = 1e-3

# While nothing shows that no x fits, it gets at least this many steps.
_LEAST_STEPS = 200


class ClosestFit(NamedTuple):
    point: Point  # with the residual as y
    fits: bool
    infeasible: bool  # it is proven that nothing fits


def _separating(problem: Problem, residual: Array) -> tuple[Array, float]:
    """Return a y near the residual with a small Aᴴy, and the largest entry of that which counts."""
    A = problem.A
    v = A.rmatvec(residual)
    largest = float(np.abs(problem.g.project(v)).max())
    if not problem.g.bounded:
        return residual, largest
    # Only the positive part counts, and under a blur a little of A 1 cancels that.
    row_sums = A.matvec(np.ones(A.n))
    shift = A.rmatvec(row_sums)
    if not (shift[v > 0] > 0).all():
        return residual, largest
    share = (v[v > 0] / shift[v > 0]).max(initial=0.0)
    shifted = float((v - share * shift).max(initial=0.0))
    return (residual - share * row_sums, shifted) if shifted < largest else (residual, largest)


def _least_squares_problem(problem: Problem) -> Problem:
    properties = problem.A.properties
    A = LinearMap(properties)
    A.count_with(problem.A)
    count = A.n if properties.matrix is None else properties.matrix.shape[1]  # columns stay whole
    nothing = runs(np.zeros(count), A.n // count, problem.g.lower)
    return Problem(Model(A, nothing), Squares(problem.b, 1.0))


def closest_fit(job: Job, x: Array | None, most_steps: int) -> ClosestFit:
    """Return the closest fit that about this many steps find from x."""
    problem, tolerances, monitor = job
    if x is not None:
        x = problem.g.project(x)
        x = x if problem.residual_norm(x) < problem.b_norm else None
    method = OwlQn(job._replace(problem=_least_squares_problem(problem)), Point(x), accuracy=0.0)
    method.gap_tol = method.gap_ceiling = -1.0  # which no gap meets
    steps = _FIRST_STEPS
    before = math.inf
    while True:
        method.until = monitor.nit + steps
        ending = method.advance()
        residual = problem.residual(method.x)
        fits = problem.loss.violation(residual) <= tolerances.gap * problem.scale
        infeasible = False
        if not fits:
            y, dual_norm = _separating(problem, residual)
            plausible = np.abs(method.x).sum() + problem.b_norm / problem.A.properties.column_norm
            rounding = problem.model.rounding
            infeasible = proves_infeasible(problem.loss, y, dual_norm, plausible, rounding)
        has_converged = norm(residual) > (1 - _LEAST_DECREASE) * before
        is_settled = has_converged and (infeasible or steps > _LEAST_STEPS)
        is_over = ending is not Ending.PAUSED or monitor.halt or steps >= most_steps
        if fits or is_settled or is_over:
            return ClosestFit(Point(method.x, residual), fits, infeasible)
        before = norm(residual)
        steps *= 2
