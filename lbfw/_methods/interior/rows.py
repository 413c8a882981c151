"""For exact data, keep only the combinations of rows that say something, so that y stays finite."""

import numpy as np

from lbfw._deadline import PIECE
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.dense_factors import cholesky, gram_matrix
from lbfw._linear.span import SVD_COST, Span, safe_norms, thin_svd
from lbfw._types import Array

# Rows are clearly independent if their Gram matrix has no pivot under this share of its largest.
_LEAST_PIVOT = 1e-9

# Singular values under this share of the largest are rounding.
_RANK_TOLERANCE = 100 * EPSILON


def _are_independent(units: Array) -> bool:
    gram = gram_matrix(units)
    factor = cholesky(gram)
    return factor is not None and factor.diagonal().min() ** 2 > _LEAST_PIVOT * gram.max()


def range_of(columns: Array) -> Array | None:
    """Return orthonormal rows that span these columns, or None if they span all."""
    units = columns / safe_norms(columns)[:, None]
    are_many = len(units) >= units.shape[1]
    if are_many and _are_independent(units):
        return None
    if SVD_COST * min(units.shape) * units.size > 4 * PIECE:
        return Span(columns).basis  # which resolves a little less, but can be interrupted
    if are_many:
        units = np.asarray(np.linalg.qr(units, mode="r"))  # whose SVD has no long factor
    _, values, right = thin_svd(units)
    return right[: max(int(np.count_nonzero(values > _RANK_TOLERANCE * values[0])), 1)]
