"""Keep only the combinations of rows that say something, so that y stays finite."""

import contextlib
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._linear.span import thin_svd
from lbfw._types import Array

# Rows are clearly independent if their Gram matrix has no pivot under this share of its largest.
_LEAST_PIVOT = 1e-9

# Singular values under this share of the largest are rounding.
_RANK_TOLERANCE = 100 * EPSILON


class Rows(NamedTuple):
    """A = basis columnsᵀ, and the data are basis b + outside."""

    columns: Array
    b: Array
    basis: Array | None  # orthonormal; None for the identity
    outside: Array

    def rotated(self, basis: Array) -> "Rows":
        """Return the rows along these orthonormal combinations of them."""
        b = self.b @ basis
        outside = self.outside + self.lifted(self.b - basis @ b)
        return Rows(columns=self.columns @ basis, b=b, basis=self.lifted(basis), outside=outside)

    def lifted(self, y: Array) -> Array:
        return y if self.basis is None else self.basis @ y


def in_span(columns: Array, b: Array) -> Rows:
    """Return at most as many rows as columns."""
    rows = Rows(columns, b, basis=None, outside=np.zeros(b.size))
    return rows.rotated(np.linalg.qr(columns.T)[0]) if b.size > len(columns) else rows


def independent(rows: Rows) -> Rows:
    """Return independent combinations of the rows, which exact data need."""
    norms = np.linalg.norm(rows.columns, axis=1)
    units = rows.columns / np.where(norms > 0, norms, 1)[:, None]
    gram = units.T @ units
    with contextlib.suppress(np.linalg.LinAlgError):
        pivots = np.linalg.cholesky(gram).diagonal() ** 2
        if pivots.min() > _LEAST_PIVOT * gram.diagonal().max():
            return rows
    triangle = np.asarray(np.linalg.qr(units, mode="r"))  # whose SVD has no long factor
    _, values, right = thin_svd(triangle)
    rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
    return rows.rotated(right[: max(int(rank), 1)].T)
