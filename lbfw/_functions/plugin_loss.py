"""A sum Σ factorᵢ ℓᵢ(rᵢ), where a plugin gives ℓ, its prox, its conjugate and perhaps its slope.

The plugin sees real residuals in the caller's units. Of a complex one it sees the modulus.
"""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.loss import Loss, LowerBound
from lbfw._functions.loss_agreement import LossFunctions, require_agreement_at
from lbfw._kernels.vectors import TINY, dot, norm
from lbfw._types import Array, Vector

# A prox with this step, in units where b and the slopes are near 1, shows a subgradient;
_SHORT_STEP = 1e-8

# and with this one, a minimiser.
_LONG_STEP = 1e30

# Deviances take an infinite loss this share of the way toward its least.
_INSIDE_SHARE = 1e-3

# A residual this near to the end of its domain is on the edge.
_EDGE = 1e-6


@struct
class PluginLoss(Loss):
    """F is the cost itself. It is taken at the nearest residual in the plugin's domain."""

    value_of: Call
    prox_of: Call  # which reads `steps`
    conjugate_of: Call
    slope_of: Call
    has_slope: bool
    is_complex: bool
    has_domain: bool
    unit: float  # of residuals
    factors: Vector
    minima: Vector  # of ℓ
    least_residuals: Vector
    most_residuals: Vector
    least_slopes: Vector
    most_slopes: Vector
    steps: Vector
    given: Vector  # work space for the plugin's input,
    taken: Vector  # and for its output
    work: Vector

    def __init__(self, b: Vector, functions: LossFunctions, unit: float, factors: Vector) -> None:
        self.b = b
        self.lam = 1.0
        self.functions = functions
        self.value_of = functions.value_call
        self.prox_of = functions.prox_call
        self.conjugate_of = functions.conjugate_call
        if functions.slope_call is not None:
            self.slope_of = functions.slope_call
            self.has_slope = True
        self.is_complex = b.size > factors.size
        self.has_domain = functions.has_domain
        self.unit = unit
        self.factors = factors
        self.minima = functions.minima
        self.least_residuals, self.most_residuals = functions.domain
        self.least_slopes, self.most_slopes = functions.slopes
        self.steps = functions.steps
        self.given = np.empty(factors.size)
        self.taken = np.empty(factors.size)
        self.work = np.empty(b.size)
        self.offset = dot(factors, np.abs(self.minima))
        self.curvature = float(factors.mean()) * unit * unit

    @compiled
    def _read(self, vector: Vector, scale: float) -> None:
        """given = scale times each sample, or times its modulus."""
        wide_vectors()
        if self.is_complex:
            for i in range(self.given.size):
                self.given[i] = scale * math.sqrt(vector[2 * i] ** 2 + vector[2 * i + 1] ** 2)
        else:
            for i in range(self.given.size):
                self.given[i] = scale * vector[i]

    @compiled
    def _write_dual(self, y: Vector, directions: Vector) -> None:
        """Set y from the slopes in `taken`. Complex entries point as the `directions` do."""
        wide_vectors()
        taken = self.taken
        for i in range(taken.size):
            slope = larger(smaller(taken[i], self.most_slopes[i]), self.least_slopes[i])
            taken[i] = self.unit * self.factors[i] * slope
        if self.is_complex:
            for i in range(taken.size):
                modulus = math.sqrt(directions[2 * i] ** 2 + directions[2 * i + 1] ** 2)
                share = taken[i] / modulus if modulus > 0 else 0.0
                y[2 * i] = share * directions[2 * i]
                y[2 * i + 1] = share * directions[2 * i + 1]
        else:
            for i in range(taken.size):
                y[i] = taken[i]

    @compiled
    def _read_residual(self, residual: Vector) -> float:
        """Set `given` to the nearest residual in the domain, and return the distance to it."""
        wide_vectors()
        self._read(residual, self.unit)
        square = 0.0
        if self.has_domain:
            for i in range(self.given.size):
                r = self.given[i]
                inside = larger(smaller(r, self.most_residuals[i]), self.least_residuals[i])
                self.given[i] = inside
                square += (r - inside) * (r - inside)
        return math.sqrt(square) / self.unit

    @compiled
    def value(self, residual: Vector) -> float:
        wide_vectors()
        self._read_residual(residual)
        self.value_of(self.given, self.taken)
        total = 0.0
        for i in range(self.taken.size):
            total += self.factors[i] * (self.taken[i] - self.minima[i])
        return 0.0 if total < 0 else total

    @compiled
    def violation(self, residual: Vector) -> float:
        return self._read_residual(residual) if self.has_domain else 0.0

    @compiled
    def linearise(self, gradient: Vector, residual: Vector) -> float:
        cost = self.value(residual)
        if cost < math.inf:
            self.slope_of(self.given, self.taken)
            self._write_dual(gradient, residual)
        return cost

    @compiled
    def gradient_norm(self, residual: Vector) -> float:
        """On the edge of its domain, a loss has no gradient."""
        if not (self.has_slope and self.linearise(self.work, residual) < math.inf):
            return 0.0
        for i in range(self.given.size):
            r = self.given[i]
            if smaller(self.most_residuals[i] - r, r - self.least_residuals[i]) < _EDGE * self.unit:
                return 0.0
        return norm(self.work)

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        wide_vectors()
        given = self.given
        self._read(y, 1 / self.unit)
        overshoot = 1 / multiple
        for i in range(given.size):
            given[i] /= self.factors[i]
            limit = self.most_slopes[i] if given[i] > 0 else self.least_slopes[i]
            overshoot = larger(overshoot, abs(given[i]) / larger(abs(limit), TINY))
        multiple = 1 / overshoot
        for i in range(given.size):
            slope = multiple * given[i]
            given[i] = larger(smaller(slope, self.most_slopes[i]), self.least_slopes[i])
        self.conjugate_of(given, self.taken)
        total = 0.0
        for i in range(given.size):
            total += self.factors[i] * (self.taken[i] + self.minima[i])
        return LowerBound(multiple * dot(self.b, y) - total, multiple)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        """By Moreau's identity: the slope is (r − prox of t ℓ at r) / t, for r = y / step."""
        wide_vectors()
        unit = self.unit
        taken = self.taken
        if step == 0:
            self._read(y, 1 / unit)
            for i in range(taken.size):
                taken[i] = self.given[i] / self.factors[i]
        else:
            self._read(y, unit / step)
            for i in range(taken.size):
                self.steps[i] = self.factors[i] * (unit * unit / step)
            self.prox_of(self.given, taken)
            for i in range(taken.size):
                taken[i] = (self.given[i] - taken[i]) / self.steps[i]
        self._write_dual(y, y)

    @property
    def is_smooth(self) -> bool:
        return bool(self.has_slope)

    @property
    def is_entrywise(self) -> bool:
        return not self.is_complex

    def gradient(self, residual: Vector) -> Vector:
        y = np.empty(residual.size)
        if not (self.has_slope and self.linearise(y, residual) < math.inf):
            step = self.curvature / _SHORT_STEP
            y = step * residual
            self.prox_conjugate(y, step)
        return y

    def room(self, y: Vector) -> Array | None:
        self._read(y, 1.0)
        scales = self.unit * self.factors
        below = self.given - scales * self.least_slopes
        above = scales * self.most_slopes - self.given
        return np.minimum(below, above).clip(0).repeat(1 + self.is_complex)

    def deviances(self, residual: Vector) -> Array:
        if self.value(residual) == math.inf:
            self.value(residual + _INSIDE_SHARE * (self.least_residual() - residual))
        costs = self.factors * (self.taken - self.minima).clip(0)
        return np.sqrt(2 * costs).repeat(1 + self.is_complex)

    def least_residual(self) -> Array:
        if self.is_complex:
            return np.zeros(self.b.size)
        steps = np.full(self.b.size, _LONG_STEP * self.unit)
        return self.functions.prox(np.zeros(self.b.size), steps) / self.unit

    def equivalent_lam(self, residual_norm: float, y: Vector, dual_norm: float) -> float:
        return math.nan

    def confirm(self, residual: Vector, y: Vector, multiple: float) -> None:
        self._read(y, multiple / self.unit)
        slopes = self.given / self.factors
        self._read_residual(residual)
        require_agreement_at(self.functions, self.given.copy(), slopes)
