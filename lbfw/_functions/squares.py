"""The cost ‖A x − b‖² / 2λ. Dividing by λ leaves the penalty as it is along a path."""

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.loss import Euclidean, LowerBound
from lbfw._kernels.vectors import dot, norm, rescale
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
    def gradient_norm(self, residual: Vector) -> float:
        return norm(residual) / self.lam

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        curvature = self.lam * dot(y, y)
        return LowerBound(multiple * (dot(self.b, y) - multiple * curvature / 2), multiple)

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        slope = dot(self.b, y)
        if slope <= 0:
            return LowerBound(0.0, 0.0)
        curvature = self.lam * dot(y, y)
        multiple = slope / curvature
        if not multiple * dual_norm <= 1:
            multiple = 1 / dual_norm
        return LowerBound(multiple * (slope - multiple * curvature / 2), multiple)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        rescale(y, 1 / (1 + step * self.lam))

    def gradient(self, residual: Vector) -> Vector:
        return residual / self.lam
