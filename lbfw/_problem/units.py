"""Conversion between the caller's arrays and ours. Every unit is a power of two, so it is exact."""

from typing import NamedTuple

import numpy as np

from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._problem.problem import Point
from lbfw._types import Array

# With a unit within this factor of 1, no double precision answer can overflow or underflow.
_SAFE_UNIT = 1e100


def interleaved(vector: Array, width: int) -> Array:
    """Return a flat real vector with `width` numbers for each entry."""
    if width == 1:
        return np.ascontiguousarray(vector.real, REAL).reshape(-1)
    return np.ascontiguousarray(vector, COMPLEX).reshape(-1).view(REAL)


class Widths(NamedTuple):
    """The real numbers in an entry of each vector."""

    x: int
    y: int
    p: int


class Units(NamedTuple):
    """The caller's x, y, p and b are these multiples of ours."""

    x: float
    y: float
    p: Array | float
    b: float
    widths: Widths
    single: bool

    @property
    def lam(self) -> float:
        return self.b / self.y

    @property
    def _is_lossless(self) -> bool:
        units = self.x, self.y, *((self.p,) if isinstance(self.p, float) else np.unique(self.p))
        return not self.single and min(units) > 1 / _SAFE_UNIT and max(units) < _SAFE_UNIT

    def export(self, point: Point) -> Point:
        """Convert to the caller's units and dtypes."""
        return Point(
            x=self._export(point.x, self.x, self.widths.x),
            y=self._export(point.y, self.y, self.widths.y),
            p=self._export(point.p, self.p, self.widths.p),
        )

    def _export(self, vector: Array | None, unit: Array | float, width: int) -> Array | None:
        if vector is None:
            return None
        if self._is_lossless:
            scaled = vector * unit
        else:
            with np.errstate(over="ignore"):
                scaled = (vector * unit).astype(np.float32 if self.single else REAL)
        if width == 1:
            return scaled
        return scaled.view(np.complex64 if self.single else COMPLEX)

    def take(self, point: Point) -> Point:
        """Convert from the caller's."""
        return Point(
            x=_take(point.x, self.x, self.widths.x),
            y=_take(point.y, self.y, self.widths.y),
            p=_take(point.p, self.p, self.widths.p),
        )

    def as_returned(self, point: Point) -> Point:
        """Return the point with whatever the caller's dtype would cost it."""
        return point if self._is_lossless else self.take(self.export(point))


def _take(vector: Array | None, unit: Array | float, width: int) -> Array | None:
    return None if vector is None else interleaved(vector, width) / unit
