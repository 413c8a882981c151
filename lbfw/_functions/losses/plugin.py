"""A sum Σ factorᵢ ℓᵢ(rᵢ), where a plugin gives ℓ, its prox, its conjugate and perhaps its slope.

The plugin sees real residuals in the caller's units. Of a complex one it sees the modulus.
"""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.losses.agreement import LossFunctions, require_agreement_at
from lbfw._functions.losses.base import LowerBound, Misfit
from lbfw._functions.pieces import Bend, Piece
from lbfw._kernels.vectors import EPSILON, TINY, dot, norm
from lbfw._types import Array, Vector

# A prox with this step, in units where b and the slopes are near 1, shows a minimiser.
_LONG_STEP = 1e30

# One with this step shows the residual that has a given slope, and a careless prox still keeps
# eight digits.
_FAIRLY_LONG_STEP = 1e8

# That residual's derivative is a difference over this share of the slope's room,
_DIFFERENCE = 1e-4

# which counts as at least this share of the slope.
_LEAST_ROOM = 1e-9

# Deviances take an infinite loss this share of the way toward its least.
_INSIDE_SHARE = 1e-3

# A residual this near to the end of its domain is on the edge.
_EDGE = 1e-6

# The difference of a residual and its prox is off by up to this share of them.
_CANCELLATION = 4 * EPSILON


@struct
class PluginLoss(Misfit):
    """F is the cost itself. It is taken at the nearest residual in the plugin's domain."""

    value_of: Call
    prox_of: Call  # which reads `steps`
    conjugate_of: Call
    slope_of: Call
    has_slope: bool
    is_complex: bool
    has_domain: bool
    units: Vector  # of residuals
    inverse_units: Vector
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

    has_pieces = True

    def __init__(
        self, b: Vector, functions: LossFunctions, units: Array | float, factors: Vector
    ) -> None:
        super().__init__(b)
        self.functions = functions
        self.value_of = functions.value_call
        self.prox_of = functions.prox_call
        self.conjugate_of = functions.conjugate_call
        if functions.slope_call is not None:
            self.slope_of = functions.slope_call
            self.has_slope = True
        self.is_complex = b.size > factors.size
        self.has_domain = functions.has_domain
        self.units = np.full(factors.size, units)
        self.inverse_units = 1 / self.units
        self.factors = factors
        self.minima = functions.minima
        self.least_residuals, self.most_residuals = functions.domain
        self.least_slopes, self.most_slopes = functions.slopes
        self.steps = functions.steps
        self.given = np.empty(factors.size)
        self.taken = np.empty(factors.size)
        self.work = np.empty(b.size)
        self.offset = dot(factors, np.abs(self.minima))
        self.curvature = float(np.mean(factors * self.units * self.units))

    @compiled
    def _read(self, vector: Vector, scales: Vector) -> None:
        """given = its scale times each sample, or times its modulus."""
        wide_vectors()
        if self.is_complex:
            for i in range(self.given.size):
                self.given[i] = scales[i] * math.sqrt(vector[2 * i] ** 2 + vector[2 * i + 1] ** 2)
        else:
            for i in range(self.given.size):
                self.given[i] = scales[i] * vector[i]

    @compiled
    def _write_dual(self, y: Vector, directions: Vector) -> None:
        """Set y from the slopes in `taken`. Complex entries point as the `directions` do."""
        wide_vectors()
        taken = self.taken
        for i in range(taken.size):
            slope = larger(smaller(taken[i], self.most_slopes[i]), self.least_slopes[i])
            taken[i] = self.units[i] * self.factors[i] * slope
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
        self._read(residual, self.units)
        square = 0.0
        if self.has_domain:
            for i in range(self.given.size):
                r = self.given[i]
                inside = larger(smaller(r, self.most_residuals[i]), self.least_residuals[i])
                self.given[i] = inside
                distance = (r - inside) * self.inverse_units[i]
                square += distance * distance
        return math.sqrt(square)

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
            distance = smaller(self.most_residuals[i] - r, r - self.least_residuals[i])
            if distance < _EDGE * self.units[i]:
                return 0.0
        return norm(self.work)

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        wide_vectors()
        given = self.given
        self._read(y, self.inverse_units)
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
        given = self.given
        taken = self.taken
        if step == 0:
            self._read(y, self.inverse_units)
            for i in range(taken.size):
                taken[i] = given[i] / self.factors[i]
        else:
            self._read(y, self.units)
            inverse_step = 1 / step
            for i in range(taken.size):
                given[i] *= inverse_step
                self.steps[i] = self.factors[i] * self.units[i] * (self.units[i] * inverse_step)
            self.prox_of(given, taken)
            self._slopes_from_prox()
        self._write_dual(y, y)

    @compiled
    def _slopes_from_prox(self) -> None:
        """Turn `taken` into slopes. One that only rounding keeps from its limit is at that."""
        wide_vectors()
        given = self.given
        taken = self.taken
        for i in range(taken.size):
            most = self.most_slopes[i]
            least = self.least_slopes[i]
            limit = most if given[i] > 0 else least
            move = given[i] - taken[i]
            is_at_limit = abs(move - limit * self.steps[i]) <= _CANCELLATION * abs(given[i])
            taken[i] = limit if is_at_limit else move / self.steps[i]

    @property
    def is_smooth(self) -> bool:
        return bool(self.has_slope)

    @property
    def is_entrywise(self) -> bool:
        return not self.is_complex

    @property
    def unevenness(self) -> float:
        return float(self.factors.max() / self.factors.min())

    def subgradient(self, residual: Vector, y: Vector, width: float) -> Vector:
        slope = self.gradient(residual)
        self._read(residual, self.units)
        distances = np.minimum(self.most_residuals - self.given, self.given - self.least_residuals)
        is_smooth = (distances > width * self.units) & self.is_smooth
        size = np.abs(y if y.any() else slope).max()
        if is_smooth.all() or not size:
            return slope
        nearest = self._nearest_slope(residual, y, size, width)
        return np.where(is_smooth.repeat(1 + self.is_complex), slope, nearest)

    def pieces(self) -> list[Piece]:
        """ψ is the conjugate, and the slopes are the limits of u."""
        entries = np.arange(self.b.size)
        scales = self.units * self.factors
        if self.is_complex:
            radii = (scales * self.most_slopes).repeat(2)
            return [Piece(entries, radii=radii, begins_run=entries % 2 == 0)]
        return [Piece(entries, least=scales * self.least_slopes, most=scales * self.most_slopes)]

    @property
    def bend(self) -> Bend:
        return self._bend

    def _bend(self, y: Vector) -> tuple[Array, Array]:
        """The prox at r + t q is r if q is a slope at r, and for a long step t hardly minds r."""
        self._read(y, self.inverse_units)
        slopes = (self.given / self.factors).clip(self.least_slopes, self.most_slopes)
        steps = _FAIRLY_LONG_STEP * (1 + self.units)
        guess = self.functions.prox(steps * slopes, steps)
        residuals = self.functions.prox(guess + steps * slopes, steps)

        above = self.most_slopes - slopes
        below = slopes - self.least_slopes
        usual = np.abs(slopes) + np.minimum(self.units, 1.0)
        room = np.minimum(above, below).clip(_LEAST_ROOM * np.abs(slopes) + TINY, usual)
        change = _DIFFERENCE * np.where(above > below, room, -room)
        moved = self.functions.prox(guess + steps * (slopes + change), steps)
        curvatures = ((moved - residuals) / change).clip(0) / (self.factors * self.units**2)
        if self.is_complex:  # as if ψ were a multiple of |y|²
            curvatures = curvatures.repeat(2)
            moduli = (self.given * self.units).repeat(2)
            return (residuals / self.units).repeat(2) * y / (moduli + TINY), curvatures
        return residuals / self.units, curvatures

    def room(self, y: Vector) -> Array:
        self._read(y, self.inverse_units)
        below = self.given - self.factors * self.least_slopes
        above = self.factors * self.most_slopes - self.given
        return (self.units * np.minimum(below, above)).clip(0).repeat(1 + self.is_complex)

    def restated(self, b: Vector, rows: Array | None = None, factor: float = 1.0) -> "PluginLoss":
        units = self.units if rows is None else self.units / rows[:: 1 + self.is_complex]
        return PluginLoss(b, self.functions, units, factor * self.factors)

    def deviances(self, residual: Vector) -> Array:
        if self.value(residual) == math.inf:
            self.value(residual + _INSIDE_SHARE * (self.least_residual() - residual))
        costs = self.factors * (self.taken - self.minima).clip(0)
        return np.sqrt(2 * costs).repeat(1 + self.is_complex)

    def least_residual(self) -> Array:
        if self.is_complex:
            return np.zeros(self.b.size)
        return self.functions.prox(np.zeros(self.b.size), _LONG_STEP * self.units) / self.units

    def confirm(self, residual: Vector, y: Vector, multiple: float) -> None:
        self._read(y, multiple * self.inverse_units)
        slopes = self.given / self.factors
        self._read_residual(residual)
        require_agreement_at(self.functions, self.given.copy(), slopes)
