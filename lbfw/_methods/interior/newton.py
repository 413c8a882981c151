"""The linear system of an interior-point step:

    diag(damping) Δx + Kᵀ Δu = f,    K Δx − G Δu = r.

G is a diagonal, plus v vᵀ for each ball, and less e eᵀ under a noise norm.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from lbfw._kernels.vectors import EPSILON, TINY, dot
from lbfw._linear.saddle import Solve
from lbfw._methods.interior.program import Program
from lbfw._types import Array

# A solve whose refinement changes it by more than this share has lost too many digits.
_INACCURATE = 1e-3

_MOST_REFINEMENTS = 3


class Curvature(NamedTuple):
    damping: Array
    diagonal: Array
    v: Array  # of each ball, one after another
    e: Array | None


class System(ABC):
    """A way to factorise the system of a `program`, but for e."""

    program: Program

    #: About the nanoseconds that a factorisation takes.
    cost: float

    @abstractmethod
    def factorised(self, curvature: Curvature) -> Solve | None:
        """Return the solver, unless the system is singular."""

    @abstractmethod
    def stabilise(self) -> bool:
        """From now on take a slower way that keeps more digits; return False if none is left."""


def _share(change: Array, du: Array, metric: Array) -> float:
    return math.sqrt(dot(change, metric * change) / (dot(du, metric * du) + TINY))


class Newton:
    """The whole system, factorised. Sherman and Morrison's formula adds e."""

    #: Whether a refinement has found that none was needed.
    was_exact = False

    def __init__(self, program: Program, curvature: Curvature, solve: Solve) -> None:
        self._program = program
        self._curvature = curvature
        self._solve = solve
        if (e := curvature.e) is not None:
            dx, du = solve(0 * curvature.damping, e)
            divisor = max(1 + dot(e, du), EPSILON)
            self._response = dx / divisor, du / divisor

    def solve(self, f: Array, r: Array) -> tuple[Array, Array]:
        dx, du = self._solve(f, r)
        if (e := self._curvature.e) is None:
            return dx, du
        along = dot(e, du)
        return dx - along * self._response[0], du - along * self._response[1]

    def _times_g(self, du: Array) -> Array:
        _, diagonal, v, e = self._curvature
        product = diagonal * du
        if v.size:
            rows = self._program.in_balls
            cones = self._program.cones
            product[rows] += v * cones.repeat(cones.sums(v * du[rows]))
        return product if e is None else product - dot(e, du) * e

    def refine(self, f: Array, r: Array, dx: Array, du: Array) -> bool:
        """Improve a solution in place, and return whether it has become accurate."""
        program = self._program
        damping, diagonal, _, _ = self._curvature
        for count in range(_MOST_REFINEMENTS):
            f_error = f - program.adjoint(du) - damping * dx
            r_error = r - program.times(dx) + self._times_g(du)
            more_x, more_u = self.solve(f_error, r_error)
            dx += more_x
            du += more_u
            change = max(_share(more_u, du, metric) for metric in (diagonal, program.row_sizes**2))
            if change < _INACCURATE:
                self.was_exact = count == 0 and change < _INACCURATE**2
                return True
        return False
