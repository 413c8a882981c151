"""The proof of an x that has the least penalty, where a gap has nothing to be relative to.

The loss will not do, since an outlier, or a part of b that no column sees, makes it as large as one
likes. So this tests the conditions of optimality themselves:

    y is a slope of the loss at b − A x,    Aᴴy − Σ Dᴴp is a slope of g at x,    p is one of h at 0.

Where the penalty has a corner, λ may be larger by the tolerance. All else holds to rounding, or to
the tolerance's share of the force with which bounds hold x.
"""

import math

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, norm
from lbfw._linear import probing
from lbfw._problem.free import free_column_norms, free_span
from lbfw._problem.model import SINGLE_ROUNDING
from lbfw._problem.problem import EXPLAINED, Point, Problem
from lbfw._problem.rows import row_factors
from lbfw._proof.dual_feasibility import restore, with_slopes
from lbfw._proof.feasibility import product_sizes
from lbfw._proof.measures import Dual, Primal, ratio, rounding_share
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

# The norms of an operator's columns are estimates, but good to this factor.
_CLEARLY = 4.0

# A method's p is not used if it is this many times as long as need be: its rounding hides too much.
_LONG_P = 1e3


def _column_norms(problem: Problem, rows: Array | None) -> Array:
    """Return those of A with its rows multiplied so; or one for all, if terms tie x together."""
    A = problem.A
    if rows is None and problem.model.terms:
        return np.array([A.properties.column_norm + TINY])
    if rows is not None:
        width = A.properties.x_width
        norms = probing.column_norms(lambda y: A.rmatvec(rows * y), A.m, width).repeat(width)
    elif problem.g.is_norm:  # which has no pull on the others
        norms = free_column_norms(problem.model)
    else:
        norms = A.properties.column_norms
    return TINY + (np.sqrt(np.mean(norms**2, keepdims=True)) if problem.model.terms else norms)


def _median_size(vector: Array) -> float:
    """Return the median of |vector|, in a fifth of the time that `np.median` takes."""
    sizes = np.abs(vector)
    sizes.partition(sizes.size // 2)
    return float(sizes[: (sizes.size + 1) // 2].max() + sizes[sizes.size // 2]) / 2


def _product_size(problem: Problem, primal: Primal, rows: Array | None) -> float:
    """Return the norm of `product_sizes`, with the rows multiplied so."""
    if rows is None and problem.A.properties.isometry:  # then nothing cancels
        return math.sqrt(problem.A.properties.isometry_square) * norm(primal.x)
    sizes = product_sizes(problem, primal)
    return norm(sizes if rows is None else rows * sizes)


class _Conditions:
    """Those of one x. Inside, residuals and y are in units that are even across the rows.

    Attributes
    ----------
    slope : ndarray
        The slope of the loss at x that is nearest to the given y.
    """

    def __init__(self, problem: Problem, primal: Primal, y: Array) -> None:
        self._problem = problem
        self._x = primal.x
        rows = row_factors(problem)
        self._norms = _column_norms(problem, rows)
        self._rows = 1.0 if rows is None else rows
        self._loss = problem.loss if rows is None else problem.loss.restated(rows * problem.b, rows)
        self._residual = self._rows * primal.residual

        share = rounding_share(problem.model)
        root = math.sqrt(y.size)
        self._typical = _median_size(self._residual)
        of_product = problem.model.fit_share * _product_size(problem, primal, rows)
        self._rounding = of_product + share * root * self._typical + TINY  # of the residual

        width = max(_CORNER_WIDTH * self._rounding / root, _DIFFERENCE * self._typical)
        slope = self._loss.subgradient(self._residual, y / self._rows, width)
        self._own_slope = slope
        self._slope_norm = norm(slope)
        is_slope = norm(slope - y / self._rows) <= share * self._slope_norm / 2
        self.slope = y if is_slope else slope * self._rows  # a cluster remembers its product with y

    def _pulls(self, dual: Dual) -> tuple[Array, Array]:
        """Return what pulls at each entry, in the units of y; and which of them a bound holds."""
        model = self._problem.model
        pull = model.g.pull(self._x, dual.v)
        sizes = np.abs(pull) / self._norms
        if model.structure.groupwise is not None and not model.g.is_norm:
            # No projection shows what a pull on a ridge is worth, so it may be only one rounding.
            is_charged = model.g.on_free(np.ones(pull.size)) == 0
            is_charged &= ~model.g.at_bound(self._x, v=pull)
            sizes[is_charged] *= rounding_share(model) / EPSILON
        if not model.g.bounded:
            return sizes, np.zeros(sizes.size, bool)
        moduli = np.abs(self._x)
        distance = model.fit_share * moduli.max() if model.terms else 0.0  # as a flat x rounds
        if model.single:  # a bound may have more digits than x
            distance = distance + SINGLE_EPSILON * moduli
        return sizes, model.g.at_bound(self._x, distance, pull)

    def force(self, dual: Dual) -> float:
        """Return that of the bounds, but no more than it takes to move x there from zero."""
        pulls, is_held = self._pulls(dual)
        pushes = pulls[is_held & (pulls > 0)]
        if pushes.size < _MANY_HELD:
            return 0.0
        loss = self._loss
        force = float(np.median(pushes)) * math.sqrt(pushes.size)
        return min(force, norm(loss.b - self._residual) * loss.curvature / loss.lam)

    def _y_rounding(self, dual: Dual) -> float:
        share = rounding_share(self._problem.model)
        of_terms = share * dual.size_of_terms / self._norms[0]
        if not self._loss.is_smooth:
            share = max(share, _DIFFERENCE_ROUNDING)
        return of_terms + share * max(self._slope_norm, norm(dual.y / self._rows)) + TINY

    def _distance_to_slope(self, y: Array, step: float) -> float:
        """Return ‖y′ − y‖, where y′ is a slope at the residual r − (y′ − y) / step."""
        nearest = y + step * self._residual
        self._loss.prox_conjugate(nearest, step)
        if not self._loss.is_smooth:
            return norm(nearest - y)
        # A very long step loses the digits of a prox, and the slope at r itself needs none.
        return min(norm(self._own_slope - y), norm(nearest - y))

    def is_beyond_repair(self, dual: Dual, tol: float) -> bool:
        """Whether, on squares, one pull alone takes a larger change of y than the test allows."""
        if not self._problem.structure.is_euclidean or dual.p is not None:
            return False
        pulls, is_held = self._pulls(dual)
        allowed = self._y_rounding(dual) + tol * self.force(dual) + self._rounding / self._loss.lam
        return bool(pulls[~is_held].max(initial=0.0) > _CLEARLY * allowed)

    def error(self, dual: Dual, tol: float) -> float:
        """Return at most `tol` if these duals meet the conditions, and else more."""
        if not dual.is_feasible or 0 < self._typical < _SMALLEST:
            return math.inf
        allowed = self._y_rounding(dual) + tol * self.force(dual)
        pulls, is_held = self._pulls(dual)
        missed = norm(pulls[~is_held])
        missed += self._distance_to_slope(dual.y / self._rows, allowed / self._rounding)
        if not missed <= allowed:
            return math.inf
        dual_norm = max(dual.dual_norm, self._problem.g.dual_norm_at(self._x, dual.v, 1.0))
        return max(dual_norm - 1, tol * missed / allowed)


def _gap_error(problem: Problem, primal: Primal, dual: Dual) -> float:
    """Return the gap over the loss. It shows what rounding x costs where columns nearly cancel.

    A loss that is minimised alone may be no more than b's own rounding, so that is taken off.
    """
    multiple = dual.bound.multiple
    gap = abs(primal.cost + primal.penalty - dual.bound.value) + multiple * dual.bound_error
    of_b = SINGLE_ROUNDING if problem.model.rounded else EXPLAINED
    rounding = of_b * dual.y_norm * problem.b_norm * problem.is_strict
    rounding += EXPLAINED * (problem.loss.offset + problem.g.least_value)
    return ratio(max(gap - rounding, 0.0), primal.cost) if gap < math.inf else math.inf


def judge_optimality(
    problem: Problem, primal: Primal, point: Point, tol: float
) -> tuple[Dual, float]:
    """Return the best duals that the point leads to, and the least tolerance that they prove."""
    assert point.y is not None
    conditions = _Conditions(problem, primal, point.y)

    def judged(point: Point) -> tuple[Dual, float]:
        dual = Dual(problem, with_slopes(problem.model, point))
        return dual, max(conditions.error(dual, tol), _gap_error(problem, primal, dual))

    point = point._replace(y=conditions.slope)
    dual, error = judged(point)
    of_y = dual.y_norm * problem.A.properties.column_norm
    if point.p is not None and dual.size_of_terms > _LONG_P * of_y:
        without_p = point._replace(p=np.zeros(point.p.size))
        shortest, shortest_error = judged(restore(problem, without_p, is_slope=True))
        if shortest_error <= tol or dual.size_of_terms > _LONG_P * (shortest.size_of_terms + of_y):
            return shortest, shortest_error
    # Nearly dependent columns can hide much in a small pull, which a projection on them shows.
    needs_projection = free_span(problem.model) is not None and not conditions.force(dual)
    may_gain = problem.g.has_free or point.p is not None
    if not may_gain or (error <= tol and not needs_projection):
        return dual, error
    if dual.is_feasible and conditions.is_beyond_repair(dual, tol):
        return dual, error
    restored, restored_error = judged(restore(problem, point, is_slope=True))
    if restored_error > tol and dual.is_feasible and dual.bound.value > restored.bound.value:
        return dual, restored_error  # which has the better bound to report
    return restored, restored_error
