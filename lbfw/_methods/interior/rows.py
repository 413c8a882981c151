"""For exact data, keep only the combinations of rows that say something, so that y stays finite."""

import contextlib

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._linear.span import safe_norms, thin_svd
from lbfw._types import Array

# Rows are clearly independent if their Gram matrix has no pivot under this share of its largest.
_LEAST_PIVOT = 1e-9

# Singular values under this share of the largest are rounding.
_RANK_TOLERANCE = 100 * EPSILON


def _are_independent(units: Array) -> bool:
    gram = units.T @ units
    with contextlib.suppress(np.linalg.LinAlgError):
        pivots = np.linalg.cholesky(gram).diagonal() ** 2
        return bool(pivots.min() > _LEAST_PIVOT * gram.diagonal().max())
    return False


def range_of(columns: Array) -> Array | None:
    """Return orthonormal rows that span these columns, or None if they span all."""
    units = columns / safe_norms(columns)[:, None]
    if len(units) >= units.shape[1]:
        if _are_independent(units):
            return None
        units = np.asarray(np.linalg.qr(units, mode="r"))  # whose SVD has no long factor
    _, values, right = thin_svd(units)
    return right[: max(int(np.count_nonzero(values > _RANK_TOLERANCE * values[0])), 1)]
