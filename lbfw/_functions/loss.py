"""What a loss f must give. It is written in terms of the residual r = b − A x.

Its term in the dual objective is −f*(−y).
"""

import math
from typing import NamedTuple

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._kernels.vectors import norm
from lbfw._types import Vector


class LowerBound(NamedTuple):
    """The dual objective at a multiple of y."""

    value: float
    multiple: float


@struct
class Loss(Struct):
    """A cost of the residual, a constraint on it, or both."""

    b: Vector

    @compiled
    def value(self, residual: Vector) -> float:
        """Return the cost, whether or not the residual meets the constraint."""
        return 0.0

    @compiled
    def violation(self, residual: Vector) -> float:
        """Return the distance from the residual to those that the constraint allows."""
        return 0.0

    @compiled
    def gradient_norm(self, residual: Vector) -> float:
        """Return the norm of the cost's gradient."""
        return 0.0

    @compiled
    def dual_value(self, y: Vector) -> float:
        """Return −f*(−y)."""
        raise NotImplementedError

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        """Return the best −f*(−t y) for 0 ≤ t ≤ 1 / `dual_norm`."""
        raise NotImplementedError

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        """Replace y by the u that minimises ½‖u − y‖² + step (f*(−u) + ⟨b, u⟩)."""
        raise NotImplementedError

    @compiled
    def relative_gap(self, residual: Vector, penalty: float, y: Vector, dual_norm: float) -> float:
        """Return the duality gap over the penalty, so that a large loss hides none of it.

        With no penalty it is over the loss, and at least the share by which y falls short of the
        loss's gradient, because the gap grows only as the square of that.
        """
        cost = self.value(residual)
        bound = self.lower_bound(y, dual_norm)
        if penalty > 0:
            return 1 + (cost - bound.value) / penalty
        if not cost > 0:
            return -math.inf if bound.value > 0 else 0.0
        gap = 1 - bound.value / cost
        shortfall = 1 - bound.multiple * norm(y) / self.gradient_norm(residual)
        return shortfall if shortfall > gap else gap

    def gradient(self, residual: Vector) -> Vector:
        """Return the cost's gradient, which is the y of an x that meets the constraint strictly."""
        return 0 * residual

    def equivalent_lam(self, residual_norm: float, y_norm: float) -> float:
        """Return the λ for which ½‖r‖² + λ J(x) has this minimiser; y has a dual norm of 1."""
        return math.nan


@struct
class Euclidean(Loss):
    """A loss of ‖r‖ alone, with −f*(−y) = ⟨b, y⟩ − radius ‖y‖ − lam ‖y‖² / 2.

    At most one of the two is above zero. Methods that rely on least squares support only these.
    """

    radius: float
    lam: float

    def with_data(self, b: Vector, radius: float, lam: float) -> "Euclidean":
        """Return a loss of the same kind with other numbers."""
        other = type(self).__new__(type(self))
        other.b = b
        other.radius = radius
        other.lam = lam
        return other
