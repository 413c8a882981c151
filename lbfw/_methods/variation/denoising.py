"""Denoising, where A is a multiple of a unitary map, so that the answer is one prox.

The sweeps have Nesterov's momentum. Each p gives a lower bound, with y = A Dᴴp, and x is a weighted
mean of the u, whose own objective lags far behind. Under a noise norm, t follows the residual, as
in Chambolle, "An algorithm for total variation minimization and applications" (2004).
"""

import math

import numpy as np

from lbfw._kernels.vectors import TINY, update
from lbfw._methods.protocol import Job
from lbfw._methods.variation.iterate import Iterate, relax
from lbfw._methods.variation.patience import Patience
from lbfw._methods.variation.prox import SWEEPS
from lbfw._methods.variation.riders import has_riders
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import FLAT_TOL
from lbfw._proof.dual_feasibility import restore, slope_near
from lbfw._types import Array

# The mean weighs the u of iteration k about as k to one less than this power.
_MEAN_POWER = 3

# The p of a flat x is kept inside its weights by each of these shares in turn, until one is enough,
_FLAT_MARGINS = 0.1, 0.05, 0.02, 0.01

# with so many iterations.
_FLAT_STEPS = 2


def is_denoising(problem: Problem) -> bool:
    A = problem.A
    is_unitary = bool(A.properties.isometry) and A.m == A.n
    is_noisy = problem.structure.is_euclidean and not problem.structure.is_exact
    return is_unitary and is_noisy and not has_riders(problem)


def _data(problem: Problem) -> Array:
    z = problem.A.rmatvec(problem.b)
    z /= problem.A.properties.isometry_square
    return z


class _Denoiser(Iterate):
    def __init__(self, job: Job, start: Point) -> None:
        super().__init__(job.problem, _data(job.problem), start.p)
        problem = job.problem
        self._job = job
        self._scale = math.sqrt(problem.A.properties.isometry_square)
        self._radius = problem.loss.radius / self._scale
        self._steps = 0
        self.is_flat = False
        self.prox.z[...] = self.x
        self.t = problem.loss.lam / self._scale**2
        if self._radius:
            self.t = self._radius / math.sqrt(problem.A.n * self.prox.square_norm)
            if start.y is not None and start.y.any():
                self.t = problem.loss.radius / np.linalg.norm(start.y) / self._scale**2
        self.prox.use_momentum()

    def step(self) -> bool:
        """Return whether to halt."""
        prox = self.prox
        prox.sweep(self.t, SWEEPS * self._steps)
        share = _MEAN_POWER / (self._steps + _MEAN_POWER)
        self._steps += 1
        squares = relax(self.x, share, prox.u, prox.z)
        if self._radius and squares.of_u:
            self.t *= self._radius / math.sqrt(squares.of_u)
        residual_norm = self._scale * math.sqrt(squares.of_x)
        return self.tick(self._job.monitor, self.x, residual_norm)

    def _measure_flat(self, pairing: float, square: float, own_gap: float) -> float:
        """Return how far p is from proving the flat x, which the iterates never quite reach."""
        tol = self._job.tolerances.gap
        flat_square = (self.problem.scale / self._scale) ** 2
        gap = 1 - (2 * self.t * pairing + square) / flat_square
        shortfall = 1 - math.sqrt(square / flat_square)
        measure = max(abs(gap), shortfall) * max(tol / FLAT_TOL, 1.0)
        self.is_flat = measure <= min(tol, own_gap)
        return measure

    def measure(self) -> float:
        """Return the gap, or if that is the larger, the violation in the same measure."""
        prox = self.prox
        prox.find_u(self.t)
        if prox.has_net:  # a mean has the zeros of u only in the limit
            np.copyto(self.x, prox.u, where=prox.u == np.float32(prox.centre))
        squares = relax(self.x, 0.0, prox.u, prox.z)
        penalty = prox.measure(self.x).value + self.net_value(self.x)
        square = self._radius**2 if self._radius else squares.of_x
        pairing = prox.measure(prox.u).pairing
        bound = pairing + self.net_value(prox.u) + (squares.of_u - square) / (2 * self.t)
        gap = abs(penalty - bound) / (abs(penalty - self.problem.g.least_value) + TINY)
        self._job.monitor.expect(gap)
        if self._radius:
            violation = self._scale * (math.sqrt(squares.of_x) - self._radius)
            return max(gap, self._job.tolerances.as_gap(violation))
        if prox.has_net:
            return gap
        return min(gap, self._measure_flat(pairing, squares.of_u, gap))

    def inner_p(self, margin: float) -> Array:
        """Return p after some sweeps with smaller weights. That ends the iteration."""
        prox = self.prox
        prox.weights *= np.float32(1 - margin)
        for k in range(_FLAT_STEPS):
            prox.sweep(self.t, SWEEPS * k)
        prox.release()
        return self.full_p()


def _y_for(problem: Problem, p: Array, t: float) -> Array:
    """Return the y for which Aᴴy − Dᴴp is the slope of g at the u of this p."""
    v = np.zeros(problem.A.n)
    problem.model.terms[0].subtract_adjoint(v, p)
    if not problem.g.is_zero:
        unshrunk = _data(problem)
        update(unshrunk, 1.0, t, v)
        v -= slope_near(problem.model, unshrunk, 0.0, 1 / t)
    v /= -problem.A.properties.isometry_square
    return problem.A.matvec(v)


def _flat_point(job: Job, p: Array) -> Point:
    """Return the flat x, with a p in balance to rounding, and if possible within its weights.

    The sweeps meet the first only in the limit, and restoring it moves p a little outward.
    """
    problem = job.problem
    x = problem.start_x(Point(problem.free_fit))
    point = Point(x, problem.loss.gradient(problem.rest), p)
    for margin in _FLAT_MARGINS:
        inner = _Denoiser(job, point).inner_p(margin)
        point = restore(problem, point._replace(p=inner), is_slope=True)
        assert point.p is not None
        if problem.model.terms[0].dual_norm(point.p) <= 1:
            break
    return point


def denoised(job: Job, start: Point, patience: Patience) -> Point:
    """Iterate until the patience or the monitor calls for a pause."""
    method = _Denoiser(job, start)
    while not method.step():
        if patience.tick() and patience.calls_for_pause(method.measure()):
            break
    method.prox.release()
    x = None if method.is_flat else method.full_x(method.x)
    p = method.full_p()
    t = method.t
    del method  # y needs its memory
    return _flat_point(job, p) if x is None else Point(x, _y_for(job.problem, p, t), p)
