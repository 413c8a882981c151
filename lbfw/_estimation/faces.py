"""Least squares on a *face*: the entries of x that no bound holds.

First-order methods find the face of a closest fit long before they have its digits. One solve on
that face then gives x to rounding. Bertsekas, "Projected Newton methods for optimization problems
with simple constraints" (1982).
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from lbfw import _costs
from lbfw._kernels.vectors import TINY
from lbfw._methods.protocol import Candidate, Job, Run, turn
from lbfw._problem.free import fit_entries, free_span
from lbfw._problem.model import Model, unpenalised
from lbfw._problem.problem import Point, Problem
from lbfw._schedule.race import race
from lbfw._types import Array

# An entry is taken to a bound if it is within this many of the longest gradient step of it.
_NEAR_STEPS = 3.0

# A face is changed at most this often before the other methods go on.
_ROUNDS = 3

# Beside its factorisation, each takes about this many products.
_ROUND_PRODUCTS = 10

# A start that leaves under this share of b is likely to have the face of an exact fit.
_NEAR_FIT = 1e-3

# A pull under this share of the residual, and this one of b, may be rounding.
_NO_PULL = 1e-9
_NO_RESIDUAL = 1e-15


def face_fit(model: Model, face: Array, target: Array) -> Array:
    """Return an x, zero off the face, that minimises ‖A x − target‖. The model has no penalty."""
    span = free_span(model)
    if span is None or not 0 < np.count_nonzero(face) <= model.A.m:
        return fit_entries(model, face, target)
    x = np.zeros(model.A.n)
    x[face] = span.part(face).fit(target)
    return x


class _Pulls:
    """The gradient at x, in the units of b."""

    def __init__(self, fit: Problem, x: Array) -> None:
        self._g = fit.g
        self._x = x
        self.residual = fit.residual(x)
        self._norms = fit.A.properties.column_norms + TINY
        self.v = fit.A.rmatvec(fit.loss.gradient(self.residual)) / self._norms
        self.is_held = fit.g.at_bound(x, v=self.v)
        self.largest = float(np.abs(self.v[~self.is_held]).max(initial=0.0))

    def snapped(self) -> Array:
        """Return x with the entries that may be on their way to a bound at that."""
        reach = _NEAR_STEPS * self.largest / self._norms
        lower, upper = self._g.bounds
        x = np.where(self._x - lower <= reach, lower, self._x)
        return np.where(upper - x <= reach, upper, x)


def _newton(fit: Problem, x: Array) -> Iterator[Candidate]:
    """Yield the closest fit, if that has about the face of x."""
    face = ~fit.g.at_bound(x)
    for _ in range(_ROUNDS):
        x = fit.g.project(x + face_fit(fit.model, face, fit.residual(x)))
        pulls = _Pulls(fit, x)
        rounding = _NO_PULL * np.linalg.norm(pulls.residual) + _NO_RESIDUAL * fit.b_norm
        if pulls.largest <= rounding:
            yield Candidate(Point(x), ready=True)
            return
        face = (face & ~fit.g.at_bound(x)) | (~pulls.is_held & (np.abs(pulls.v) > rounding))


def _newton_cost(fit: Problem, x: Array) -> float:
    """Return roughly the nanoseconds of a round, or infinity if it has no factorisation."""
    size = np.count_nonzero(~fit.g.at_bound(x))
    if size > fit.A.m or free_span(fit.model) is None:
        return math.inf
    of_products = _ROUND_PRODUCTS * fit.A.properties.product_cost + _costs.START
    return of_products + _costs.BLAS_MULTIPLY * size**2 * (fit.A.m / 2 + size)


def with_newton_steps(job: Job, start: Point) -> Run:
    """Race the methods on a closest fit, and solve on its face whenever they have earned that."""
    fit = job.problem
    is_bounded_squares = fit.structure.is_euclidean and fit.g.bounded and not fit.model.terms
    if not (is_bounded_squares and fit.A.properties.matrix):
        return (yield from race(job, start))
    if start.x is not None and fit.residual_norm(start.x) < _NEAR_FIT * fit.b_norm:
        yield from _newton(fit, _Pulls(fit, start.x).snapped())
    credit = 0.0
    patience = _ROUNDS
    with contextlib.closing(race(job, start)) as run:
        while isinstance(candidate := turn(run), Candidate):
            credit += candidate.work
            x = fit.start_x(candidate.point)
            is_earned = candidate.ready or credit >= patience * _newton_cost(fit, x)
            if is_earned and not job.monitor.halt:
                credit = 0.0
                patience *= 2
                yield from _newton(fit, _Pulls(fit, x).snapped())
            yield candidate
    return candidate


def is_only_fit(fit: Problem, x: Array) -> bool:
    """Whether it is known that no other x is as close a fit as this one."""
    if fit.A.properties.isometry and fit.loss.square_weights is not None:
        return True
    span = free_span(unpenalised(fit.model, single=False) if fit.model.terms else fit.model)
    if span is None:
        return False
    if not fit.g.bounded or fit.loss.square_weights is None or fit.model.terms:
        return span.independent
    pulls = _Pulls(fit, x)
    doubt = _NEAR_STEPS * pulls.largest + _NO_PULL * np.linalg.norm(pulls.residual)
    doubt += _NO_RESIDUAL * fit.b_norm
    face = ~pulls.is_held | (np.abs(pulls.v) <= doubt)
    return not face.any() or span.part(face).independent
