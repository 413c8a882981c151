"""The span of a few stored columns, and least squares over it."""

from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

#: Singular values of unit columns under this are rounding.
RANK_TOLERANCE = 1e4 * EPSILON

#: A column with no more than this many roundings of its norm outside a span lies in it.
ROUNDINGS_IN_SPAN = 1e3


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and Vᴴ. LAPACK's quick way can fail on a numerically singular matrix."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        from scipy.linalg import svd

        return svd(matrix, full_matrices=False, lapack_driver="gesvd")


def safe_norms(columns: Array) -> Array:
    norms = np.linalg.norm(columns, axis=1)
    return np.where(norms > 0, norms, 1.0)


class Span(NamedTuple):
    """The span of some columns C, which are stored as rows."""

    columns: Array
    basis: Array  # orthonormal rows
    inverse: Array  # times basis @ t, it gives the z that minimises ‖C z − t‖

    @classmethod
    def of(cls, columns: Array) -> "Span":
        norms = safe_norms(columns)[:, None]
        left, values, right = thin_svd(columns / norms)
        kept = values > RANK_TOLERANCE
        return cls(columns, basis=right[kept], inverse=left[:, kept] / values[kept] / norms)

    @property
    def independent(self) -> bool:
        return len(self.basis) == len(self.columns)

    def fit(self, target: Array) -> Array:
        return self.inverse @ (self.basis @ target)

    def outside(self, vector: Array) -> Array:
        """Return what is orthogonal to the span. A second pass clears the first one's rounding."""
        for _ in range(2):
            vector = vector - (vector @ self.basis.T) @ self.basis
        return vector
