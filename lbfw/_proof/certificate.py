"""Judge an answer from what is returned alone, with fresh products. Only this decides success.

By weak duality, every y with J*(Aᴴy) ≤ 1 bounds the optimum from below by Re⟨b, y⟩ less the
fit's term. Under J(D x) that takes a p with Dᴴp = Aᴴy, and J*(p) ≤ 1.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import loop
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, add, dot
from lbfw._penalties.norm import dual_norm, value
from lbfw._problem.fit import best_scale, excess, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.survey import not_finite
from lbfw._problem.task import Task
from lbfw._proof.mend import mend
from lbfw._types import Address, Array

# An equation on Aᴴy counts as met up to this share of ‖aⱼ‖ ‖y‖.
_VANISHING = 1e4 * EPSILON

# The same, where answers or products have single precision.
_SINGLE_VANISHING = 4 * SINGLE_EPSILON

# No operator's own scale, after its gain, overflows on vectors under this.
_ORDINARY = 1e100

# A scale this close to 1 is left as it is, which keeps a y that has been rounded as it was.
_SCALED = 8 * SINGLE_EPSILON


class Certificate(NamedTuple):
    """An answer in internal units, with its measures."""

    point: Point
    residual_norm: float
    excess: float  # of the residual norm beyond the fit, relative to the problem's scale
    gap: float
    error: float  # the least tol that this proves: both measures, and what rounding could hide
    lam: float  # the λ whose minimiser this is
    penalty: float


class _Measures(NamedTuple):
    misfit: float
    excess: float
    penalty: float
    gain: float  # Re⟨b, y⟩
    y_norm: float
    top: float  # J*(Aᴴy)
    scale: float  # the best multiple of y
    gap: float


@loop
def _measure(
    task: Task,
    calls: tuple[Address, Address],
    x: Array,
    y: Array,
    v: Array,
    z: Array,
    p: Array,
    residual: Array,
) -> tuple[float, ...]:
    """Fill v = Aᴴy and return the `_Measures`. The penalty is of z, and the dual norm of p."""
    call(calls[0], x, residual)
    call(calls[1], y, v)
    misfit, penalty = math.sqrt(add(residual, -1.0, task.b)), value(task.norm, z)
    gain, y_norm = dot(task.b, y), math.sqrt(dot(y, y))
    # NaN in v would slip through a maximum, but not through this sum.
    top = dual_norm(task.norm, p, 0.0) if dot(v, v) >= 0 else math.nan
    gap = relative_gap(task.fit, penalty, misfit, gain, y_norm, top)
    scale = best_scale(task.fit, gain, y_norm, top) if gain > 0 else 0.0
    return misfit, excess(task.fit, misfit), penalty, gain, y_norm, top, scale, gap


def _leak(problem: Problem, point: Point, v: Array, y_norm: float) -> float:
    """Return how far the equations that `mend` is for could move the bound; infinity if unmet."""
    model, (x, _, p) = problem.model, point
    share = _SINGLE_VANISHING if model.rounded else _VANISHING
    if model.analysis is None:
        leaks, sizes = (problem.groups.pulls(each)[model.free] for each in (v, x))
        met = (leaks <= share * y_norm * model.group_norms[model.free]).all()
        return float(leaks @ sizes) if met else math.inf
    leaks = v - model.analysis.rmatvec(p)
    leaks = np.maximum(leaks, 0) if model.nonneg else np.abs(leaks)
    size = np.linalg.norm(v) + model.analysis.square_norm**0.5 * np.linalg.norm(p)
    met = np.linalg.norm(leaks) <= share * (size + y_norm * problem.survey.column_norm)
    held = not problem.groups.pulls(p)[problem.groups.weights == 0].any()
    return float(leaks @ np.abs(x)) if met and held else math.inf


def _doubt(problem: Problem, v: Array, found: _Measures, tol: float) -> float:
    """Return how much of the gap rounding could hide."""
    model, (misfit, _, penalty, _, y_norm, top, scale, gap) = problem.model, found
    error = model.rounding * y_norm  # in ⟨a, y⟩, for a unit vector a
    cost = misfit**2 / problem.task.fit.lam if problem.task.fit.lam else 0.0
    of_sums = (error * scale * problem.b_norm + model.rounding * cost) / penalty
    of_top = error * scale * model.strongest
    if abs(gap) + of_sums + of_top > tol and model.separable:  # few columns are near their bounds
        weights = np.where(problem.groups.weights > 0, problem.groups.weights, np.inf)
        worst = ((problem.groups.pulls(v) + error * model.group_norms) / weights).max()
        of_top = max(worst - top, 0.0) * scale
    return float(of_sums + of_top)


def _examine(problem: Problem, point: Point) -> tuple[Point, _Measures, Array]:
    """Return a private copy of the point as the caller will receive it, its measures, and Aᴴy."""
    model, survey = problem.model, problem.survey
    x, y, p = point = problem.as_returned(point)
    v, calls = np.empty(survey.n), (model.exact[0].address, model.exact[1].address)
    z, p = (
        (x, v)
        if model.analysis is None
        else (model.analysis.image(x, problem.groups, model.single), p)
    )
    found = _Measures(*_measure(problem.task, calls, x, y, v, z, p, np.empty(survey.m)))
    if math.isnan(found.misfit + found.top) and np.abs(x).max() + np.abs(y).max() < _ORDINARY:
        raise not_finite(survey.operator)
    return point, found, v


def _scaled(point: Point, factor: float) -> Point:
    x, y, p = point
    return Point(x, factor * y, None if p is None else factor * p)


def certify(problem: Problem, point: Point, tol: float) -> Certificate:
    """Measure a point as the caller will receive it, with y scaled to give its best bound."""
    model, fit, (x, y, p) = problem.model, problem.task.fit, point
    x = np.zeros(problem.survey.n) if x is None else np.maximum(x, 0) if model.nonneg else x.copy()
    y = np.zeros(problem.survey.m) if y is None else y
    p = np.zeros(model.analysis.m) if p is None and model.analysis is not None else p
    point, found, v = _examine(problem, Point(x, y, p))
    leak, has_free = 0.0, model.analysis is not None or model.free.size > 0
    if (
        has_free
        and (leak := _leak(problem, point, v, found.y_norm)) == math.inf
        and math.isfinite(found.y_norm)
    ):
        point, found, v = _examine(problem, mend(model, point))
        leak = _leak(problem, point, v, found.y_norm)
    if model.single and fit.lam and abs(found.scale - 1) > _SCALED and found.scale:
        point, found, v = _examine(problem, _scaled(point, found.scale))
        leak = _leak(problem, point, v, found.y_norm) if has_free else 0.0

    beyond, gap = problem.relative(found.excess), found.gap if leak < math.inf else math.inf
    lam = fit.lam or (fit.noise / size if (size := found.scale * found.y_norm) else 0.0)
    fits = found.misfit <= problem.fuzz if fit.lam else beyond <= tol
    if found.penalty == 0 and fits:  # no x costs less than nothing
        least = found.top * found.misfit / found.y_norm if fit.noise and found.y_norm else 0.0
        lam = fit.lam or least
        return Certificate(_scaled(point, 0.0), found.misfit, beyond, 0.0, beyond, lam, 0.0)
    doubt = 0.0
    if found.penalty and found.scale:
        doubt = leak * found.scale / found.penalty + _doubt(problem, v, found, tol)
    if math.isnan(error := max(abs(gap) + doubt, beyond) + 0 * found.misfit):
        return Certificate(point, found.misfit, math.inf, math.inf, math.inf, lam, found.penalty)
    if error <= tol:
        problem.groups.confirm(point.x, v)
    factor = 1.0 if model.single and found.scale else found.scale
    return Certificate(_scaled(point, factor), found.misfit, beyond, gap, error, lam, found.penalty)
