"""The least that a residual costs if a group norm g may take any part of it, and squares the rest:

    f(r) = the least over s of  g(s) + ‖r − s‖² / (2 smoothing).

That is Moreau's envelope of g; for ℓ1 it is Huber's loss, and with no smoothing it is g itself.
Its dual term is ⟨b, y⟩ − smoothing ‖y‖² / 2, for a y whose dual norm is at most 1.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._functions.losses.base import LowerBound, Misfit, best_on_parabola
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import dot, norm, rescale, update
from lbfw._types import Array, Vector


@struct
class Envelope(Misfit):
    """g has no bound and no weight of zero."""

    g: Separable
    smoothing: float
    work: Vector

    has_pieces = True

    def __init__(self, b: Vector, g: Separable, smoothing: float) -> None:
        super().__init__(b)
        self.g = g
        self.smoothing = smoothing
        self.work = np.empty(b.size)
        self.curvature = 1 / smoothing if smoothing else 1.0

    @compiled
    def linearise(self, gradient: Vector, residual: Vector) -> float:
        of_g = self.g.prox(gradient, residual, self.smoothing)
        square = update(gradient, -1 / self.smoothing, 1 / self.smoothing, residual)
        return of_g + self.smoothing * square / 2

    @compiled
    def value(self, residual: Vector) -> float:
        return self.linearise(self.work, residual) if self.smoothing else self.g.value(residual)

    @compiled
    def violation(self, residual: Vector) -> float:
        return 0.0 if math.isfinite(norm(residual)) else math.nan

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        divisor = larger(dual_norm, self.g.relaxed_dual_norm(y, 0.0))
        return best_on_parabola(dot(self.b, y), self.smoothing * dot(y, y), divisor)

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        multiple /= larger(multiple * self.g.relaxed_dual_norm(y, 0.0), 1.0)
        curvature = self.smoothing * dot(y, y)
        return LowerBound(multiple * (dot(self.b, y) - multiple * curvature / 2), multiple)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        rescale(y, 1 / (1 + step * self.smoothing))
        self.g.prox_conjugate(y, 1.0)

    @property
    def is_smooth(self) -> bool:
        return self.smoothing > 0

    @property
    def is_entrywise(self) -> bool:
        return self.g.is_entrywise

    def pieces(self) -> list[Piece]:
        return [piece._replace(curvatures=self.smoothing) for piece in self.g.pieces()]

    def room(self, y: Vector) -> Array:
        return self.g.spread_out(self.g.weights - self.g.norms(y)).clip(0)

    def least_residual(self) -> Array:
        return np.zeros(self.b.size)

    def restated(self, b: Vector, rows: Array | None = None, factor: float = 1.0) -> "Envelope":
        assert rows is None
        return Envelope(b, self.g.reweighted(factor * self.g.weights), self.smoothing / factor)
