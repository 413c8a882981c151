"""The cost ‖A x − b‖² / 2λ. Dividing by λ leaves the penalty as it is along a path."""

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.losses.base import Euclidean, LowerBound, best_on_parabola
from lbfw._kernels.vectors import assign, dot, norm, rescale
from lbfw._types import Vector


@struct
class Squares(Euclidean):
    """‖r‖² / (2 lam)"""

    def __init__(self, b: Vector, lam: float) -> None:
        self.b = b
        self.lam = lam

    @compiled
    def value(self, residual: Vector) -> float:
        return dot(residual, residual) / (2 * self.lam)

    @compiled
    def violation(self, residual: Vector) -> float:
        return 0.0

    @compiled
    def gradient_norm(self, residual: Vector) -> float:
        return norm(residual) / self.lam

    @compiled
    def linearise(self, gradient: Vector, residual: Vector) -> float:
        assign(gradient, 1.0, residual)
        return dot(residual, residual) / 2

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        curvature = self.lam * dot(y, y)
        return LowerBound(multiple * (dot(self.b, y) - multiple * curvature / 2), multiple)

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        return best_on_parabola(dot(self.b, y), self.lam * dot(y, y), dual_norm)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        rescale(y, 1 / (1 + step * self.lam))

    def gradient(self, residual: Vector) -> Vector:
        return residual / self.lam

    def equivalent_lam(self, residual_norm: float, y: Vector, dual_norm: float) -> float:
        return self.lam
