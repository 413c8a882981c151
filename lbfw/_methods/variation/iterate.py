"""What the two iterations share: their state in single precision."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.vectors import SINGLE_EPSILON
from lbfw._methods.variation.prox import VariationProx
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array, SingleMatrix

# Sums in single precision run over this many numbers.
_RUN = 4096

# A bound beyond this is none.
_FAR = 1e30


class Distances(NamedTuple):
    """Squared, from z."""

    of_x: float
    of_u: float


@compiled
def relax(x: SingleMatrix, share: float, u: SingleMatrix, z: SingleMatrix) -> Distances:
    """x += share (u − x)"""
    wide_vectors()
    factor = np.float32(share)
    of_x = of_u = 0.0
    for row in range(len(x)):
        for first in range(0, x.shape[1], _RUN):
            xs = x[row, first : first + _RUN]
            us = u[row, first:]
            zs = z[row, first:]
            x_square = u_square = np.float32(0)
            for j in range(xs.size):
                moved = xs[j] + factor * (us[j] - xs[j])
                xs[j] = moved
                x_square += (moved - zs[j]) * (moved - zs[j])
                u_square += (us[j] - zs[j]) * (us[j] - zs[j])
            of_x += float(x_square)
            of_u += float(u_square)
    return Distances(of_x, of_u)


def _shifted(bound: Array | float, offset: float, outward: float) -> Array | float:
    """Return the bound less the offset, moved out by its rounding so that clipping is exact."""
    if np.min(bound) == np.max(bound):
        bound = float(np.min(bound))
    shifted = np.clip(bound - offset, -_FAR, _FAR)
    return shifted + outward * SINGLE_EPSILON * np.abs(shifted)


def p_dtype(problem: Problem) -> type:
    """Return single precision if the caller gets no more, and no other term needs more."""
    return np.float32 if problem.model.single and len(problem.model.terms) == 1 else np.float64


class Iterate:
    """x less an offset, which would take the digits that differences need; and p, in `prox`."""

    def __init__(self, problem: Problem, x: Array, p: Array | None) -> None:
        self.problem = problem
        assert problem.structure.grid_term is not None
        self.term = problem.structure.grid_term
        self.prox = VariationProx(self.term)
        self.offset = float(x.mean())
        net = problem.structure.net
        if net is not None and not problem.g.is_indicator:
            self.offset = float(np.float32(self.offset))  # so that zeros are exact
            self.prox.charge(*net, centre=-self.offset)
        if problem.g.bounded:
            lower, upper = problem.g.bounds
            self.prox.limit(_shifted(lower, self.offset, -1), _shifted(upper, self.offset, 1))
        self.x = self.prox.new_vector()
        self.read(x, self.x)
        if p is not None:
            self.prox.start_from(p[self.term.part])

    def read(self, x: Array, vector: Array) -> None:
        """vector = x − offset"""
        np.subtract(self.term.shaped(x), self.offset, out=self.prox.shaped(vector))

    def write(self, vector: Array, x: Array) -> Array:
        """x = vector + offset"""
        np.add(self.prox.shaped(vector), self.offset, out=self.term.shaped(x), dtype=float)
        return x

    def full_x(self, vector: Array) -> Array:
        """Return a vector as the problem has it, within the bounds."""
        x = self.write(vector, np.empty(self.problem.A.n))
        return np.clip(x, *self.problem.g.bounds, out=x) if self.problem.g.bounded else x

    def net_value(self, vector: Array) -> float:
        """Return that of the g in the sweeps."""
        return self.problem.g.value(self.full_x(vector)) if self.prox.has_net else 0.0

    def full_p(self) -> Array:
        """Return the p of all terms, with zeros for the others."""
        p: Array = np.zeros(self.problem.model.p_size, p_dtype(self.problem))
        self.term.shaped_dual(p[self.term.part])[...] = self.prox.shaped_dual()
        return p

    def tick(self, monitor: Monitor, vector: Array, residual_norm: float) -> bool:
        """Count an iteration that led to this vector; return whether to halt."""
        x = residual = np.empty(0)
        if monitor.observed:
            x = self.full_x(vector)
            residual = self.problem.residual(x)
        return monitor.tick(x, residual, residual_norm, math.inf, False)
