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
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import FLAT_TOL
from lbfw._types import Array

# The step of a sweep, times the Lipschitz constant. With momentum it must be under 4/3.
_STEP = 1.3

# The mean weighs the u of iteration k about as k to one less than this power.
_MEAN_POWER = 3


def is_denoising(problem: Problem) -> bool:
    A = problem.A
    is_unitary = bool(A.properties.isometry) and A.m == A.n
    return is_unitary and problem.structure.is_euclidean and not problem.structure.is_exact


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
        self.gap = math.inf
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
        prox.sweep(self.t, _STEP / (self.t * prox.square_norm), SWEEPS * self._steps)
        share = _MEAN_POWER / (self._steps + _MEAN_POWER)
        self._steps += 1
        squares = relax(self.x, share, prox.u, prox.z)
        if self._radius and squares.of_u:
            self.t *= self._radius / math.sqrt(squares.of_u)
        residual_norm = self._scale * math.sqrt(squares.of_x)
        return self.tick(self._job.monitor, self.x, residual_norm, self.gap)

    def _measure_flat(self, pairing: float, square: float) -> float:
        """Return how far p is from proving the flat x, which the iterates never quite reach."""
        tol = self._job.tolerances.gap
        flat_square = (self.problem.scale / self._scale) ** 2
        gap = 1 - (2 * self.t * pairing + square) / flat_square
        shortfall = 1 - math.sqrt(square / flat_square)
        measure = max(abs(gap), shortfall) * max(tol / FLAT_TOL, 1.0)
        self.is_flat = measure <= min(tol, abs(self.gap))
        return measure

    def measure(self) -> float:
        """Return the gap, or if that is the larger, the violation in the same measure."""
        prox = self.prox
        prox.find_u(self.t)
        squares = relax(self.x, 0.0, prox.u, prox.z)
        penalty = prox.measure(self.x).value
        square = self._radius**2 if self._radius else squares.of_x
        pairing = prox.measure(prox.u).pairing
        self.gap = 1 - (pairing + (squares.of_u - square) / (2 * self.t)) / (penalty + TINY)
        if not self._radius:
            return min(abs(self.gap), self._measure_flat(pairing, squares.of_u))
        violation = self._scale * (math.sqrt(squares.of_x) - self._radius)
        return max(abs(self.gap), self._job.tolerances.as_gap(violation))


def _y_for(problem: Problem, p: Array, t: float) -> Array:
    """Return the y with Aᴴy = Dᴴp, but for the multipliers of the bounds."""
    v = np.zeros(problem.A.n)
    problem.model.terms[0].subtract_adjoint(v, p)
    if problem.g.bounded:
        beyond = _data(problem)
        update(beyond, 1.0, t, v)
        beyond -= problem.g.project(beyond)
        update(v, 1.0, -1 / t, beyond)
    v /= -problem.A.properties.isometry_square
    return problem.A.matvec(v)


def denoised(job: Job, start: Point, patience: Patience) -> Point:
    """Iterate until the patience or the monitor calls for a pause."""
    problem = job.problem
    method = _Denoiser(job, start)
    while not method.step():
        if patience.tick() and patience.calls_for_pause(method.measure()):
            break
    method.prox.release()
    x = problem.start_x(Point(problem.free_fit)) if method.is_flat else method.full_x(method.x)
    p = method.full_p()
    t = method.t
    del method  # y needs its memory
    return Point(x, _y_for(problem, p, t), p)
