"""A regression's matrix, which is centred and scaled without a copy:

    A = [(X − 1 meansᵀ) diag(factors), 1].

X is real and stored, and the column of ones is optional. Vectors come many at a time, as the rows
of a matrix, so that they share each pass over X.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._deadline import pieces
from lbfw._kernels import moments
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.wiring import NO_WORK, REAL, Calls, DType, Scratch
from lbfw._remote.operator import is_sparse
from lbfw._types import Array

# A copy of a part of a dense X has about this many numbers, and so stays in the cache,
_TILE_NUMBERS = 1 << 18

# but has at least this many rows, which BLAS needs for its speed.
_LEAST_HEIGHT = 512

# A sparse X is cut into this many runs of rows, where SciPy would copy all of it.
_SPARSE_SLABS = 8

# Under this share of the columns, picking them out is quicker than a product with all.
_FEW_SHARE = 1 / 8

# Up to this many deviations from zero, a mean may be taken off after a product.
_ORDINARY_MEAN = 1000.0


class Moments(NamedTuple):
    """Of each column of X. One that is constant has a deviation of exactly zero."""

    means: Array
    deviations: Array


class Design:
    """By default it is X itself. A subclass says how that is stored."""

    def __init__(self, X: Any) -> None:
        self.X = X
        self.means = np.zeros(X.shape[1])
        self.factors = np.ones(X.shape[1])
        self.ones = 0.0  # the value in the last column, or zero if there is none
        self._unweighted: Moments | None = None

    @staticmethod
    def of(A: Any) -> "Design | None":
        """Return that of a real array or sparse matrix, or of an operator that holds one."""
        if is_sparse(A) and A.format == "csr" and A.ndim == 2:
            return _of_compressed_rows(A)
        return Design.of_matrix(stored_matrix(convert(A)))

    @staticmethod
    def of_matrix(matrix: DenseMatrix | SparseMatrix | None) -> "Design | None":
        if matrix is None or matrix.values.dtype.kind == "c":
            return None
        if isinstance(matrix, SparseMatrix):
            return SparseDesign(matrix.to_scipy())
        return DenseDesign(matrix.to_numpy())

    def but(self, **changes: Any) -> Self:
        """Return it with other attributes."""
        other = copy.copy(self)
        for derived in ("norms", "cancellation"):
            vars(other).pop(derived, None)
        if "X" in changes:
            other._unweighted = None
            vars(other).pop("counts", None)
        vars(other).update(changes)
        return other

    def times(self, gain: float) -> Self:
        return self.but(factors=gain * self.factors, ones=gain * self.ones)

    @property
    def has_ones(self) -> bool:
        return self.ones != 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + self.has_ones

    @property
    def nbytes(self) -> int:
        raise NotImplementedError

    @property
    def counts(self) -> Array:
        """How many numbers of each column of X are stored."""
        raise NotImplementedError

    @property
    def _slab_height(self) -> int:
        """The rows that are copied at a time."""
        raise NotImplementedError

    def _sums(self, weights: Array, pivot_row: int) -> tuple[Array, Array]:
        """Return the pivots, and the sums of `lbfw._kernels.moments` over all rows."""
        raise NotImplementedError

    def _times(self, x: Array) -> Array:
        """Return the products with X − 1 meansᵀ."""
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _gram(self, roots: Array | None, beside: Array, dtype: Any) -> Array:
        """Return BᵀB, for B = [X − 1 meansᵀ, beside] with its rows times these roots."""
        raise NotImplementedError

    def written_out(self) -> tuple[Any, Array]:
        """Return A as a matrix of its own, and the means that have been taken off in that."""
        raise NotImplementedError

    @np.errstate(all="ignore")  # the caller refuses what is not finite
    def moments(self, weights: Array | None = None) -> Moments:
        """Return them under these weights of the rows. Variances divide by the sum of those."""
        if weights is None:
            self._unweighted = self._unweighted or self.moments(np.ones(self.shape[0]))
            return self._unweighted
        pivots, sums = self._sums(weights, int(weights.argmax()))
        shifts, squares = sums[moments.FIRST :] / weights.sum()
        return Moments(pivots + shifts, np.sqrt(np.maximum(squares - shifts**2, 0)))

    @cached_property
    def norms(self) -> Array:
        """Those of the columns of A."""
        means, deviations = self.moments()
        sizes = np.hypot(deviations, means - self.means) * self.factors
        return math.sqrt(self.shape[0]) * np.append(sizes, [self.ones] * self.has_ones)

    @cached_property
    def cancellation(self) -> float:
        """The most times that centring shortens a column, and so the digits that it may cost."""
        if not self.means.any():
            return 1.0
        shifts = math.sqrt(self.shape[0]) * np.abs(self.means * self.factors)
        norms = self.norms[: shifts.size]
        return 1 + float(np.max(shifts / np.where(norms > 0, norms, math.inf)))

    @property
    def rounding(self) -> float:
        """The relative error of a product."""
        return EPSILON * self.cancellation

    @property
    def gram_rounding(self) -> float:
        """A bound on the error of an entry of `gram`, over the product of the two norms."""
        return self.shape[0] * EPSILON * self.cancellation**2

    def on_columns(self, entries: Array) -> Self:
        """Return a copy of these columns of A, which rise."""
        own = entries[entries < self.factors.size]
        parts = {"X": self.X[:, own], "means": self.means[own], "factors": self.factors[own]}
        other = self.but(ones=self.ones * (own.size < entries.size), **parts)
        if self._unweighted is not None:
            other._unweighted = Moments(*(each[own] for each in self._unweighted))
        return other

    def matvecs(self, x: Array) -> Array:
        images = self._times(x[:, : self.factors.size] * self.factors)
        if self.has_ones:
            images += self.ones * x[:, -1:]
        return images

    def image_slabs(self, x: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Yield `matvecs` in parts that stay in the cache: some of the x, and a run of A's rows."""
        # On a path, the first few use only a few columns.
        few = np.count_nonzero(np.logical_or.accumulate(x != 0).mean(axis=1) < _FEW_SHARE)
        for top in range(0, self.shape[0], self._slab_height):
            rows = slice(top, top + self._slab_height)
            slab = copy.copy(self)
            slab.X = self.X[rows]
            slab.cancellation = self.cancellation
            for some in slice(few), slice(few, None):
                yield some, rows, slab.matvecs(x[some])

    def in_single(self) -> Self:
        """Return one whose products may be rounded to single precision, if that is quicker."""
        return self

    def rmatvecs(self, y: Array) -> Array:
        v = np.empty((len(y), self.shape[1]))
        np.multiply(self._adjoint(y), self.factors, out=v[:, : self.factors.size])
        if self.has_ones:
            v[:, -1] = self.ones * y.sum(axis=1)
        return v

    def gram(self, weights: Array | None, b: Array | None = None, dtype: Any = float) -> Array:
        """Return Aᵀ diag(weights) A, where A may have b as one more column."""
        m = self.shape[0]
        more = [np.full(m, self.ones)] * self.has_ones + ([] if b is None else [b])
        roots = None if weights is None else np.sqrt(weights)
        gram = self._gram(roots, np.reshape(more, (-1, m)).T, dtype)
        factors = np.append(self.factors, np.ones(len(more)))
        gram *= factors
        gram *= factors[:, None]
        return gram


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
        m, n = self.X.shape
        height = self._slab_height
        width = _TILE_NUMBERS // height
        for rows in (slice(top, top + height) for top in range(0, m, height)):
            for columns in (slice(left, left + width) for left in range(0, n, width)):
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
        if used.size < _FEW_SHARE * self.factors.size:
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
        m, n = self.X.shape
        width = n + beside.shape[1]
        height = self._slab_height
        gram = np.zeros((width, width))
        room = np.empty((height, width), dtype, "C" if self.X.flags.c_contiguous else "F")
        for rows in pieces(m, width * width / 2, height):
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


class SparseDesign(Design):
    """X is in SciPy's compressed rows or columns, without duplicates."""

    @property
    def nbytes(self) -> int:
        return self.X.data.nbytes + self.X.indices.nbytes

    @property
    def _slab_height(self) -> int:
        return self.shape[0] // _SPARSE_SLABS + 1

    @property
    def by_rows(self) -> bool:
        return self.X.format == "csr"

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The values, their indices and the starts of the lines, for a compiled loop."""
        return self.X.data, self.X.indices.view(f"u{self.X.indices.itemsize}"), self.X.indptr

    @cached_property
    def counts(self) -> Array:
        if not self.by_rows:
            return np.diff(self.X.indptr)
        parts = np.array_split(self.X.indices, _SPARSE_SLABS)  # since each is widened
        return np.sum([np.bincount(part, minlength=self.factors.size) for part in parts], axis=0)

    def _sums(self, weights: Array, pivot_row: int) -> tuple[Array, Array]:
        pivots = self.X[pivot_row : pivot_row + 1].toarray()[0].astype(float)
        sums = np.zeros((3, pivots.size))
        moments.add_compressed(sums, self.arrays, self.by_rows, weights, pivots)
        of_zeros = weights.sum() - sums[moments.WEIGHT]
        of_zeros[of_zeros <= weights.size * EPSILON * weights.sum()] = 0
        sums[moments.FIRST] -= of_zeros * pivots
        sums[moments.SECOND] += of_zeros * pivots**2
        return pivots, sums

    def _times(self, x: Array) -> Array:
        return np.subtract((self.X @ x.T).T, (x @ self.means)[:, None], order="C")

    def _adjoint(self, y: Array) -> Array:
        v = np.outer(y.sum(axis=1), self.means)
        return np.subtract((self.X.T @ y.T).T, v, out=v)

    def _gram(self, roots: Array | None, beside: Array, dtype: Any) -> Array:
        m, n = self.X.shape
        weights = np.ones(m) if roots is None else roots**2
        gram = np.zeros((n + beside.shape[1],) * 2)
        for rows in pieces(m, 0, self._slab_height):
            slab = self.X[rows].tocsr()
            weighted = slab.astype(float)
            weighted.data *= weights[rows].repeat(np.diff(slab.indptr))
            gram[:n, :n] += (slab.T.tocsr() @ weighted).toarray()
        shifts = np.outer(self.means, self.X.T @ weights - weights.sum() / 2 * self.means)
        gram[:n, :n] -= shifts + shifts.T
        gram[n:] = np.hstack([self._adjoint(beside.T * weights), (beside.T * weights) @ beside])
        gram[:n, n:] = gram[n:, :n].T
        return gram

    def written_out(self) -> tuple[Any, Array]:
        """Only a column that is half full is centred. No other has a mean above its deviation."""
        from scipy import sparse

        m = self.shape[0]
        ones = sparse.csc_array(np.ones((m, 1)))
        means = np.where(2 * self.counts > m, self.means, 0.0)
        A = (self.X.tocsc() - ones @ sparse.csc_array(means[None])) * self.factors
        return sparse.hstack([A, *[self.ones * ones] * self.has_ones], format="csc"), means


def _of_compressed_rows(A: Any) -> Design | None:
    """Check them as the columns of the transpose, which takes no copy."""
    try:
        transpose = Design.of(A.T)
    except ValueError:
        convert(A)  # whose error has the right positions
        raise
    return None if transpose is None else SparseDesign(transpose.X.T)


class Designed(Operator):
    """A design as an operator, which a set-up can hold. Other methods want it `written_out`."""

    def __init__(self, design: Design) -> None:
        self.design = design
        m, n = design.shape
        self._define((m,), (n,), REAL, "A")
        self._compiled = False
        self._nanoseconds = design.nbytes * _costs.DENSE_BYTE

    def _multiply(self, x: Array, out: Array, work: Array, adjoint: bool) -> None:
        out[:] = (self.design.rmatvecs if adjoint else self.design.matvecs)(x[None])[0]

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        rows, columns = ((REAL, length) for length in self._shape)
        return (
            Call(self._multiply, columns, rows, NO_WORK, (self._flipped,)),
            Call(self._multiply, rows, columns, NO_WORK, (not self._flipped,)),
        )
