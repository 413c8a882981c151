"""The proximal point method, with linearized Bregman iteration inside.

The paper's limit minimises g(x) + ‖x‖² / 2δ, which is the answer only for a large enough δ.
Centring the quadratic on a point c, and moving c to x whenever `dual_ascent` has done enough, is
Rockafellar's "Monotone operators and the proximal point algorithm" (1976). Its limit solves the
problem itself for every δ.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._kernels.vectors import assign, combine, norm, update
from lbfw._methods.dual_ascent import KICK, DualAscent
from lbfw._methods.iteration import DualIteration, Scales, iterate
from lbfw._methods.protocol import Job, Method, Run
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._types import Vector

# δ over the typical move, which Aᴴb understates by the unevenness of A's spectrum. Changing δ
# during a run unsettles blurs.
_DELTA = 16.0

# The centre moves once the gradient is this share of ‖A‖ ‖x − c‖: solving further is wasted.
_INNER_TOLERANCE = 0.1

# On a stored matrix a finish may need no more than a few dozen products, so turns are shorter.
_STORED_TURN_STEPS = 15

# L-BFGS pairs.
_MEMORY = 6


@struct
class ProximalPoint(DualIteration):
    forward: Call
    adjoint: Call
    ascent: DualAscent
    residual: Vector
    singular_value: float  # a typical one

    def __init__(self, job: Job, start: Point) -> None:
        super().__init__(job)
        problem = job.problem
        A = problem.A
        scales = Scales.of(problem)
        self.begin(start, scales)
        spectrum = A.properties.spectrum
        delta = _DELTA * scales.move * spectrum.unevenness
        ascent = DualAscent(problem.g, A.m, A.n, _MEMORY, gamma=1 / (delta * spectrum.typical**2))
        ascent.radius = problem.euclidean.radius
        ascent.lam = problem.euclidean.lam
        ascent.delta = delta
        ascent.y[:] = self.best_y
        ascent.centre[:] = self.best_x
        self.ascent = ascent
        self.forward, self.adjoint = A.fast
        self.residual = np.empty(A.m)
        self.singular_value = spectrum.typical
        products = 2.2
        if A.properties.matrix is not None:
            products = 1.4  # the zeros of x are skipped
            self.turn_steps = _STORED_TURN_STEPS
        self.step_cost = products * A.properties.product_cost + 6 * A.n + 5 * A.m + _costs.STEP

    @compiled
    def _evaluate(self) -> float:
        """Find x, its residual and the gradient at y; return g(x)."""
        ascent = self.ascent
        penalty = ascent.recover_x()
        ascent.aim_at(self.gap_tol * penalty)
        self.forward(ascent.x, self.residual)
        update(self.residual, -1.0, 1.0, self.loss.b)
        damping = ascent.radius / norm(ascent.y) if ascent.radius > 0 else ascent.lam
        combine(ascent.gradient, 1.0, self.residual, -damping, ascent.y)
        return penalty

    @compiled
    def advance(self) -> Ending:
        ascent = self.ascent
        self.adjoint(ascent.y, ascent.v)  # updates drift, so each turn starts from the product
        self._evaluate()
        while True:
            slope = ascent.choose_direction()
            step = 0.0
            if slope > 0:
                self.adjoint(ascent.d, ascent.u)
                step = ascent.ascend(slope)
            if step == math.inf:
                return Ending.INFEASIBLE
            if not step > 0:
                if ascent.pairs == 0:
                    return Ending.STALLED
                ascent.pairs = 0
                continue

            penalty = self._evaluate()
            ascent.remember(step)
            bound = self.dual_bound(ascent.x, self.residual, ascent.y, ascent.v)
            ending = self.judge(ascent.x, self.residual, penalty, ascent.y, bound, step > KICK)
            if ending != Ending.RUNNING:
                return ending
            distance = math.sqrt(combine(ascent.u, 1.0, ascent.x, -1.0, ascent.centre))
            if norm(ascent.gradient) <= _INNER_TOLERANCE * self.singular_value * distance:
                assign(ascent.centre, 1.0, ascent.x)
                self._evaluate()


def _supports(problem: Problem) -> bool:
    return problem.structure.is_euclidean and not problem.model.terms


def _run(job: Job, start: Point) -> Run:
    return iterate(job, ProximalPoint(job, start))


PROXIMAL_POINT = Method("proximal_point", _supports, _run)
