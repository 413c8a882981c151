"""Judge an answer from what is returned alone, with fresh products. Only this decides success.

By Fenchel duality, any y and p bound the minimum of f(A x) + g(x) + Σ h(D x) from below by

    −f*(−y) − g*(Aᴴy − Σ Dᴴp) − Σ h*(p).

The conjugates of g and h are finite once y and p are divided by their dual norm, provided that
the dual residual vanishes. The gap is the objective less that bound, as a share of the penalty
beyond its least. A bound on what rounding could hide is added to it. An x with the least penalty
is judged by `optimality` instead, and any x by `feasibility`. Linear constraints must hold to
rounding.

No tolerance is relative to b or to the loss, which can grow without moving the minimiser.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._problem.feasible import repaired
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem, is_frozen
from lbfw._proof.dual_feasibility import restore
from lbfw._proof.feasibility import fits_to_rounding, relative_violation
from lbfw._proof.measures import Dual, Primal, gap_unit, measured_rounding, ratio
from lbfw._proof.optimality import judge_optimality
from lbfw._types import Array

#: Methods offer a flat x only to this tolerance, since a coarser one would lose a faint signal.
FLAT_TOL = 1e-4


class Certificate(NamedTuple):
    """An answer in internal units, with its measures."""

    x: Array
    y: Array
    p: Array | None
    residual_norm: float
    violation: float  # of the loss's constraint, relative to that of the best free x
    objective: float
    gap: float
    gap_unit: float  # what that is relative to: the penalty beyond its least, or else the loss
    error: float  # the least tol that this proves
    lam: float  # the λ whose minimiser this is
    penalty: float
    is_free: bool  # whether that is the least
    unmet: float = 0.0  # the most that a linear constraint is missed by, beyond rounding

    @property
    def point(self) -> Point:
        return Point(self.x, self.y, self.p)


def _feasible_dual(problem: Problem, point: Point) -> Dual:
    dual = Dual(problem, point)
    return dual if dual.is_feasible else Dual(problem, restore(problem, point))


def _at_best_multiple(problem: Problem, dual: Dual) -> Dual:
    """In single precision, scale the duals now: doing so afterwards would round them again."""
    multiple = dual.bound.multiple
    if problem.model.single and 0 < multiple < math.inf and abs(multiple - 1) > 8 * SINGLE_EPSILON:
        return Dual(problem, dual.scaled(multiple))
    return dual


@per_model
def largest_column_ratio(model: Model) -> float:
    """Return a bound, found without a product, on ‖aⱼ‖ / wⱼ where that is finite."""
    properties = model.A.properties
    longest = min(properties.norm_bound, properties.column_norm * math.sqrt(properties.n))
    g = model.structure.restrictable
    if g is None or not g.is_norm:
        return longest
    return longest / (g.least_weight or float(g.weights[g.weights > 0].min(initial=1.0)))


def _worst_rounding(
    problem: Problem, primal: Primal, dual: Dual, rounding: float, allowance: float
) -> float:
    """Return the most of the relative gap that products with this relative error could hide."""
    model = problem.model
    multiple = dual.bound.multiple
    y_error = rounding * dual.y_norm  # in ⟨a, y⟩, for a unit vector a
    hidden = multiple * y_error * problem.b_norm
    hidden += rounding * (primal.cost + problem.loss.offset + model.g.least_value)
    hidden += model.neglected(primal.x)
    hidden += multiple * dual.bound_error
    unit = gap_unit(problem, primal, dual)
    if not model.is_norm:  # the bound is off by ⟨error in Aᴴy, minimiser⟩
        hidden += multiple * y_error * largest_column_ratio(model) * np.abs(primal.x).sum()
        return hidden / unit
    relative = hidden / unit
    in_dual_norm = y_error * largest_column_ratio(model)
    g = model.structure.group_norm
    if g is not None and relative + multiple * in_dual_norm > allowance:
        at_worst = g.largest_ratio(g.norms(dual.v) + y_error * model.group_norms, 0.0)
        in_dual_norm = at_worst - dual.dual_norm
    return relative + multiple * in_dual_norm


def _rounding_bound(problem: Problem, primal: Primal, dual: Dual, allowance: float) -> float:
    """Return how much of the relative gap rounding could hide. Under `allowance`, be quick."""
    rounding = problem.model.rounding
    worst = _worst_rounding(problem, primal, dual, rounding, allowance)
    if rounding == EPSILON or worst <= allowance:
        return worst
    of_products = measured_rounding(problem, primal, dual, gap_unit(problem, primal, dual))
    return of_products + _worst_rounding(problem, primal, dual, EPSILON, allowance)


def _completed(problem: Problem, point: Point) -> Point:
    """Return the point with zeros for what is unknown, and a private x that is allowed."""
    model = problem.model
    x = np.zeros(model.A.n) if point.x is None else point.x
    if not (is_frozen(x) and model.g.contains(x)):
        x = model.g.project(x)
    if model.constraints is not None:
        x = repaired(model, x)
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


def _gap(problem: Problem, primal: Primal, dual: Dual) -> float:
    if not dual.is_feasible or math.isnan(primal.residual_norm + primal.penalty + dual.dual_norm):
        return math.inf
    gap = ratio(primal.cost + primal.penalty - dual.bound.value, gap_unit(problem, primal, dual))
    return math.inf if math.isnan(gap) else gap


def _needs_no_bound(problem: Problem, primal: Primal, tol: float) -> bool:
    """Whether x has the least penalty and the least loss, so that none costs less."""
    loss = problem.loss
    if not primal.is_free or primal.cost == math.inf or problem.model.neglected(primal.x):
        return False
    is_exact = not (primal.cost or primal.violation or loss.offset)  # an offset can absorb a cost
    return is_exact or fits_to_rounding(problem, primal, tol)


def _confirm(problem: Problem, primal: Primal, dual: Dual) -> None:
    """Have each plugin's functions confirm one another where the proof relies on them."""
    problem.g.confirm(primal.x, dual.v)
    problem.loss.confirm(primal.residual, dual.y, dual.bound.multiple)
    for term in problem.model.terms:
        assert dual.p is not None
        term.confirm(primal.x, dual.p[term.part])


class _Verdict(NamedTuple):
    dual: Dual
    gap: float
    error: float


def _by_optimality(problem: Problem, primal: Primal, point: Point, tol: float) -> _Verdict:
    dual, error = judge_optimality(problem, primal, point, tol)
    dual = _at_best_multiple(problem, dual)
    gap = _gap(problem, primal, dual)
    if problem.model.single and not problem.is_strict:  # y may have been rounded again
        error = max(error, abs(gap))
    return _Verdict(dual, gap, error)


def _by_gap(problem: Problem, primal: Primal, point: Point, tol: float) -> _Verdict:
    dual = _at_best_multiple(problem, _feasible_dual(problem, point))
    gap = _gap(problem, primal, dual)
    if primal.is_free or not math.isfinite(gap):
        return _Verdict(dual, gap, math.inf)
    error = abs(gap) + _rounding_bound(problem, primal, dual, tol - abs(gap))
    error = max(error, relative_violation(problem, primal, dual, tol))
    return _Verdict(dual, gap, math.inf if math.isnan(error) else error)


def _divisor(problem: Problem, dual: Dual) -> float:
    """Return what the duals are divided by, for their best bound."""
    if problem.model.is_norm:
        return dual.dual_norm
    return 1 / dual.bound.multiple if dual.bound.multiple else 0.0


@np.errstate(all="ignore")  # what is not finite fails by its NaN
def certify(problem: Problem, point: Point, tol: float) -> Certificate:
    """Measure a point as the caller will receive it, with y scaled to give its best bound."""
    loss = problem.loss
    point = _completed(problem, point)
    assert point.x is not None
    primal = Primal(problem, _as_returned(problem, point.x))
    if _needs_no_bound(problem, primal, tol):
        dual = _feasible_dual(problem, point)  # which shows the λ that has this minimiser
        gap = error = 0.0
        _, y, p = dual.scaled(0.0)
    else:
        has_slope = not loss.is_constraint and primal.cost < math.inf
        judge = _by_optimality if primal.is_free and has_slope else _by_gap
        dual, gap, error = judge(problem, primal, point, tol)
        if error <= tol:
            _confirm(problem, primal, dual)
        elif gap < 0 and not primal.violation:  # which no sound conjugate allows
            loss.confirm(primal.residual, dual.y, dual.bound.multiple)
        may_scale = 0 < dual.bound.multiple < math.inf and not problem.model.single
        _, y, p = dual.scaled(dual.bound.multiple if may_scale else 1.0)
    assert y is not None
    return Certificate(
        x=primal.x,
        y=y,
        p=p,
        residual_norm=primal.residual_norm,
        violation=problem.relative(primal.violation),
        objective=primal.cost + primal.penalty,
        gap=gap,
        gap_unit=gap_unit(problem, primal, dual),
        error=math.inf if primal.unmet else error,
        lam=loss.equivalent_lam(primal.residual_norm, dual.y, _divisor(problem, dual)),
        penalty=primal.penalty,
        is_free=primal.is_free,
        unmet=primal.unmet,
    )
