"""Products with many vectors at once, which are the rows of a matrix; and AᴴA."""

from collections.abc import Iterator

import numpy as np

from lbfw import _costs
from lbfw._deadline import PIECE
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators import algebra
from lbfw._operators.wiring import COMPLEX, REAL, Calls
from lbfw._types import Array

# Copies of a part of A, and its products with a part of the identity, have about this many numbers.
_PART_NUMBERS = 1 << 18


def _slabs(
    properties: Properties, count: float, weights: Array | None = None
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of the rows of a real array, in double precision and after the gain.

    Each is multiplied by the root of its weight. Its product with `count` vectors is short.
    """
    matrix = properties.dense
    assert matrix is not None
    is_as_stored = properties.gain == 1 and matrix.cut is None and weights is None
    if is_as_stored and matrix.values.dtype == REAL:
        height = int(PIECE / (count * properties.n)) + 1
        for top in range(0, properties.m, height):
            yield slice(top, top + height), matrix.to_numpy()[top : top + height]
        return
    height = _PART_NUMBERS // properties.n + 1
    for top in range(0, properties.m, height):
        rows = slice(top, top + height)
        roots = 1.0 if weights is None else np.sqrt(weights[rows, None])
        yield rows, np.multiply(matrix.rows(rows), properties.gain * roots, dtype=REAL)


class Stacked:
    """A's products with `count` vectors, for one thread."""

    def __init__(self, A: LinearMap, count: int) -> None:
        self._properties = properties = A.properties
        self._calls: Calls | None = None
        if count == 1:
            self._calls = A.forward, A.adjoint
        elif properties.dense is None:
            repeated = algebra.along(properties.one_channel, (count,), (properties.channels,))
            self._calls = properties.bind(repeated)

    def matvecs(self, x: Array) -> Array:
        out = np.empty((len(x), self._properties.m))
        if self._calls is not None:
            self._calls[0](x.reshape(-1), out.reshape(-1))
            return out
        for rows, slab in _slabs(self._properties, len(x)):
            np.matmul(x, slab.T, out=out[:, rows])
        return out

    def rmatvecs(self, y: Array) -> Array:
        if self._calls is not None:
            out = np.empty((len(y), self._properties.n))
            self._calls[1](y.reshape(-1), out.reshape(-1))
            return out
        return _total(y[:, rows] @ slab for rows, slab in _slabs(self._properties, len(y)))


def _total(terms: Iterator[Array]) -> Array:
    total = next(terms)
    for term in terms:
        total += term
    return total


def normal_cost(properties: Properties) -> float:
    """Return roughly the nanoseconds that `normal_matrix` takes."""
    n = properties.operator.shape[1]
    row_cost = 2 * properties.product_cost
    if properties.dense is not None:
        row_cost = properties.m * n / 2 * _costs.BLAS_MULTIPLY
    return n * (row_cost + _costs.NEW_ENTRY * properties.n)


def normal_matrix(A: LinearMap, weights: Array | None = None) -> Array:
    """Return the columns of AᴴA as rows, which are complex if x is. A's rows may have weights."""
    properties = A.properties
    if properties.dense is not None:
        return _total(slab.T @ slab for _, slab in _slabs(properties, A.n / 2, weights))
    n = properties.operator.shape[1]
    dtype = REAL if properties.x_width == 1 else COMPLEX
    matrix = np.empty((n, n), dtype)
    count = min(_PART_NUMBERS // (A.m + A.n) + 1, n)
    stacked = Stacked(A, count)
    for first in range(0, n, count):
        images = stacked.matvecs(np.eye(count, n, first, dtype).view(REAL))
        if weights is not None:
            images *= weights
        matrix[first : first + count] = stacked.rmatvecs(images).view(dtype)[: n - first]
    return matrix
