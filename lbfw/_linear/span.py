"""The span of stored columns, and least squares over it.

Both factorisations are block Gram-Schmidt, so they can be interrupted between panels. The quick one
works on the inner products of the columns, and needs iterative refinement. The other keeps an
orthonormal basis and takes an SVD of each panel, so it resolves singular values down to rounding.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbfw._deadline import pieces
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

#: Singular values of unit columns under this are rounding.
RANK_TOLERANCE = 1e4 * EPSILON

#: A column with no more than this many roundings of its norm outside a span lies in it.
ROUNDINGS_IN_SPAN = 1e3

#: Columns with up to this many numbers in all are always worth writing out, and an SVD.
FEW_NUMBERS = 200_000

# The SVD of so few is as quick as the passes that inner products need.
_NARROW = 16

# Inner products show singular values down to this, and leave an error that so many passes clear.
_CLEAR = 1e-5
_PASSES = 3

# Panels this wide let BLAS run at full speed. The SVD's own work grows with the width.
_WIDE_PANEL = 192
_SVD_PANEL = 64

#: An SVD takes as long as this many products of its matrix with itself.
SVD_COST = 20

# If under this share of a row is outside the basis, rounding has left that visibly unorthogonal.
_CANCELLED = 0.1


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and Vᴴ. LAPACK's quick way can fail on a numerically singular matrix."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        from scipy.linalg import svd

        return svd(matrix, full_matrices=False, lapack_driver="gesvd")


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def safe_norms(columns: Array) -> Array:
    norms = _norms(columns)
    return np.where(norms > 0, norms, 1.0)


class Quick(NamedTuple):
    """Q = mixing @ columns has nearly orthonormal rows, and columns = coordinatesᵀ Q."""

    mixing: Array
    coordinates: Array


def _are_null(mixed: Array, columns: Array, mixing: Array) -> bool:
    """Whether these combinations vanish, but for a part in the span of those of `mixing`."""
    image = np.random.default_rng(0).choice([-1.0, 1.0], len(mixed)) @ mixed @ columns
    image -= image @ columns.T @ mixing.T @ mixing @ columns
    return bool(np.linalg.norm(image) <= RANK_TOLERANCE)


def _by_inner_products(columns: Array, norms: Array) -> Quick | None:
    """Factorise them, unless a singular value is small and yet more than rounding."""
    count, length = columns.shape
    mixing, coordinates = np.zeros((2, count, count))
    rank = 0
    for panel in pieces(count, count * (length + 2 * count), _WIDE_PANEL):
        known = slice(panel.start)
        seen = slice(panel.stop)
        parts = columns[panel] @ columns[known].T @ mixing[:rank, known].T
        products = columns[panel] @ columns[panel].T - parts @ parts.T
        squares, vectors = np.linalg.eigh(products / norms[panel] / norms[panel, None])
        own = vectors.T / norms[panel]
        mixed = np.hstack([-own @ parts @ mixing[:rank, known], own])
        sizes = _norms(mixed * norms[seen])[:, None]
        is_clear = squares > (_CLEAR * sizes[:, 0]) ** 2
        values = np.sqrt(squares[is_clear, None])
        new = slice(rank, rank + values.size)
        mixing[new, seen] = mixed[is_clear] / values
        coordinates[:rank, panel] = parts.T
        coordinates[new, panel] = values * vectors.T[is_clear] * norms[panel]
        rank = new.stop
        doubtful = (mixed / sizes)[~is_clear]
        if doubtful.size and not _are_null(doubtful, columns[seen], mixing[:rank, seen]):
            return None
    return Quick(mixing[:rank], coordinates[:rank])


def _by_gram_schmidt(columns: Array, norms: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis, and the combination of unit columns that makes each row."""
    count, length = columns.shape
    basis = np.empty((min(count, length), length))
    mixing = np.zeros((len(basis), count))
    rank = 0
    width = count if columns.size <= FEW_NUMBERS else _SVD_PANEL
    for panel in pieces(count, (4 * len(basis) + SVD_COST * min(width, length)) * length, width):
        rows = columns[panel] / norms[panel, None]
        parts = rows @ basis[:rank].T
        right, values, left = thin_svd((rows - parts @ basis[:rank]).T)
        mixed = -left @ parts @ mixing[:rank, : panel.stop]
        mixed[:, panel] = left
        (kept,) = np.nonzero(values > RANK_TOLERANCE * _norms(mixed))
        kept = kept[: len(basis) - rank]
        rows = right.T[kept]
        mixed = mixed[kept] / values[kept, None]
        if rank and values[kept].min(initial=1.0) < _CANCELLED:
            parts = rows @ basis[:rank].T
            rows -= parts @ basis[:rank]
            mixed -= parts @ mixing[:rank, : panel.stop]
            factor = np.linalg.inv(np.linalg.cholesky(rows @ rows.T))
            rows = factor @ rows
            mixed = factor @ mixed
        basis[rank : rank + kept.size] = rows
        mixing[rank : rank + kept.size, : panel.stop] = mixed
        rank += kept.size
    return basis[:rank], mixing[:rank]


class Span:
    """The span of some columns C, which are stored as rows. They are factorised on demand."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self._last_part: tuple[Array, Span] | None = None

    def part(self, is_chosen: Array) -> "Span":
        """Return the span of some of the columns. The last one is remembered."""
        if is_chosen.all():
            return self
        if self._last_part is None or not np.array_equal(self._last_part[0], is_chosen):
            if self.columns.flags.c_contiguous:
                chosen = self.columns[is_chosen]
            else:  # this reads them in order
                chosen = self.columns.T.compress(is_chosen, axis=1).T
            self._last_part = is_chosen.copy(), Span(chosen)
        return self._last_part[1]

    @cached_property
    def quick(self) -> Quick | None:
        if not _NARROW < len(self.columns) <= self.columns.shape[1]:
            return None
        return _by_inner_products(self.columns, safe_norms(self.columns))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        norms = safe_norms(self.columns)
        basis, mixing = _by_gram_schmidt(self.columns, norms)
        return basis, (mixing / norms).T

    @property
    def basis(self) -> Array:
        """Orthonormal rows."""
        return self._factors[0]

    @property
    def inverse(self) -> Array:
        """Times basis @ t, it gives a z that minimises ‖C z − t‖."""
        return self._factors[1]

    @property
    def independent(self) -> bool:
        return len(self.basis if self.quick is None else self.quick.mixing) == len(self.columns)

    def _fit_once(self, target: Array) -> Array:
        if self.quick is None:
            return self.inverse @ (self.basis @ target)
        return target @ self.columns.T @ self.quick.mixing.T @ self.quick.mixing

    def fit(self, target: Array) -> Array:
        """Return a z that minimises ‖C z − target‖. Each pass clears the rounding of the last."""
        z = self._fit_once(target)
        for _ in range(1 if self.quick is None else _PASSES - 1):
            z += self._fit_once(target - z @ self.columns)
        return z

    def outside(self, vector: Array) -> Array:
        """Return what is orthogonal to the span, likewise."""
        for _ in range(2 if self.quick is None else _PASSES):
            if self.quick is None:
                vector = vector - (vector @ self.basis.T) @ self.basis
            else:
                vector = vector - self._fit_once(vector) @ self.columns
        return vector
