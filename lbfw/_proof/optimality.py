"""The proof of an x that has the least penalty, where a gap has nothing to be relative to.

The loss will not do, since an outlier, or a part of b that no column sees, makes it as large as one
likes. So this tests the conditions of optimality themselves:

    y is a slope of the loss at b − A x,    Aᴴy − Σ Dᴴp is a slope of g at x,    p is one of h at 0.

Where the penalty has a corner, λ may be larger by the tolerance. All else holds to rounding, or to
the tolerance's share of the force with which bounds hold x.
"""

import math

import numpy as np

from lbfw._kernels.vectors import EPSILON, TINY, norm
from lbfw._problem import probing
from lbfw._problem.free import free_column_norms
from lbfw._problem.problem import EXPLAINED, Point, Problem
from lbfw._problem.rows import row_factors
from lbfw._proof.dual_feasibility import restore
from lbfw._proof.feasibility import fit_share, product_size
from lbfw._proof.measures import SINGLE_ROUNDING, Dual, Primal, ratio, rounding_share
from lbfw._types import Array

# A loss that gives no slope has one from a difference over this share of a typical residual,
_DIFFERENCE = 1e-6

# which is good to this share.
_DIFFERENCE_ROUNDING = 8 * EPSILON / _DIFFERENCE

# A residual within this many of its roundings of a corner of the loss is taken to be on it.
_CORNER_WIDTH = 30.0

# The force of bounds counts from this many entries on, so that no few wild ones can set it.
_MANY_HELD = 100

# Beside a sample of size 1, the squares of smaller residuals than this are lost.
_SMALLEST = 1e-120

# A method's p is not used if it is this many times as long as need be: its rounding hides too much.
_LONG_P = 1e3


class _Conditions:
    """Those of one x. Residuals and y are in units that are even across the rows."""

    def __init__(self, problem: Problem, primal: Primal, y: Array) -> None:
        self._problem = problem
        self._x = primal.x
        self._loss = problem.loss
        self._residual = primal.residual
        norms = free_column_norms(problem.model)  # a norm has no pull on the others
        self._norms = (norms if problem.g.is_norm else problem.A.properties.column_norms) + TINY
        self._fit = norm(problem.b - primal.residual)
        size = product_size(problem, primal)
        factors = row_factors(problem)
        self._rows: Array | float = 1.0
        if factors is not None:
            self._even_out(factors)
            size = max(self._fit, norm(self._x * self._norms))
        if problem.model.terms:  # which tie the entries together, even those that A does not see
            self._norms = np.sqrt(np.mean(self._norms**2, keepdims=True)) + TINY
        self._share = share = rounding_share(problem.model)
        root = math.sqrt(y.size)
        typical = float(np.median(np.abs(self._residual)))
        self._rounding = fit_share(problem.model) * size + share * root * typical + TINY
        self._has_underflow = 0 < typical < _SMALLEST
        width = max(_CORNER_WIDTH * self._rounding / root, _DIFFERENCE * typical)
        slope = self._loss.subgradient(self._residual, y / self._rows, width)
        self._y_share = share if self._loss.is_smooth else max(share, _DIFFERENCE_ROUNDING)
        self._slope_norm = norm(slope)
        is_slope = norm(slope - y / self._rows) <= share * self._slope_norm / 2
        self.slope = y if is_slope else slope * self._rows  # a cluster remembers its product with y

    def _even_out(self, rows: Array) -> None:
        problem = self._problem
        self._rows = rows
        self._loss = problem.loss.restated(rows * problem.b, rows)
        self._fit = norm(rows * (problem.b - self._residual))
        self._residual = rows * self._residual
        width = problem.A.properties.x_width
        norms = probing.column_norms(lambda y: problem.A.rmatvec(rows * y), rows.size, width)
        self._norms = norms.repeat(width) + TINY

    def _force(self, pushes: Array) -> float:
        """Return that of the bounds, but no more than it takes to move x there from zero."""
        loss = self._loss
        if np.count_nonzero(pushes) < _MANY_HELD:
            return 0.0
        typical = float(np.median(np.abs(pushes[pushes != 0])))
        force = typical * math.sqrt(np.count_nonzero(pushes))
        return min(force, self._fit * loss.curvature / loss.lam)

    def error(self, dual: Dual, tol: float) -> float:
        """Return at most `tol` if these duals meet the conditions, and else more."""
        if not dual.is_feasible or self._has_underflow:
            return math.inf
        g = self._problem.g
        pull = g.pull(self._x, dual.v)
        is_held = g.at_bound(self._x, fit_share(self._problem.model), pull)
        pull = np.abs(pull) / self._norms
        y = dual.y / self._rows
        allowed = self._y_share * max(self._slope_norm, norm(y)) + TINY
        allowed += self._share * dual.size_of_terms / self._norms[0]
        allowed += tol * self._force(pull * is_held)
        missed = norm(pull * ~is_held) + self._distance_to_slope(y, allowed / self._rounding)
        if not missed <= allowed:
            return math.inf
        dual_norm = max(dual.dual_norm, g.dual_norm_at(self._x, dual.v, 1.0))
        return max(dual_norm - 1, tol * missed / allowed)

    def _distance_to_slope(self, y: Array, step: float) -> float:
        """Return ‖y′ − y‖, where y′ is a slope at the residual r − (y′ − y) / step."""
        nearest = y + step * self._residual
        self._loss.prox_conjugate(nearest, step)
        return norm(nearest - y)


def _gap_error(problem: Problem, primal: Primal, dual: Dual) -> float:
    """Return the gap over the loss. It shows what rounding x costs where columns nearly cancel.

    A loss that is minimised alone may be no more than b's own rounding, so that is taken off.
    """
    multiple = dual.bound.multiple
    gap = abs(primal.cost + primal.penalty - dual.bound.value) + multiple * dual.bound_error
    of_b = SINGLE_ROUNDING if problem.model.rounded else EXPLAINED
    rounding = of_b * dual.y_norm * problem.b_norm * problem.fits_to_rounding
    rounding += EXPLAINED * (problem.loss.offset + problem.g.least_value)
    return ratio(max(gap - rounding, 0.0), primal.cost) if gap < math.inf else math.inf


def judge_optimality(
    problem: Problem, primal: Primal, point: Point, tol: float
) -> tuple[Dual, float]:
    """Return the best duals that the point leads to, and the least tolerance that they prove."""
    assert point.y is not None
    conditions = _Conditions(problem, primal, point.y)

    def judged(point: Point) -> tuple[Dual, float]:
        dual = Dual(problem, point)
        return dual, max(conditions.error(dual, tol), _gap_error(problem, primal, dual))

    point = point._replace(y=conditions.slope)
    if point.p is not None and problem.g.has_free:
        without_p = point._replace(p=np.zeros(point.p.size))
        shortest, error = judged(restore(problem, without_p, is_slope=True))
        needed = shortest.size_of_terms + norm(conditions.slope) * problem.A.properties.column_norm
        size = sum(term.adjoint_scale(point.p[term.part]) for term in problem.model.terms)
        if error <= tol or size > _LONG_P * needed:
            return shortest, error
    dual, error = judged(point)
    if error <= tol or not problem.g.has_free:
        return dual, error
    restored, restored_error = judged(restore(problem, point, is_slope=True))
    is_worse = restored_error > tol and dual.is_feasible and dual.bound.value > restored.bound.value
    return (dual, error) if is_worse else (restored, restored_error)
