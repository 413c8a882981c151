"""Judge an answer from what is returned alone, with fresh products. Only this decides success.

By Fenchel duality, any y and p bound the minimum of f(A x) + g(x) + Σ h(D x) from below by

    −f*(−y) − g*(Aᴴy − Σ Dᴴp) − Σ h*(p).

The conjugates of g and h are finite once y and p are divided by their dual norm, provided that
the dual residual vanishes. The gap is the objective less that bound.

Rounding only counts against a proof: a bound on what it could hide is added to the gap.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._functions.ball import Ball
from lbfw._functions.intervals import Intervals
from lbfw._functions.loss import LowerBound
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, dot, norm
from lbfw._problem.free import flattened, free_column_norms, knows_all_free
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import EXPLAINED, Point, Problem, is_frozen
from lbfw._problem.term import Term
from lbfw._proof.dual_feasibility import restore
from lbfw._types import Array

# A dual residual counts as zero up to this share of the products that it is the difference of
# (half of what the manual allows, since their size may be an estimate),
_DUAL_RESIDUAL = 5e3 * EPSILON

# or this one, where answers or products have single precision.
_SINGLE_DUAL_RESIDUAL = 2 * SINGLE_EPSILON

#: A flat x has its gap relative to the loss, where a coarser one could hide all of a faint signal.
FLAT_TOL = 1e-4

# Computing an x with D x = 0 leaves up to this share of its largest entry in each difference,
_FLAT_ROUNDING = 16 * EPSILON

# and, since D may be ill-conditioned, up to this share of its range in the entries themselves.
_FLAT_DRIFT = 1e-9


class Certificate(NamedTuple):
    """An answer in internal units, with its measures."""

    x: Array
    y: Array
    p: Array | None
    residual_norm: float
    violation: float  # of the loss's constraint, relative to the problem's scale
    gap: float
    error: float  # the least tol that this proves: both measures, and what rounding could hide
    lam: float  # the λ whose minimiser this is
    penalty: float

    @property
    def point(self) -> Point:
        return Point(self.x, self.y, self.p)


def dual_residual_share(model: Model) -> float:
    return _SINGLE_DUAL_RESIDUAL if model.rounded else _DUAL_RESIDUAL


def _is_flat(model: Model, x: Array) -> bool:
    """Whether x is an x of no penalty, but for the double precision rounding of each entry.

    Small differences are not enough, since along a long signal they add up.
    """
    if not model.terms or model.g.value(x) > 0:
        return False
    rounding = _FLAT_ROUNDING * max(x.max(), -x.min())
    if not all(term.vanishes_at(x, rounding) for term in model.terms):
        return False
    return bool(np.abs(x - flattened(model, x)).max() <= rounding + _FLAT_DRIFT * np.ptp(x))


class _Primal:
    """The measures of x, as the caller will receive it."""

    def __init__(self, problem: Problem, x: Array) -> None:
        model = problem.model
        self.x = x
        self.residual = problem.residual(x)
        self.residual_norm = problem.loss.residual_norm(self.residual)
        self.cost = problem.loss.value(self.residual)
        violation = problem.loss.violation(self.residual)
        self.violation = math.inf if math.isnan(violation) else violation
        self.penalty = model.penalty(x)
        self.is_free = self.penalty == 0 or _is_flat(model, x)


class _Dual:
    """The measures of y and p, as the caller will receive them."""

    def __init__(self, problem: Problem, point: Point) -> None:
        model = problem.model
        assert point.x is not None
        self._x = point.x
        _, y, self.p = problem.as_returned(Point(None, point.y, point.p))
        assert y is not None
        self.y = y
        self.y_norm = norm(y)
        self.v = model.correlation(y, self.p)
        # NaN would slip through a maximum, but not through a sum.
        is_number = math.isfinite(norm(self.v) + self.y_norm)
        self.dual_norm = model.dual_norm(self.v, self.p) if is_number else math.nan
        self.bound: LowerBound
        if model.g.is_norm:
            self.bound = problem.loss.lower_bound(y, self.dual_norm)
        else:
            self.bound = model.g.lower_bound(problem.loss, point.x, y, self.v, self.dual_norm, 1.0)
        self.is_feasible = not (is_number and self._has_p_on_free(model))
        self.bound_error = 0.0  # what the dual residual could hide, at a multiple of 1
        if is_number and self.is_feasible and model.g.has_free:
            self._judge_residual(problem)

    def _parts(self, model: Model) -> list[tuple[Term, Array]]:
        return [] if self.p is None else [(term, self.p[term.part]) for term in model.terms]

    def _has_p_on_free(self, model: Model) -> bool:
        return any(term.has_free and term.h.on_free(p).any() for term, p in self._parts(model))

    def _judge_residual(self, problem: Problem) -> None:
        """Find whether the dual residual is only rounding, and what it does to the bound."""
        model = problem.model
        residual = model.g.dual_residual(self.v)
        of_terms = sum(term.adjoint_scale(p) for term, p in self._parts(model))
        share = dual_residual_share(model)
        if norm(residual) > share * of_terms:
            sizes = of_terms + self.y_norm * free_column_norms(model)
            self.is_feasible = norm(residual / (sizes + TINY)) <= share
        # The bound is off by ⟨dual residual, minimiser⟩. An offset adds to that with its sign,
        # and so does the rounding of the residual times it.
        offset = np.zeros(1) if problem.offset is None else problem.offset
        varying = self._x - offset
        self.bound_error = abs(dot(residual, self._x) - dot(residual, varying))
        self.bound_error += EPSILON * of_terms * (norm(varying) + max(offset.max(), -offset.min()))
        varying *= residual
        self.bound_error += float(np.abs(varying, out=varying).sum())

    def scaled(self, multiple: float) -> Point:
        """Return the point with its duals in vectors that nobody else changes."""
        if multiple == 1 and is_frozen(self.y):
            return Point(self._x, self.y, self.p)
        p = None if self.p is None else np.multiply(self.p, multiple, dtype=float)
        return Point(self._x, multiple * self.y, p)


def _best_dual(problem: Problem, point: Point) -> _Dual:
    """Return the point's dual vectors, made feasible if they are not."""
    dual = _Dual(problem, point)
    if not dual.is_feasible:
        dual = _Dual(problem, restore(problem, point))
    multiple = dual.bound.multiple
    # Scaling afterwards would round them again.
    if problem.model.single and 0 < multiple < math.inf and abs(multiple - 1) > 8 * SINGLE_EPSILON:
        dual = _Dual(problem, dual.scaled(multiple))
    return dual


@per_model
def largest_column_ratio(model: Model) -> float:
    """Return a bound, found without a product, on ‖aⱼ‖ / wⱼ where that is finite."""
    properties = model.A.properties
    longest = min(properties.norm_bound, properties.column_norm * math.sqrt(properties.n))
    g = model.separable
    if g is None:
        return longest
    return longest / (g.least_weight or float(g.weights[g.weights > 0].min(initial=1.0)))


def _rounding_bound(problem: Problem, primal: _Primal, dual: _Dual, allowance: float) -> float:
    """Return how much of the relative gap rounding could hide. Under `allowance`, be quick."""
    model = problem.model
    multiple = dual.bound.multiple
    y_error = model.rounding * dual.y_norm  # in ⟨a, y⟩, for a unit vector a
    hidden = multiple * y_error * problem.b_norm
    hidden += model.rounding * (primal.cost + problem.loss.offset)
    hidden += model.g.neglected(primal.x)
    hidden += multiple * dual.bound_error
    if primal.is_free:
        return (hidden + primal.penalty) / primal.cost
    if not model.g.is_norm:  # the bound is off by ⟨error in Aᴴy, minimiser⟩
        hidden += multiple * y_error * largest_column_ratio(model) * np.abs(primal.x).sum()
        return hidden / primal.penalty
    relative = hidden / primal.penalty
    in_dual_norm = y_error * largest_column_ratio(model)
    g = model.separable
    if g is not None and relative + multiple * in_dual_norm > allowance:
        at_worst = g.largest_ratio(g.norms(dual.v) + y_error * model.group_norms, 0.0)
        in_dual_norm = at_worst - dual.dual_norm
    return relative + multiple * in_dual_norm


def _completed(problem: Problem, point: Point) -> Point:
    """Return the point with zeros for what is unknown, and a private x within its bounds."""
    model = problem.model
    x = np.zeros(model.A.n) if point.x is None else point.x
    if point.x is not None and not (is_frozen(x) and model.g.contains(x)):
        x = model.g.project(x)
    y = np.zeros(model.A.m) if point.y is None else point.y
    p = np.zeros(model.p_size) if point.p is None and model.terms else point.p
    return Point(x, y, p)


def _as_returned(problem: Problem, x: Array) -> Array:
    """Round x as the caller will have it, but never out of its bounds."""
    rounded = problem.as_returned(Point(x)).x
    assert rounded is not None
    if not problem.model.single or problem.g.contains(rounded):
        return rounded
    inside = problem.g.project(rounded)
    inward = np.where(inside == rounded, rounded, np.copysign(np.inf, inside - rounded))
    nudged = np.nextafter(rounded.astype(np.float32), inward.astype(np.float32)).astype(float)
    return np.where(problem.g.project(nudged) == nudged, nudged, rounded)


def _gap_and_error(
    problem: Problem, primal: _Primal, dual: _Dual, tol: float
) -> tuple[float, float]:
    """Return the relative gap, and its size with all that rounding could hide."""
    if not dual.is_feasible or math.isnan(primal.residual_norm + primal.penalty + dual.dual_norm):
        return math.inf, math.inf
    penalty = 0.0 if primal.is_free else primal.penalty
    gap = problem.loss.relative_gap(primal.residual, penalty, dual.y, dual.bound)
    if not math.isfinite(gap + primal.cost):
        return -math.inf if gap < 0 else math.inf, math.inf
    if not (penalty or primal.cost):
        return gap, abs(gap)
    error = abs(gap) + _rounding_bound(problem, primal, dual, tol - abs(gap))
    return gap, math.inf if math.isnan(error) else error


def _certain_scale(problem: Problem, primal: _Primal, dual: _Dual) -> float:
    """Return what violations are relative to: the norm of what the best free x leaves of b.

    If that x may have been missed, as an offset under an unknown D can be, this takes a lower
    bound. A feasible y gives one, since it is orthogonal to all that is free.
    """
    loss = problem.loss
    if not problem.b_norm:  # then only x gives a scale
        return min(problem.scale, problem.A.properties.column_norm * norm(primal.x))
    if isinstance(loss, Intervals) and not problem.explained:  # whose norm has weights
        return min(problem.scale, math.sqrt(dot(loss.weights, problem.rest**2)))
    if knows_all_free(problem.model) or not (isinstance(loss, Ball) and problem.g.is_norm):
        return problem.scale
    if primal.is_free and primal.residual_norm <= EXPLAINED * problem.b_norm:
        return problem.scale
    by_y = dot(problem.b, dual.y) / dual.y_norm if dual.is_feasible and dual.y_norm else 0.0
    return min(problem.scale, max(loss.radius, by_y))


def _ratio(violation: float, scale: float) -> float:
    if scale:
        return violation / scale
    return math.inf if violation else 0.0


def _is_least(problem: Problem, primal: _Primal) -> bool:
    """Whether only rounding keeps the loss from the least that it can be."""
    loss = problem.loss
    if primal.cost <= EXPLAINED * loss.offset:
        return True
    return norm(primal.residual - loss.least_residual()) <= EXPLAINED * problem.b_norm


def _confirm(problem: Problem, primal: _Primal, dual: _Dual) -> None:
    """Have each plugin's functions confirm one another where the proof relies on them."""
    problem.g.confirm(primal.x, dual.v)
    problem.loss.confirm(primal.residual, dual.y, dual.bound.multiple)
    for term in problem.model.terms:
        if term.is_identity:
            assert dual.p is not None
            term.h.confirm(term.D.matvec(primal.x), dual.p[term.part])


def certify(problem: Problem, point: Point, tol: float) -> Certificate:
    """Measure a point as the caller will receive it, with y scaled to give its best bound."""
    model = problem.model
    point = _completed(problem, point)
    assert point.x is not None
    x = _as_returned(problem, point.x)
    dual = _best_dual(problem, point)
    primal = _Primal(problem, x)
    scale = _certain_scale(problem, primal, dual)
    violation = _ratio(primal.violation, scale)
    if primal.cost:
        fits = primal.is_free and _is_least(problem, primal) and violation <= tol
    else:  # if x explains most of b for nothing, the rounding of b shows in the residual
        violation += _ratio(model.rounding * (problem.b_norm - scale), scale)
        fits = violation <= tol
    if primal.is_free and fits:  # no x costs less, so it needs no bound
        gap = 0.0
        error = violation
        _, y, p = dual.scaled(0.0)
    else:
        gap, error = _gap_and_error(problem, primal, dual, tol)
        error = max(error, violation)
        if error <= tol:
            _confirm(problem, primal, dual)
        elif gap < 0 and not primal.violation:  # which no sound conjugate allows
            problem.loss.confirm(primal.residual, dual.y, dual.bound.multiple)
        may_scale = 0 < dual.bound.multiple < math.inf and not model.single
        _, y, p = dual.scaled(dual.bound.multiple if may_scale else 1.0)
    assert y is not None
    divisor = dual.dual_norm
    if not model.g.is_norm:
        divisor = 1 / dual.bound.multiple if dual.bound.multiple else 0.0
    return Certificate(
        x=primal.x,
        y=y,
        p=p,
        residual_norm=primal.residual_norm,
        violation=problem.relative(primal.violation),
        gap=gap,
        error=error,
        lam=problem.loss.equivalent_lam(primal.residual_norm, dual.y, divisor),
        penalty=primal.penalty,
    )
