"""Judge an answer from x and y alone, with fresh products. Only this decides success.

By weak duality every feasible x has Σ w|x| ≥ D = (Re⟨b, y⟩ − σ‖y‖) / max(|Aᴴy| / w), provided
that Aᴴy vanishes where w does.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import loop
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import EPSILON, add, assign, dot, dual_norm, penalty, relative_gap
from lbfw._methods.least_squares import least_squares
from lbfw._problem.problem import SINGLE_EPSILON, Problem
from lbfw._problem.survey import not_finite
from lbfw._types import Array

# Where w = 0, |⟨aⱼ, y⟩| counts as zero up to this share of ‖aⱼ‖ ‖y‖, in double, single precision.
_VANISHING = 1e4 * EPSILON, 4 * SINGLE_EPSILON

# Least squares steps, and rounds of them, to make it so.
_PROJECTION_STEPS, _PROJECTION_ROUNDS = 500, 3


class Certificate(NamedTuple):
    """An answer in internal units, with its measures."""

    x: Array
    y: Array
    residual_norm: float
    excess: float  # of the residual norm over the noise, relative to ‖b‖
    gap: float
    error: float  # the least tol that this proves: both measures, and what rounding could hide


@loop
def _measure(task: Task, x: Array, y: Array, v: Array, residual: Array) -> tuple[float, ...]:
    if dot(task.b, y) < 0:
        assign(y, -1.0, y)
    call(task.forward, x, residual)
    call(task.adjoint, y, v)
    primal, y_norm = penalty(x, task.weights, task.width), math.sqrt(dot(y, y))
    top = dual_norm(v, task.weights, task.width, task.nonneg, 0.0)
    gap = relative_gap(primal, dot(task.b, y) - task.noise * y_norm, top)
    misfit = math.sqrt(add(residual, -1.0, task.b))
    # NaN in v would slip through a maximum, but not through this sum.
    return misfit, gap + 0.0 * dot(v, v), primal, y_norm, top, math.sqrt(dot(x, x))


def _leaks(problem: Problem, v: Array, y_norm: float) -> tuple[Array, bool]:
    """Return |Aᴴy| on the entries of weight zero, and whether it all counts as zero."""
    task, free = problem.task, problem.free
    groups = v.reshape(-1, task.width)[free]
    leaks = np.maximum(groups[:, 0], 0) if task.nonneg else np.linalg.norm(groups, axis=1)
    share = _VANISHING[problem.rounded]
    return leaks, bool((leaks <= share * y_norm * problem.survey.column_norms[free]).all())


def _project(problem: Problem, x: Array, y: Array) -> Array:
    """Take out of y, by least squares, its part along the columns of weight zero."""
    task, norms = problem.task, problem.survey.column_norms
    scales, free = np.zeros((norms.size, task.width)), problem.free[norms[problem.free] > 0]
    for _ in range(_PROJECTION_ROUNDS if task.nonneg else 1):
        # With x ≥ 0, only the columns in use or on the wrong side must vanish.
        bound = free[(x[free] > 0) | (problem.rmatvec(y)[free] > 0)] if task.nonneg else free
        scales[bound] = 1 / norms[bound, None]
        fit, _ = least_squares(problem, y, scales.ravel(), _PROJECTION_STEPS, lambda: False)
        y = y - problem.matvec(fit)
    return y


def certify(problem: Problem, x: Array, y: Array, tol: float) -> Certificate:
    """Measure x and y as the caller will receive them, rounding included."""
    task, survey = problem.task, problem.survey
    x, y = problem.as_returned(np.maximum(x, 0) if task.nonneg else x, y)
    v = np.empty(survey.n)
    misfit, gap, primal, y_norm, top, x_norm = _measure(task, x, y, v, np.empty(survey.m))
    excess = max(misfit - task.noise, 0.0) / (task.b_norm or 1.0)
    if primal == 0 and excess <= tol:  # no x costs less than nothing
        return Certificate(x, np.zeros_like(y), misfit, excess, 0.0, excess)

    doubt = 0.0
    if problem.free.size:
        if excess <= tol and abs(gap) <= tol and not _leaks(problem, v, y_norm)[1]:
            y = problem.as_returned(x, _project(problem, x, y))[1]
            _, gap, _, y_norm, top, _ = _measure(task, x, y, v, np.empty(survey.m))
        leaks, vanishes = _leaks(problem, v, y_norm)
        sizes = problem.lengths(x)[problem.free]
        gap = gap if vanishes else math.inf
        doubt = float(leaks @ sizes) / (top * primal) if top * primal else 0.0
    if top * primal:
        doubt += problem.rounding * y_norm / top * (problem.strengths[0] + task.b_norm / primal)
    error = max(excess, abs(gap) + doubt)
    if math.isnan(misfit + gap):
        if math.isfinite(x_norm + y_norm):
            raise not_finite(problem.operator)
        excess = gap = error = math.inf
    return Certificate(x, y, misfit, excess, gap, error)
