"""A design whose X is an array, in either order and either precision."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from lbfw._kernels import moments
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.design.base import FEW_SHARE, Design
from lbfw._operators.wiring import REAL
from lbfw._types import Array

# A copy of a part of a dense X has about this many numbers, and so stays in the cache,
_TILE_NUMBERS = 1 << 18

# but has at least this many rows, which BLAS needs for its speed.
_LEAST_HEIGHT = 512

# Up to this many deviations from zero, a mean may be taken off after a product.
_ORDINARY_MEAN = 1000.0


class DenseDesign(Design):
    """BLAS takes X as it lies if it can, and otherwise centred copies of one tile at a time."""

    _precision: Any = REAL

    @property
    def nbytes(self) -> int:
        return self.X.nbytes

    @property
    def counts(self) -> Array:
        return np.full(self.factors.size, self.shape[0])

    @property
    def rounding(self) -> float:
        return EPSILON * (1.0 if self._needs_tiles else self.cancellation)

    @property
    def gram_rounding(self) -> float:
        height = self._slab_height
        return (height + self.shape[0] / height + 4) * EPSILON

    @property
    def _needs_tiles(self) -> bool:
        return self.X.dtype != self._precision or self.cancellation > _ORDINARY_MEAN

    @property
    def _slab_height(self) -> int:
        return min(max(_TILE_NUMBERS // (self.shape[1] + 1), _LEAST_HEIGHT), self.shape[0])

    def in_single(self) -> Self:
        if self.X.dtype == np.float32:
            return self.but(_precision=np.float32)
        X = np.empty(self.X.shape, np.float32, "F")  # the order in which BLAS packs it quickest
        for rows, columns, tile in self._tiles():
            X[rows, columns] = tile
        return self.but(X=X, means=0 * self.means, _precision=np.float32)

    def _tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        width = _TILE_NUMBERS // self._slab_height
        for rows in self._slabs():
            for left in range(0, self.factors.size, width):
                columns = slice(left, left + width)
                yield rows, columns, self.X[rows, columns] - self.means[columns]

    def _sums(self, weights: Array, pivot_row: int) -> tuple[Array, Array]:
        pivots = self.X[pivot_row].astype(float)
        sums = np.zeros((3, pivots.size))
        if self.X.flags.c_contiguous:
            moments.add_rows(sums, self.X, weights, pivots)
        else:
            moments.add_columns(sums, np.ascontiguousarray(self.X.T), weights, pivots)
        return pivots, sums

    def _times(self, x: Array) -> Array:
        used = np.flatnonzero(x.any(axis=0))
        if used.size < FEW_SHARE * self.factors.size:
            return x[:, used] @ (self.X[:, used] - self.means[used]).T
        if not self._needs_tiles:
            images = x.astype(self._precision) @ self.X.T
            if self.means.any():
                images -= (x @ self.means)[:, None]
            return images
        images = np.zeros((len(x), self.shape[0]))
        for rows, columns, tile in self._tiles():
            images[:, rows] += x[:, columns] @ tile.T
        return images

    def _adjoint(self, y: Array) -> Array:
        if not self._needs_tiles:
            v = y.astype(self._precision, copy=False) @ self.X
            for row, total in zip(v, y.sum(axis=1), strict=True):
                row -= total * self.means
            return v
        v = np.zeros((len(y), self.factors.size))
        for rows, columns, tile in self._tiles():
            v[:, columns] += y[:, rows] @ tile
        return v

    def _gram(self, roots: Array | None, beside: Array, dtype: Any) -> Array:
        n = self.factors.size
        width = n + beside.shape[1]
        height = self._slab_height
        gram = np.zeros((width, width))
        room = np.empty((height, width), dtype, "C" if self.X.flags.c_contiguous else "F")
        for rows in self._slabs():
            slab = room[: rows.stop - rows.start]
            np.subtract(self.X[rows], self.means, out=slab[:, :n], casting="same_kind")
            slab[:, n:] = beside[rows]
            if roots is not None:
                slab *= roots[rows, None].astype(dtype)
            gram += slab.T @ slab
        return gram

    def columns(self, entries: Array) -> Array:
        """Return these columns of A as rows."""
        own = np.minimum(entries, self.factors.size - 1)
        columns = (self.X[:, own] - self.means[own]).T
        columns *= self.factors[own, None]
        columns[own < entries] = self.ones
        return columns

    def written_out(self) -> tuple[Array, Array]:
        A = np.empty(self.shape, order="C" if self.X.flags.c_contiguous else "F")
        own = np.subtract(self.X, self.means, out=A[:, : self.factors.size])
        own *= self.factors
        A[:, self.factors.size :] = self.ones
        return A, self.means
