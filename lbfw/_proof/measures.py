"""What a proof measures of x, and of y and p, with fresh products."""

import math

import numpy as np

from lbfw._functions.losses.base import LowerBound
from lbfw._functions.terms.base import Term
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, dot, norm
from lbfw._problem.feasible import at_anchor, is_forced
from lbfw._problem.free import free_column_norms, is_free
from lbfw._problem.model import SINGLE_ROUNDING, Model
from lbfw._problem.problem import Point, Problem, is_frozen
from lbfw._types import Array

# An equation holds to rounding up to this share of the products that it is the difference of
# (half of what the manual allows, since their size may be an estimate).
_ROUNDING = 5e3 * EPSILON

# Under constraints, a gap is relative to at least the objective times this power of the rounding.
_LEAST_UNIT_POWER = 0.4

# Products with these multiples of a vector have other digits, and so other rounding errors.
_DITHERS = 1.1, 1.3, 1.7, 1.9

# An error is taken to be within this many times the most that they change a measure. A normal one
# exceeds that a few times in a million.
_SCATTER_MARGIN = 10.0


def rounding_share(model: Model) -> float:
    return SINGLE_ROUNDING if model.rounded else _ROUNDING


def ratio(size: float, scale: float) -> float:
    """Divide, with 0 / 0 = 0."""
    if scale:
        return size / scale
    return math.inf if size else 0.0


class Primal:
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
        self.is_free = is_free(model, x)
        self.unmet = model.unmet(x)


class Dual:
    """The measures of y and p, as the caller will receive them."""

    def __init__(self, problem: Problem, point: Point) -> None:
        model = problem.model
        assert point.x is not None
        self._x = point.x
        _, y, self.p = problem.as_returned(Point(None, point.y, point.p))
        assert y is not None
        self.y = y
        if model.constraints is not None:
            assert self.p is not None
            others, own = np.split(self.p, [model.constraints.first])
            self.p = np.append(others, model.constraints.allowed(own))
        self.y_norm = norm(y)
        self.v = model.correlation(y, self.p)
        # NaN would slip through a maximum, but not through a sum.
        is_number = math.isfinite(norm(self.v) + self.y_norm)
        self.dual_norm = model.dual_norm(self.v, self.p) if is_number else math.nan
        self.bound: LowerBound
        if model.is_norm:
            self.bound = problem.loss.lower_bound(y, self.dual_norm)
        elif all(term.is_norm for term in model.terms):
            self.bound = model.g.lower_bound(problem.loss, point.x, y, self.v, self.dual_norm, 1.0)
        else:
            self.bound = self._bound_by_conjugates(problem)
        self.is_feasible = not (is_number and self._has_p_on_free(model))
        self.size_of_terms = 0.0  # to which the rounding of Σ Dᴴp is relative
        self.bound_error = 0.0  # what the dual residual could hide, at a multiple of 1
        if is_number and self.is_feasible and model.g.has_free:
            self._judge_residual(problem)

    def _bound_by_conjugates(self, problem: Problem) -> LowerBound:
        """Do as `Regulariser.lower_bound` does, but with those of the terms too."""
        best = LowerBound(0.0, 0.0)
        divisor = max(self.dual_norm, 1.0)
        for each in {divisor, max(divisor, problem.g.dual_norm_at(self._x, self.v, 1.0))}:
            value, multiple = problem.loss.bound_at(self.y, 1 / each)
            value -= problem.model.conjugate(self.v, self.p, multiple)
            best = LowerBound(value, multiple) if value > best.value else best
        return best

    def _parts(self, model: Model) -> list[tuple[Term, Array]]:
        return [] if self.p is None else [(term, self.p[term.part]) for term in model.terms]

    def _has_p_on_free(self, model: Model) -> bool:
        return any(
            term.has_free and (term.weighted(p) != p).any() for term, p in self._parts(model)
        )

    def _judge_residual(self, problem: Problem) -> None:
        """Find whether the dual residual is only rounding, and what it does to the bound."""
        model = problem.model
        residual = model.g.dual_residual(self.v)
        parts = [(term, p, term.adjoint_scale(p)) for term, p in self._parts(model)]
        self.size_of_terms = of_terms = sum(scale for _, _, scale in parts)
        share = rounding_share(model)
        if norm(residual) > share * of_terms:
            sizes = of_terms + self.y_norm * free_column_norms(model)
            self.is_feasible = norm(residual / (sizes + TINY)) <= share
        # The bound is off by ⟨dual residual, minimiser⟩. An offset adds to that with its sign,
        # and so does the rounding of the residual times it.
        offset = np.zeros(1) if problem.offset is None else problem.offset
        varying = self._x - offset
        self.bound_error = abs(dot(residual, self._x) - dot(residual, varying))
        for term, p, scale in parts:
            self.bound_error += EPSILON * term.adjoint_error(p, scale, varying, offset)
        varying *= residual
        self.bound_error += float(np.abs(varying, out=varying).sum())

    def scaled(self, multiple: float) -> Point:
        """Return the point with its duals in vectors that nobody else changes."""
        if multiple == 1 and is_frozen(self.y):
            return Point(self._x, self.y, self.p)
        p = None if self.p is None else np.multiply(self.p, multiple, dtype=float)
        return Point(self._x, multiple * self.y, p)


def least_unit_share(model: Model) -> float:
    return (SINGLE_EPSILON if model.rounded else EPSILON) ** _LEAST_UNIT_POWER


def gap_unit(problem: Problem, primal: Primal, dual: Dual) -> float:
    """Return what the gap is relative to: the penalty beyond its least, or else the loss.

    Linear constraints can force a penalty that no fit changes, as a sum of one does for x ≥ 0. Then
    it is what y or the penalty gains on the way from another x that meets them, if that is less.
    `block` has the same in a compiled loop.
    """
    model = problem.model
    if primal.is_free:
        return primal.cost
    penalty = primal.penalty - model.g.least_value
    if not is_forced(model):
        return penalty
    anchor_image, anchor_penalty = at_anchor(model)
    gain = dual.bound.multiple * dot(dual.y, problem.b - anchor_image - primal.residual)
    gain = max(gain, anchor_penalty - primal.penalty)
    return min(penalty, max(gain, least_unit_share(model) * (primal.cost + primal.penalty)))


def measured_rounding(problem: Problem, primal: Primal, dual: Dual, unit: float) -> float:
    """Return how much of the gap over `unit` the errors of the products could hide, by trial.

    The worst case has all of them of one sign, which in a large problem is far from so. An error
    that no dither changes is part of a linear map, so it shows only if A and Aᴴ disagree.
    """
    model = problem.model
    x = primal.x
    multiple = dual.bound.multiple
    changes = []
    for factor in _DITHERS:
        residual = problem.b - model.A.matvec(factor * x) / factor
        _, y, p = dual.scaled(factor)
        assert y is not None
        v = model.correlation(y, p) / factor
        of_cost = abs(problem.loss.value(residual) - primal.cost)
        of_bound = multiple * abs(dot(v, x) - dot(dual.v, x))
        of_dual_norm = multiple * abs(model.dual_norm(v, dual.p) - dual.dual_norm)
        changes.append((of_cost + of_bound) / unit + of_dual_norm)
    disagreement = dot(model.A.rmatvec(dual.y), x) - dot(dual.y, problem.b - primal.residual)
    return _SCATTER_MARGIN * float(np.max(changes)) + multiple * abs(disagreement) / unit
