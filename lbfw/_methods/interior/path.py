"""Follow the central path of a `Program`, by a predictor and a corrector.

Mehrotra, "On the implementation of a primal-dual interior point method" (1992). The conditions are
Kᵀu = 0, and that K x equals the slopes of the pieces plus the forces of the `barriers`.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import TINY, dot
from lbfw._methods.interior.barriers import Balls, Barrier, Limits, NoiseNorm
from lbfw._methods.interior.newton import Curvature, Newton, System
from lbfw._methods.interior.program import Program
from lbfw._types import Array

# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.99

_MOST_STEPS = 100

# An inaccurate direction is of no use if it allows only a step of this length.
_SHORT_STEP = 0.01

# Rows or columns may depend on one another, so steps are damped as by limits that are this many
# usual sizes away.
_FAR = 1e5


class _Direction(NamedTuple):
    x: Array
    u: Array
    longest: float  # the length at which it reaches a boundary
    is_accurate: bool


def _first_objective(program: Program, x: Array) -> float:
    """Return about the loss at x, plus the penalty of an x of the usual size."""
    problem = program.problem
    sizes = program.row_sizes
    costs = program.weights * sizes
    costs += sizes**2 / np.where(program.curvatures > 0, program.curvatures, math.inf)
    cost = problem.loss.value(problem.residual(program.whole_x(x)))
    if cost == math.inf:
        cost = costs[program.of_loss].sum()
    return float(cost + costs[program.of_loss.stop :].sum()) or 1.0


class Path:
    """x and u, on their way from a point where each s z is the same large μ."""

    def __init__(self, system: System, x: Array) -> None:
        self._system = system
        self._program = program = system.program
        rows = program.rows
        self.x = x
        self.u = np.zeros(rows.entries.size)
        self.first_gap = _first_objective(program, x)
        self._first_mu = mu = self.first_gap / self.u.size
        distances = np.abs(program.times(x) - rows.centres)
        leeway = mu / np.maximum(program.row_sizes, distances)
        limits = Limits(rows.least, rows.most, self.u, mu, leeway)
        self._balls = Balls(program.in_balls, program.cones, rows.radii, mu)
        self._noise_norm = None
        if sigma := program.problem.loss.radius:
            self._noise_norm = NoiseNorm(rows.curvatures[program.of_loss], sigma, self.u, mu)
        barriers: list[Barrier | None] = [limits, self._balls, self._noise_norm]
        self._barriers = [each for each in barriers if each is not None and each.count]
        self._count = sum(each.count for each in self._barriers)
        self._stiffness = self._last_stiffness = np.ones(self.u.size)
        self._is_charged = (program.weights > 0) | (program.curvatures > 0)
        self._is_charged[program.of_loss] = False
        self._steps = 0
        self._was_exact = False  # if so, the next step spares the refinement
        self._measure()

    def _measure(self) -> None:
        #: About the duality gap, once the conditions hold.
        self.gap = sum(each.complementarity(0.0) for each in self._barriers)
        if not self._count:  # then only the damping keeps a step from being exact
            self.gap = self.first_gap / _FAR ** (self._steps + 1)
        self._mu = self.gap / (self._count or self.u.size)

    def _linearised(self) -> tuple[Curvature, Array, Array]:
        """Return the system, and its f and r before any shift."""
        program = self._program
        forces, diagonal = program.linearised(self.u)
        for barrier in self._barriers:
            barrier.linearise(forces, diagonal)
        is_equality = diagonal == 0
        usual_u = (self._first_mu / program.row_sizes + np.abs(self.u))[is_equality]
        diagonal[is_equality] = self._mu / (_FAR * usual_u) ** 2
        damping = self._mu / (_FAR * program.x_sizes) ** 2
        e = None if self._noise_norm is None else self._noise_norm.e
        curvature = Curvature(damping, diagonal, self._balls.v, e)
        return curvature, -program.adjoint(self.u), forces - program.times(self.x)

    def _direction(
        self, newton: Newton, f: Array, r: Array, mu: float, refines: bool
    ) -> _Direction:
        r = r.copy()
        for barrier in self._barriers:
            barrier.aim(r, mu)
        dx, du = newton.solve(f, r)
        is_accurate = not refines or newton.refine(f, r, dx, du)
        inverse_step = max([TINY, *(barrier.follow(du) for barrier in self._barriers)])
        return _Direction(dx, du, 1 / inverse_step, is_accurate)

    def _corrector(self) -> _Direction | None:
        curvature, f, r = self._linearised()
        self._diagonal = curvature.diagonal
        solve = self._system.factorised(curvature)
        if solve is None:
            return None
        newton = Newton(self._program, curvature, solve)
        length = min(self._direction(newton, f, r, 0.0, refines=False).longest, 1.0)
        predicted = sum(barrier.complementarity(length) for barrier in self._barriers)
        mu = self._mu * min(predicted / (self.gap + TINY), 1.0) ** 3
        corrector = self._direction(newton, f, r, mu, refines=not self._was_exact)
        self._was_exact = newton.was_exact
        return corrector

    @np.errstate(all="ignore")  # near the end a point may round onto its boundary
    def step(self) -> bool:
        """Take one, unless rounding allows no more."""
        direction = self._corrector()
        if not (direction and direction.is_accurate) and self._system.stabilise():
            direction = self._corrector()
        if direction is None or not math.isfinite(dot(direction.u, direction.u)):
            return False
        length = min(_STEP_SHARE * direction.longest, 1.0)
        if not (direction.is_accurate or length > _SHORT_STEP):
            return False
        self._last_stiffness = self._stiffness
        self._stiffness = math.sqrt(self._mu) / self._diagonal
        self.x = self.x + length * direction.x
        self.u = self.u + length * direction.u
        for barrier in self._barriers:
            barrier.move(length)
        self._measure()
        self._steps += 1
        return self.gap >= 0 and self._steps <= _MOST_STEPS

    def is_held(self) -> Array:
        """Return which rows seem to be at their centres at the optimum.

        Their G falls as μ does, and no other's falls at all: the indicator of Tapia (1980).
        """
        return self._stiffness > self._last_stiffness

    def seems_free(self) -> bool:
        """Whether all rows that the penalty charges for do."""
        return bool(self.is_held()[self._is_charged].all())
