"""What a loss f must give. It is written in terms of the residual r = b − A x, and its least is 0.

Its term in the dual objective is −f*(−y). Each default holds for any convex loss: it is derived
from the prox, or claims nothing, or raises.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._functions.pieces import Bend, Piece
from lbfw._kernels.vectors import norm
from lbfw._types import Array, Vector

# A difference is taken over this share of the residual.
_DIFFERENCE = 1e-6

# A prox with this step, in units where b and the slopes are near 1, shows a subgradient.
_SHORT_STEP = 1e-8


class LowerBound(NamedTuple):
    """The dual objective at a multiple of y."""

    value: float
    multiple: float


@inner
def best_on_parabola(slope: float, curvature: float, dual_norm: float) -> LowerBound:
    """Return the most that slope t − curvature t² / 2 reaches for 0 ≤ t ≤ 1 / `dual_norm`."""
    if slope <= 0:
        return LowerBound(0.0, 0.0)
    if curvature == 0:
        return LowerBound(slope / dual_norm, 1 / dual_norm)
    multiple = slope / curvature
    if not multiple * dual_norm <= 1:
        multiple = 1 / dual_norm
    return LowerBound(multiple * (slope - multiple * curvature / 2), multiple)


@struct
class Misfit(Struct):
    """A cost of the residual, a constraint on it, or both.

    A cost is F(r) / lam, and a constraint is F(r) ≤ radius² / 2, for some convex F.
    """

    b: Vector
    radius: float  # zero for a cost
    lam: float  # zero for a constraint
    is_constraint: bool  # whether it is only that

    #: About the second derivative of F.
    curvature = 1.0

    #: The size of the numbers that cancel in the cost, which adds to its rounding.
    offset = 0.0

    #: Whether it gives its `pieces`.
    has_pieces = False

    def __init__(self, b: Vector, radius: float = 0.0, lam: float = 1.0) -> None:
        """By default, F is the cost itself."""
        self.b = b
        self.radius = radius
        self.lam = lam
        self.is_constraint = not lam

    @compiled
    def value(self, residual: Vector) -> float:
        """Return the cost, whether or not the residual meets the constraint."""
        raise NotImplementedError

    @compiled
    def violation(self, residual: Vector) -> float:
        """Return the `length` from the residual to those that the loss allows."""
        raise NotImplementedError

    @compiled
    def gradient_norm(self, residual: Vector) -> float:
        """Return the norm of the cost's gradient, or zero if none is known. It only guides."""
        return 0.0

    @compiled
    def linearise(self, gradient: Vector, residual: Vector) -> float:
        """For a smooth loss, fill in the gradient of F, and return F."""
        raise NotImplementedError

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        """Return −f*(−t y) for t = `multiple`, or for a smaller t if that makes it finite."""
        raise NotImplementedError

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        """Return about the best −f*(−t y) for 0 ≤ t ≤ 1 / `dual_norm`."""
        return self.bound_at(y, 1.0 if dual_norm < 1 else 1 / dual_norm)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        """Replace y by the u that minimises ½‖u − y‖² + step (f*(−u) + ⟨b, u⟩).

        A step of zero only brings y to where that is finite.
        """
        raise NotImplementedError

    @compiled
    def relative_gap(self, residual: Vector, penalty: float, y: Vector, bound: LowerBound) -> float:
        """Return the duality gap over the penalty, so that a large loss hides none of it.

        With no penalty it only guides a method, since a proof then tests optimality itself. It is
        over the loss, and at least the share by which y falls short of the loss's gradient.
        """
        cost = self.value(residual)
        if penalty > 0:
            return 1 + (cost - bound.value) / penalty
        if not cost > 0:
            return -math.inf if bound.value > 0 else 0.0
        gap = 1 - bound.value / cost
        shortfall = 1 - bound.multiple * norm(y) / self.gradient_norm(residual)
        return shortfall if shortfall > gap else gap

    @property
    def is_smooth(self) -> bool:
        """Whether F is differentiable, so that `linearise` serves, and is not held at zero."""
        return False

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry of the prox depends on that entry alone."""
        return False

    @property
    def square_weights(self) -> Array | float | None:
        """The s for which F = Σ s r² / 2, if there are any."""
        return None

    @property
    def unevenness(self) -> float:
        """The largest weight of a sample over the least."""
        return 1.0

    def _slope_by_prox(self, residual: Vector, y: Array | float, step: float) -> Vector:
        """Return the u that is a slope at the residual less (u − y) / step."""
        slope = y + step * residual
        self.prox_conjugate(slope, step)
        return slope

    def gradient(self, residual: Vector) -> Vector:
        """Return the cost's gradient, which is the y of an x that meets the constraint strictly.

        If it has none, return a slope at a residual nearby.
        """
        if self.is_constraint:
            return 0 * residual
        y = np.empty(residual.size)
        if self.is_smooth and self.linearise(y, residual) < math.inf:
            return y / self.lam
        return self._slope_by_prox(residual, 0.0, self.curvature / self.lam / _SHORT_STEP)

    def subgradient(self, residual: Vector, y: Vector, width: float) -> Vector:
        """Return a slope of the cost. Within about `width` of a corner, it is the nearest to y."""
        slope = self.gradient(residual)
        if self.is_smooth:
            return slope
        size = np.abs(y if y.any() else slope).max()
        return self._nearest_slope(residual, y, size, width) if size else slope

    def _nearest_slope(self, residual: Vector, y: Vector, size: float, width: float) -> Vector:
        """Where it can, keep an entry of y that is between the slopes on either side."""
        if not self.is_entrywise:
            return self._slope_by_prox(residual, y, size / width)
        below, above = (self._slope_by_prox(residual + d, y, size / width) for d in (-width, width))
        return y.clip(below, above)

    def curvatures(self, residual: Vector) -> Array | None:
        """For a smooth loss, return F″ at each entry, by a difference; None if it is always 1."""
        change = _DIFFERENCE * (np.abs(residual) + np.abs(residual).mean())
        here = np.empty(residual.size)
        there = np.empty(residual.size)
        cost = self.linearise(here, residual) + self.linearise(there, residual - change)
        return ((here - there) / change).clip(0) if cost < math.inf and residual.any() else None

    def pieces(self) -> list[Piece]:
        """Return F as a sum of those. Under a `radius` they have curvatures and no ψ."""
        raise NotImplementedError

    @property
    def bend(self) -> Bend | None:
        """Their ψ, if they have one."""
        return None

    def room(self, y: Vector) -> Array | None:
        """Return how far each entry of y may move with f*(−y) finite; None if no limit is known."""
        return None

    def residual_norm(self, residual: Vector) -> float:
        """Return the norm that is reported, and that a `radius` bounds."""
        return norm(residual)

    def length(self, vector: Vector) -> float:
        """Return the norm in which a `radius` and a violation are measured."""
        return norm(vector)

    def dual_length(self, y: Vector) -> float:
        """Return the norm that is dual to that."""
        return norm(y)

    def excess(self, residual: Vector) -> Array:
        """Return how far each residual is from one at which the loss is least."""
        return residual - self.least_residual()

    def restated(self, b: Vector, rows: Array | None = None, factor: float = 1.0) -> "Misfit":
        """Return `factor` times the loss, for the data b and residuals multiplied by `rows`."""
        raise NotImplementedError

    def deviances(self, residual: Vector) -> Array:
        """Return numbers whose squares are in proportion to each entry's part in the loss."""
        raise NotImplementedError

    def penalised(self) -> "Misfit":
        """For a constraint, return half the squared distance to it at a radius of zero."""
        raise NotImplementedError

    def least_residual(self) -> Array:
        """Return a residual at which the loss is least."""
        raise NotImplementedError

    def equivalent_lam(self, residual_norm: float, y: Vector, dual_norm: float) -> float:
        """Return the λ of the penalised form that has this minimiser, or NaN if none is known."""
        return math.nan

    def confirm(self, residual: Vector, y: Vector, multiple: float) -> None:
        """Raise ValueError if the loss contradicts itself where a proof relies on it."""


@struct
class Euclidean(Misfit):
    """A loss with F = ‖r‖² / 2, so that −f*(−y) = ⟨b, y⟩ − radius ‖y‖ − lam ‖y‖² / 2.

    At most one of the two is above zero. Methods that rely on least squares support only these.
    """

    square_weights = 1.0
    has_pieces = True

    @property
    def is_smooth(self) -> bool:
        return self.radius > 0 or self.lam > 0

    @property
    def is_entrywise(self) -> bool:
        return self.radius == 0

    def pieces(self) -> list[Piece]:
        return [Piece(np.arange(self.b.size), curvatures=1.0)]

    def curvatures(self, residual: Vector) -> None:
        return None

    def excess(self, residual: Vector) -> Array:
        return residual

    def deviances(self, residual: Vector) -> Array:
        return residual

    def least_residual(self) -> Array:
        return np.zeros(self.b.size)

    def with_data(self, b: Vector, radius: float, lam: float) -> "Euclidean":
        """Return a loss of the same kind with other numbers."""
        other = type(self).__new__(type(self))
        other.b = b
        other.radius = radius
        other.lam = lam
        other.is_constraint = self.is_constraint
        return other

    def restated(self, b: Vector, rows: Array | None = None, factor: float = 1.0) -> "Euclidean":
        assert rows is None or not self.is_smooth
        return self.with_data(b, self.radius, self.lam / factor)
