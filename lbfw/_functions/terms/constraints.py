"""Linear constraints, low ≤ C x ≤ high: the term whose h is zero in a box and infinite outside.

Its value counts as zero, and a proof asks for itself that x meets them to rounding.
"""

import math
from typing import Any

import numpy as np

from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.gram import NORM_MARGIN, bounded_by
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.convert import convert
from lbfw._types import Array

# Products take a dense matrix if more than this share of its entries are not zero.
_DENSE_SHARE = 0.25


class Constraints(OperatorTerm):
    """`matrix` is C, in compressed rows. Each row has been multiplied by its entry of `gains`."""

    has_free = False

    def __init__(self, matrix: Any, low: Array, high: Array, gains: Array) -> None:
        is_dense = matrix.nnz > _DENSE_SHARE * math.prod(matrix.shape)
        D = LinearMap(
            Properties(
                convert(matrix.toarray() if is_dense else matrix), 1, 1, quantise=False, gain=1.0
            )
        )
        h = Elastic(np.zeros(D.m), np.zeros(D.m), low, high)
        super().__init__(h, D, lambda: bounded_by((NORM_MARGIN * D.properties.norm) ** 2, D.n))
        self.gain = gains
        self._matrix = matrix
        self._sizes = abs(matrix)

    def value(self, x: Array) -> float:
        return 0.0

    def in_units(self, x_unit: float, single: bool) -> OperatorTerm:
        scaled = super().in_units(x_unit, single)
        scaled.h.far *= math.sqrt(self.x_size)  # since a row can add up all of x
        return scaled

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        return True

    def null_space(self) -> Array:
        return np.empty((0, self.x_size))

    @property
    def is_equality(self) -> Array:
        low, high = self.h.bounds
        return np.asarray(low == high)

    def _image(self, x: Array) -> Array:
        """Return C x by NumPy's pairwise sums, whose rounding hardly grows with a row's length."""
        starts = self._matrix.indptr
        products = np.append(self._matrix.data * x[self._matrix.indices], 0.0)
        return np.add.reduceat(products, starts[:-1]) * (starts[1:] > starts[:-1])

    def excess(self, x: Array) -> Array:
        """Return how far each row is outside its interval."""
        image = self._image(x)
        return image - self.h.project(image)

    def rounding(self, x: Array, share: float) -> Array:
        """Return this share of each row's products, plus what x's largest entry can hide."""
        sizes = np.abs(x)
        return self._sizes @ (share * sizes + EPSILON * sizes.max())

    def allowed(self, p: Array) -> Array:
        """Return p with zeros where it points at a limit that is missing."""
        return p - self.h.dual_residual(p)

    def slope_at(self, x: Array, p: Array, share: float) -> Array:
        """The same where it points at a limit that x is further from than its `rounding`."""
        low, high = self.h.bounds
        image = self._image(x)
        distance = np.where(p > 0, high - image, image - low)
        return p * (distance <= self.rounding(x, share))
