"""Conversion between the caller's arrays and ours. Every unit is a power of two, so it is exact."""

from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import extremes
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._problem.problem import Point, is_frozen
from lbfw._types import Array

# With a unit within this factor of 1, no double precision answer can overflow or underflow.
_SAFE_UNIT = 1e100

# The same in single precision.
_SAFE_SINGLE_UNIT = 1e15


def safe_unit(units: Array, single: bool) -> Array:
    """Return which of these units keep an answer of ordinary size within its dtype's range."""
    factor = _SAFE_SINGLE_UNIT if single else _SAFE_UNIT
    return (units > 1 / factor) & (units < factor)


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
    #: A further factor for each real number of x, if components have units of their own.
    entries: Array | float = 1.0

    @property
    def of_x(self) -> Array | float:
        return self.x * self.entries

    @property
    def lam(self) -> float:
        return self.b / self.y

    def _are_within(self, factor: float) -> bool:
        units = [self.y]
        for each in (self.of_x, self.p):
            units += (each,) if isinstance(each, float) else extremes(each)
        return bool(min(units) > 1 / factor and max(units) < factor)

    @np.errstate(over="ignore")
    def export(self, point: Point) -> Point:
        """Convert to the caller's units and dtypes."""
        return Point(
            x=self._export(point.x, self.of_x, self.widths.x),
            y=self._export(point.y, self.y, self.widths.y),
            p=self._export(point.p, self.p, self.widths.p),
        )

    def _export(self, vector: Array | None, unit: Array | float, width: int) -> Array | None:
        if vector is None:
            return None
        scaled = np.empty(vector.size, np.float32 if self.single else REAL)
        np.multiply(vector, unit, out=scaled, dtype=REAL)
        if width == 1:
            return scaled
        return scaled.view(np.complex64 if self.single else COMPLEX)

    def take(self, point: Point) -> Point:
        """Convert from the caller's."""
        return Point(
            x=_take(point.x, self.of_x, self.widths.x),
            y=_take(point.y, self.y, self.widths.y),
            p=_take(point.p, self.p, self.widths.p),
        )

    def as_returned(self, point: Point) -> Point:
        """Return the point with whatever the caller's dtype would cost it."""
        if not self.single and self._are_within(_SAFE_UNIT):
            return point
        return Point(*map(self._rounded, point, (self.of_x, self.y, self.p)))

    @np.errstate(over="ignore")
    def _rounded(self, vector: Array | None, unit: Array | float) -> Array | None:
        """Return a new vector, or a frozen one itself if it loses nothing."""
        if vector is None or (vector.dtype == np.float32 and self._are_within(_SAFE_SINGLE_UNIT)):
            return vector
        rounded = _take(self._export(vector, unit, 1), unit, 1)
        assert rounded is not None
        return vector if is_frozen(vector) and np.array_equal(rounded, vector) else rounded


def _take(vector: Array | None, unit: Array | float, width: int) -> Array | None:
    if vector is None:
        return None
    if width == 1:
        return np.divide(vector.real.reshape(-1), unit, dtype=REAL)
    return interleaved(vector, width) / unit
