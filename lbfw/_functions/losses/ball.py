"""The constraint ‖A x − b‖ ≤ σ, and its case σ = 0, A x = b."""

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.losses.base import Euclidean, LowerBound
from lbfw._functions.losses.squares import Squares
from lbfw._kernels.vectors import dot, norm, rescale
from lbfw._types import Vector


@struct
class Ball(Euclidean):
    """The indicator of ‖r‖ ≤ radius."""

    def __init__(self, b: Vector, radius: float) -> None:
        super().__init__(b, radius, lam=0.0)

    @compiled
    def value(self, residual: Vector) -> float:
        return 0.0

    @compiled
    def violation(self, residual: Vector) -> float:
        violation = norm(residual) - self.radius
        return 0.0 if violation < 0 else violation  # NaN stays, so that no proof can pass on it

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        return LowerBound(multiple * (dot(self.b, y) - self.radius * norm(y)), multiple)

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        value = dot(self.b, y)
        if self.radius > 0:
            value -= self.radius * norm(y)
        if value <= 0:
            return LowerBound(0.0, 0.0)
        return LowerBound(value / dual_norm, 1 / dual_norm)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        if self.radius > 0:
            share = 1 - step * self.radius / norm(y)
            rescale(y, share if share > 0 else 0.0)

    def penalised(self) -> Squares:
        return Squares(self.b, 1.0)

    def equivalent_lam(self, residual_norm: float, y: Vector, dual_norm: float) -> float:
        y_norm = norm(y) if self.radius else 0.0
        return min(self.radius, residual_norm) * dual_norm / y_norm if y_norm else 0.0


class Equality(Ball):
    """The indicator of r = 0."""

    def __init__(self, b: Vector) -> None:
        super().__init__(b, 0.0)
