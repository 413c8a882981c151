"""The same two bounds on every entry. Unlike a box of `Elastic`, it holds no vector."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import clip, far_in
from lbfw._kernels.vectors import TINY
from lbfw._types import Array, Vector


@struct
class Interval(Regulariser):
    """The indicator of least ≤ x ≤ most. The dual ignores a bound that is beyond `far`."""

    least: float
    most: float

    is_indicator = True
    is_entrywise = True
    has_pieces = True
    bounded = True

    def __init__(self, size: int, least: float, most: float, far: float = math.inf) -> None:
        super().__init__(size)
        self.least = least
        self.most = most
        self.far = far

    @compiled
    def value(self, x: Vector) -> float:
        return 0.0

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        for j in range(self.size):
            out[j] = clip(z[j], self.least, self.most)
        return 0.0

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        least = (step + TINY) * self.least  # so that an infinite bound stays so
        most = (step + TINY) * self.most
        for j in range(self.size):
            p[j] -= clip(p[j], least, most)

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        wide_vectors()
        nearest = clip(0.0, self.least, self.most)
        most = nearest if self.most > self.far else self.most
        least = nearest if self.least < -self.far else self.least
        total = 0.0
        for j in range(self.size):
            total += v[j] * (most if v[j] > 0 else least)
        return multiple * total

    def in_units(self, x_unit: float, single: bool) -> "Interval":
        return Interval(self.size, self.least / x_unit, self.most / x_unit, far_in(single))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.least, self.most

    def pieces(self) -> list[Piece]:
        return self._sizes_in_bounds(0.0)

    def on_free(self, v: Array) -> Array:
        return v.copy()

    def pull(self, x: Vector, v: Vector) -> Array:
        return v.copy()

    def dual_residual(self, v: Vector) -> Array:
        below = -math.inf if self.least < -self.far else 0.0
        return np.clip(v, below, math.inf if self.most > self.far else 0.0)
