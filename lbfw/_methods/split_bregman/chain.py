"""Total variation denoising in one dimension, exactly and in linear time.

An iteration needs about as many steps as the longest flat piece has samples. This is Johnson's
"A dynamic programming algorithm for the fused lasso and L0-segmentation" (2013) instead.
"""

import math

import numpy as np

from lbfw._compiled.jit import loop
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

# Under a noise norm, λ is sought until the residual's norm is this close to it.
_CLOSE = 1e-11

# The search for a λ that is too large and one that is too small moves by this factor.
_STRIDE = 8.0


@loop
def _denoise(data: Array, bounds: Array, x: Array, tops: Array, knots: Array) -> None:
    """x = argmin ½‖x − data‖² + Σ boundsₖ |xₖ₊₁ − xₖ|, where the last bound is zero.

    The least cost of the first k entries, as a function of xₖ, has a rising, piecewise linear
    slope. `knots[first:last]` has each corner's place, and how the line changes there. An edge
    clips that slope to ± its bound, and xₖ is xₖ₊₁ clipped to the two places where it does.
    """
    first = last = data.size
    before = 0.0
    for k in range(data.size):
        bound = bounds[k]
        rise, level = 1.0, -before - data[k]
        while first < last and rise * knots[first, 0] + level <= -bound:
            rise, level, first = rise + knots[first, 1], level + knots[first, 2], first + 1
        top_rise, top_level = 1.0, before - data[k]
        while first < last and top_rise * knots[last - 1, 0] + top_level >= bound:
            last -= 1
            top_rise, top_level = top_rise - knots[last, 1], top_level - knots[last, 2]
        x[k], tops[k] = (-bound - level) / rise, (bound - top_level) / top_rise
        first, last, before = first - 1, last + 1, bound
        knots[first, 0], knots[first, 1], knots[first, 2] = x[k], rise, level + bound
        knots[last - 1, 0], knots[last - 1, 1] = tops[k], -top_rise
        knots[last - 1, 2] = bound - top_level
    for k in range(data.size - 2, -1, -1):
        x[k] = min(max(x[k + 1], x[k]), tops[k])


def solve_chain(problem: Problem) -> Point | None:
    """Return the answer if AᴴA is a multiple of I, and D takes differences of real neighbours."""
    model, survey, fit, b = problem.model, problem.survey, problem.task.fit, problem.task.b
    analysis, weights, n = model.analysis, problem.groups.weights, survey.n
    assert analysis is not None
    if fit.exact or not survey.operator._isometry or weights.size != analysis.m:
        return None
    if not (step := analysis.chain_step):
        return None
    square = (survey.operator._isometry * survey.gain) ** 2
    data, bounds = model.rmatvec(b) / square, np.append(weights[: n - 1], 0) * abs(step) / square
    free, tops, knots = np.empty(n), np.empty(n), np.empty((2 * n, 3))
    level = data.mean()  # an offset would take the digits that the corners need

    def answer(lam: float) -> Array:
        _denoise(data - level, lam * bounds, free, tops, knots)
        return np.maximum(free + level, 0 if model.nonneg else -math.inf)

    def surplus(log_lam: float) -> float:
        return problem.misfit(answer(math.exp(log_lam))) / fit.noise - 1

    # Beyond this λ, every edge that has a weight is flat.
    flat = np.abs(data - level).sum() / bounds[bounds > 0].min(initial=math.inf)
    lam = min(fit.lam or math.inf, 2 * flat or 1.0)
    if fit.noise and surplus(high := math.log(lam)) > 0:
        from scipy.optimize import brentq

        least = high + math.log(_CLOSE * fit.noise / problem.task.scale / n)
        while surplus(low := high - math.log(_STRIDE)) > 0:
            if (high := low) < least:  # nothing fits
                return None
        lam = math.exp(brentq(surplus, low, high, xtol=_CLOSE))
    x, lam = answer(lam), fit.lam or lam
    p = np.cumsum(free + level - data)[: analysis.m] * (square / (lam * step))
    return Point(x, (b - model.matvec(x)) / lam, np.clip(p, -weights, weights))
