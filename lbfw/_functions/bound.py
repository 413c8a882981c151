"""A bound alone, as g is when the penalty is of D x."""

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._functions.regulariser import Regulariser
from lbfw._types import Array, Vector


@struct
class Bound(Regulariser):
    """The indicator of x ≥ lower. With a lower bound of −∞, it is zero."""

    has_free = True

    def __init__(self, size: int, lower: float) -> None:
        self.size = size
        self.lower = lower
        self.is_zero = not self.bounded
        self.work = np.empty(size if self.bounded else 0)

    @compiled
    def value(self, x: Vector) -> float:
        return 0.0

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        lower = self.lower
        for j in range(self.size):
            out[j] = larger(z[j], lower)
        return 0.0

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        return 0.0

    def dual_residual(self, v: Vector) -> Array:
        return self.project(v)
