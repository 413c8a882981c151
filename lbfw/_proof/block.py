"""The certificate of many answers at once, for squares or a noise ball and a norm of all entries.

It is `certificate` for that case, with the same fresh products and the same bound on rounding, in
one compiled loop. What it cannot prove is left to that.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._functions.losses.ball import Ball
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.squares import Squares
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY, assign, norm, rescale
from lbfw._linear.stacked import Stacked
from lbfw._problem.model import Model
from lbfw._proof.certificate import largest_column_ratio
from lbfw._proof.measures import rounding_share
from lbfw._types import Array, Matrix, Vector


class Problems(NamedTuple):
    """Problems on one model, each with a λ, or a radius, or neither for the closest fit."""

    model: Model
    b: Array  # a row for each, or one for all
    lams: Array
    radii: Array


class Certificates(NamedTuple):
    """The fields of a `Certificate`, with a row or an entry for each problem."""

    x: Array
    y: Array
    residual_norm: Array
    gap: Array
    error: Array
    lam: Array
    penalty: Array


@struct
class _Judge(Struct):
    g: Separable
    b: Vector  # of the problem at hand, which both losses hold
    squares: Misfit
    ball: Misfit
    column_norms: Vector
    column_ratio: float
    rounding: float
    residual_share: float
    may_scale: bool  # whether y loses nothing by it
    tol: float

    # An entry for each problem.
    residual_norm: Vector
    gap: Vector
    error: Vector
    lam: Vector
    penalty: Vector

    def __init__(self, block: Problems, tol: float) -> None:
        model = block.model
        assert model.structure.separable is not None
        self.g = model.structure.separable
        self.b = np.empty(model.A.m)
        self.squares = Squares(self.b, 0.0)
        self.ball = Ball(self.b, 0.0)
        self.column_norms = model.group_norms
        self.column_ratio = largest_column_ratio(model)
        self.rounding = model.rounding
        self.residual_share = rounding_share(model)
        self.may_scale = not model.single
        self.tol = tol
        self.residual_norm, self.gap, self.error, self.penalty = np.zeros((4, block.lams.size))
        self.lam = block.lams.copy()

    @compiled
    def _judge_minimiser(
        self, j: int, loss: Misfit, residual: Vector, y: Vector, v: Vector
    ) -> None:
        dual_norm = self.g.relaxed_dual_norm(v, 0.0)
        bound = loss.lower_bound(y, dual_norm)
        if not self.may_scale and loss.lam > 0:
            bound = loss.bound_at(y, 1 / larger(dual_norm, 1.0))
        penalty = self.penalty[j]
        cost = loss.value(residual)
        y_norm = norm(y)
        b_norm = norm(self.b)
        y_error = bound.multiple * self.rounding * y_norm
        hidden = (y_error * b_norm + self.rounding * cost) / (penalty if penalty > 0 else cost)
        if penalty > 0:
            hidden += y_error * self.column_ratio
        self.gap[j] = loss.relative_gap(residual, penalty, y, bound)
        violation = loss.violation(residual) / larger(b_norm - loss.radius, TINY)
        self.error[j] = abs(self.gap[j]) + hidden if violation <= self.tol else math.inf
        if loss.radius > 0:
            self.lam[j] = min(loss.radius, self.residual_norm[j]) * dual_norm / y_norm
        if self.may_scale:
            rescale(y, bound.multiple)

    @compiled
    def _judge_fit(self, j: int, x: Vector, residual: Vector, y: Vector, v: Vector) -> None:
        """Judge the loss alone, at λ = 1. v must vanish, unless it points at the bound of x."""
        loss = self.squares
        loss.lam = 1.0
        sizes = self.g.last_norms
        self.g.measure(sizes, v)
        square = hidden = 0.0
        for i in range(sizes.size):
            share = (sizes[i] if x[i] == 0 else larger(sizes[i], abs(v[i]))) / (
                self.column_norms[i] + TINY
            )
            square += share * share
            hidden += sizes[i] * abs(x[i])
        y_norm = norm(y)
        b_norm = norm(self.b)
        hidden += self.rounding * y_norm * b_norm
        self.gap[j] = loss.relative_gap(residual, 0.0, y, loss.bound_at(y, 1.0))
        self.error[j] = abs(self.gap[j]) + hidden / loss.value(residual) + self.rounding
        may_be_exact = self.residual_norm[j] <= self.tol * b_norm
        if may_be_exact or math.sqrt(square) > self.residual_share * y_norm:
            self.error[j] = math.inf

    @compiled
    def judge_all(
        self, b: Matrix, radii: Vector, x: Matrix, residuals: Matrix, y: Matrix, v: Matrix
    ) -> None:
        for j in range(radii.size):
            if j < len(b):
                assign(self.b, 1.0, b[j])
            self.squares.lam = self.lam[j]
            self.ball.radius = radii[j]
            self.residual_norm[j] = norm(residuals[j])
            self.penalty[j] = self.g.value(x[j])
            # NaN would slip through a maximum, but not through a sum.
            if not math.isfinite(norm(v[j]) + norm(y[j]) + self.residual_norm[j]):
                self.error[j] = math.inf
            elif self.penalty[j] == 0 and self.residual_norm[j] <= radii[j]:  # no x costs less
                rescale(y[j], 0.0)
            elif radii[j] > 0:
                self._judge_minimiser(j, self.ball, residuals[j], y[j], v[j])
            elif self.lam[j] > 0:
                self._judge_minimiser(j, self.squares, residuals[j], y[j], v[j])
            else:
                self._judge_fit(j, x[j], residuals[j], y[j], v[j])


def _residuals(block: Problems, A: Stacked, x: Array) -> Array:
    images = A.matvecs(x)
    return np.subtract(block.b, images, out=images)


def certify_all(block: Problems, A: Stacked, x: Array, divisors: Array, tol: float) -> Certificates:
    """Measure each x within the bound as the caller will receive it.

    Its y is the best multiple of its residual; in single precision, that over its divisor.
    """
    y = residuals = _residuals(block, A, x)  # the judge is done with a row before it scales that
    if block.model.single:
        x = x.astype(np.float32).astype(float)
        y = (y / divisors[:, None]).astype(np.float32).astype(float)
        residuals = _residuals(block, A, x)
    judge = _Judge(block, tol)
    judge.judge_all(block.b, block.radii, x, residuals, y, A.rmatvecs(y))
    surplus = judge.g.surplus
    if surplus is not None:  # the weights of those entries are not the caller's
        judge.error[x[:, judge.g.spread_out(surplus) > 0].any(axis=1)] = math.inf
    return Certificates(
        x=x,
        y=y,
        residual_norm=judge.residual_norm,
        gap=judge.gap,
        error=judge.error,
        lam=judge.lam,
        penalty=judge.penalty,
    )
