"""Conversion between the caller's arrays and ours. Every unit is a power of two, so it is exact."""

from typing import NamedTuple

import numpy as np

from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._problem.problem import Point
from lbfw._types import Array

# With units within this factor of 1, no double precision answer can overflow or underflow.
_SAFE = 1e100


def interleaved(vector: Array, width: int) -> Array:
    """Return a flat real vector with `width` numbers for each entry."""
    if width == 1:
        return np.ascontiguousarray(vector.real, REAL).reshape(-1)
    return np.ascontiguousarray(vector, COMPLEX).reshape(-1).view(REAL)


class Units(NamedTuple):
    """The caller's x, y, p and b are these multiples of ours."""

    x: float
    y: float
    p: float
    b: float
    widths: tuple[int, int, int]  # of x, y and p
    single: bool

    @property
    def lam(self) -> float:
        return self.b / self.y

    def export(self, point: Point) -> Point:
        """Convert to the caller's units and dtypes."""
        parts = zip(point, self[:3], self.widths, strict=True)
        return Point(
            *[None if v is None else self._export(v, unit, width) for v, unit, width in parts]
        )

    def _export(self, vector: Array, unit: float, width: int) -> Array:
        if not self.single and 1 / _SAFE < unit < _SAFE:
            return vector * unit if width == 1 else (vector * unit).view(COMPLEX)
        with np.errstate(over="ignore"):
            scaled = (vector * unit).astype(np.float32 if self.single else REAL)
        return scaled if width == 1 else scaled.view(np.complex64 if self.single else COMPLEX)

    def take(self, point: Point) -> Point:
        """Convert from the caller's."""
        parts = zip(point, self[:3], self.widths, strict=True)
        return Point(
            *[None if v is None else interleaved(v, width) / unit for v, unit, width in parts]
        )

    def as_returned(self, point: Point) -> Point:
        """Return the point with whatever the caller's dtype would cost it."""
        if not self.single and 1 / _SAFE < min(self[:3]) <= max(self[:3]) < _SAFE:
            return point
        return self.take(self.export(point))
