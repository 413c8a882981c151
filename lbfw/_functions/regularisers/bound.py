"""A bound alone, as g is when the penalty is of D x."""

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.base import Regulariser
from lbfw._types import Array, Vector


@struct
class Bound(Regulariser):
    """The indicator of x ≥ lower. With a lower bound of −∞, it is zero."""

    is_indicator = True
    is_entrywise = True
    has_pieces = True

    def __init__(self, size: int, lower: float) -> None:
        super().__init__(size, lower)
        self.is_norm = True
        self.is_zero = not self.bounded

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
    def prox_conjugate(self, p: Vector, step: float) -> None:
        is_bounded = self.lower == 0
        for j in range(self.size):
            p[j] = smaller(p[j], 0.0) if is_bounded else 0.0

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        return 0.0

    def pieces(self) -> list[Piece]:
        return self._sizes_in_bounds(0.0)

    def on_free(self, v: Array) -> Array:
        return v.copy()

    def dual_residual(self, v: Vector) -> Array:
        return self.project(v) if self.bounded else v
