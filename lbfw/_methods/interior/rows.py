"""Keep only the combinations of rows that say something, so that y stays finite."""

from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

# Rows are clearly independent if their Gram matrix has no pivot under this share of its largest.
_INDEPENDENT = 1e-9

# Singular values under this share of the largest are rounding.
_ROUNDING = 100 * EPSILON

# Those under this share are dropped too while b has next to nothing along them.
_FAINT = 1e-7


class Rows(NamedTuple):
    """A = basis columnsᵀ, and the data are basis b + outside."""

    columns: Array
    b: Array
    basis: Array | None  # orthonormal; None for the identity
    outside: Array

    def turned(self, basis: Array) -> "Rows":
        """Return the rows along these orthonormal combinations of them."""
        b = self.b @ basis
        outside = self.outside + self.lifted(self.b - basis @ b)
        return Rows(self.columns @ basis, b, self.lifted(basis), outside)

    def lifted(self, y: Array) -> Array:
        return y if self.basis is None else self.basis @ y


def independent(columns: Array, b: Array, negligible: float | None) -> Rows:
    """Return at most as many rows as columns; independent ones, unless `negligible` is None."""
    from scipy.linalg import blas, lapack

    rows = Rows(columns, b, None, np.zeros(b.size))
    if b.size > len(columns):
        rows = rows.turned(np.linalg.qr(columns.T)[0])
    if negligible is None:
        return rows
    norms = np.linalg.norm(rows.columns, axis=1)
    units = rows.columns / np.where(norms > 0, norms, 1)[:, None]
    gram = blas.dsyrk(1.0, units.T)
    factor, failed = lapack.dpotrf(gram)
    if not failed and factor.diagonal().min() ** 2 > _INDEPENDENT * gram.diagonal().max():
        return rows
    _, values, turn = np.linalg.svd(units, full_matrices=False)
    tails = np.sqrt(np.cumsum((turn @ rows.b)[::-1] ** 2))[::-1]
    kept = values > np.where(tails > negligible, _ROUNDING, _FAINT) * values[0]
    return rows.turned(turn[: max(np.count_nonzero(kept), 1)].T)
