"""Total variation denoising in one dimension, exactly and in linear time.

An iteration needs about as many steps as the longest flat piece has samples. This is Johnson's
"A dynamic programming algorithm for the fused lasso and L0-segmentation" (2013) instead.

A g that treats all entries alike has a prox that keeps their order, so it can follow, with the same
p. See Yu, "On decomposing the proximal map" (2013).
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._linear.stencil import difference_factor
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._monitor.ending import Ending
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.structure import as_separable
from lbfw._proof.dual_feasibility import restore
from lbfw._types import Array, Matrix, Vector

# Under a noise norm, λ is sought until the residual's norm is this close to it.
_ROOT_TOLERANCE = 1e-11

# The search for a λ that is too large and one that is too small moves by this factor.
_BRACKET_FACTOR = 8.0

# The columns of a knot: where it is, and how the slope and the intercept of the line change there.
_PLACE, _SLOPE, _INTERCEPT = range(3)


@compiled
def _denoise(data: Vector, weights: Vector, x: Vector, uppers: Vector, knots: Matrix) -> None:
    """x = argmin ½‖x − data‖² + Σ weightsₖ |xₖ₊₁ − xₖ|, where the last weight is zero.

    The least cost of the first k entries, as a function of xₖ, has a rising, piecewise linear
    derivative, whose corners are `knots[first:last]`. An edge clips that to ± its weight, and xₖ
    is xₖ₊₁ clipped to the two places where it does.
    """
    first = last = data.size
    previous_weight = 0.0
    for k in range(data.size):
        weight = weights[k]
        slope = 1.0
        intercept = -previous_weight - data[k]
        while first < last and slope * knots[first, _PLACE] + intercept <= -weight:
            slope += knots[first, _SLOPE]
            intercept += knots[first, _INTERCEPT]
            first += 1
        upper_slope = 1.0
        upper_intercept = previous_weight - data[k]
        while first < last and upper_slope * knots[last - 1, _PLACE] + upper_intercept >= weight:
            last -= 1
            upper_slope -= knots[last, _SLOPE]
            upper_intercept -= knots[last, _INTERCEPT]
        first -= 1
        knots[first, _PLACE] = x[k] = (-weight - intercept) / slope
        knots[first, _SLOPE] = slope
        knots[first, _INTERCEPT] = intercept + weight
        knots[last, _PLACE] = uppers[k] = (weight - upper_intercept) / upper_slope
        knots[last, _SLOPE] = -upper_slope
        knots[last, _INTERCEPT] = weight - upper_intercept
        last += 1
        previous_weight = weight
    for k in range(data.size - 2, -1, -1):
        if x[k + 1] > x[k]:
            x[k] = x[k + 1] if x[k + 1] < uppers[k] else uppers[k]


@per_model
def _difference_factor(model: Model) -> float:
    return difference_factor(model.terms[0].as_operators().D, 1)


class _Chain:
    """A problem in which AᴴA is a multiple of I, so that Aᴴb is the data to denoise."""

    def __init__(self, problem: Problem) -> None:
        A = problem.A
        self._problem = problem
        h = as_separable(problem.model.terms[0].as_operators().h)
        assert h is not None
        self._h = h
        self._square = A.properties.isometry_square
        self._factor = _difference_factor(problem.model)
        data = A.rmatvec(problem.b) / self._square
        self._offset = data.mean()  # which would take the digits that the corners need
        self._data = data - self._offset
        self._weights = np.append(self._h.weights[: A.n - 1], 0) * abs(self._factor) / self._square
        self._unbounded = np.empty(A.n)
        self._uppers = np.empty(A.n)
        self._knots = np.empty((2 * A.n, 3))
        lightest = self._weights[self._weights > 0].min(initial=math.inf)
        flat_from = np.abs(self._data).sum() / lightest
        #: At this λ, every edge that has a weight is flat.
        self.flat_lam = 2 * flat_from if flat_from else 1.0
        #: From this one on, x no longer changes.
        self.last_lam = self.flat_lam
        if at_ones := problem.g.value(np.ones(A.n)):
            self.last_lam += A.n * self._square / at_ones / _ROOT_TOLERANCE

    def minimiser(self, lam: float) -> Array:
        weights = min(lam, self.flat_lam) * self._weights
        _denoise(self._data, weights, self._unbounded, self._uppers, self._knots)
        x = np.empty(self._data.size)
        self._problem.g.prox(
            x, self._unbounded + self._offset, min(lam, self.last_lam) / self._square
        )
        return x

    def lam_for(self, radius: float) -> float | None:
        """Return the λ whose residual has this norm, if there is one."""
        from scipy.optimize import brentq

        def surplus(log_lam: float) -> float:
            return self._problem.residual_norm(self.minimiser(math.exp(log_lam))) / radius - 1

        high = math.log(self.last_lam)
        if surplus(high) <= 0:
            return self.last_lam
        least = math.log(self.flat_lam)
        least += math.log(_ROOT_TOLERANCE * radius / self._problem.scale / self._data.size)
        while high > least:
            low = high - math.log(_BRACKET_FACTOR)
            if surplus(low) <= 0:
                return math.exp(brentq(surplus, low, high, xtol=_ROOT_TOLERANCE))
            high = low
        return None

    def point(self, lam: float) -> Point:
        x = self.minimiser(lam)
        sums = np.cumsum(self._unbounded - self._data)[: self._h.size]
        p = sums * (self._square / (lam * self._factor))
        self._h.prox_conjugate(p, 1.0)
        return Point(x, self._problem.residual(x) / lam, p)


def _treats_entries_alike(problem: Problem) -> bool:
    net = problem.structure.net
    return net is not None and all(
        np.min(each) == np.max(each) for each in (*net, *problem.g.bounds)
    )


def _supports(problem: Problem) -> bool:
    model = problem.model
    structure = problem.structure
    if structure.is_exact or not (structure.is_euclidean and model.A.properties.isometry):
        return False
    if len(model.terms) != 1 or (structure.grid_term and not structure.grid_term.is_line):
        return False
    h = as_separable(model.terms[0].as_operators().h)
    is_l1 = h is not None and h.length == 1 and h.is_norm
    return is_l1 and _treats_entries_alike(problem) and bool(_difference_factor(model))


def _run(job: Job, start: Point) -> Run:
    loss = job.problem.euclidean
    chain = _Chain(job.problem)
    lam = chain.lam_for(loss.radius) if loss.radius else loss.lam
    if lam is None:
        return Ending.STALLED
    point = chain.point(lam)
    yield Candidate(point, ready=True, settled=True)
    if job.problem.g.is_indicator:
        return Ending.PRECISION
    # Rounding alone can take the slope of a slight g beyond its weights.
    yield Candidate(restore(job.problem, point), ready=True, settled=True)
    return Ending.STALLED


FUSED_LASSO = Method("fused_lasso", _supports, _run)
