"""Data that may have gaps, and the rows of A that go with what is left."""

from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._linear.design import Designed
from lbfw._linear.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.excerpt import excerpt
from lbfw._remote.operator import Remote
from lbfw._setup.entries import unchecked_sample_weights
from lbfw._setup.layout import Layout
from lbfw._types import Array

NO_POLICY = object()

_OMIT = "To leave them out, pass nan_policy='omit'."
_SELECT = "To leave them out, pass A[keep] and b[keep], with keep = ~np.ma.masked_invalid(b).mask."


def as_data(value: Any) -> Array:
    """Return b as an array, with NaN for masked entries."""
    b = _checks.array_with_gaps(value, "b")
    if b.size == 0:
        raise ValueError(f"b is empty: it has shape {b.shape}")
    _checks.require_memory(b.nbytes, "b")  # a view may be far larger than what it shows
    return b


def samples(
    value: Any, nan_policy: Any, layout: Layout | None = None, sample_weight: Any = None
) -> tuple[Array, Array | None]:
    """Return the data as an array, and which samples have a value, unless all do.

    `nan_policy` is `NO_POLICY` for a caller that has no such argument. A sample whose weight is
    zero may hold anything, under any policy.
    """
    if nan_policy not in ("raise", "omit", NO_POLICY):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")
    b = as_data(value)
    is_finite = np.isfinite(b)
    if np.count_nonzero(is_finite) == b.size:
        return b, None
    used = b
    if layout is not None and sample_weight is not None:
        weights = unchecked_sample_weights(sample_weight, layout)
        used = np.where(weights.reshape(b.shape) == 0, 0, b)
    missing = np.isnan(used)
    _checks.require_finite(np.where(missing, 0, used), "b")
    if missing.any() and nan_policy != "omit":
        raise ValueError(
            f"b must be finite, but has {missing.sum()} NaN or masked entries, the first at "
            f"index {_checks.position(missing)}. " + (_OMIT if nan_policy == "raise" else _SELECT)
        )
    if not is_finite.any():
        raise ValueError(f"b has no sample left: all {b.size} are NaN or masked")
    return b, is_finite.ravel()


def rows_of(operator: Operator, keep: Array) -> Operator:
    """Return the rows that a mask keeps, as a stored matrix if they come from one."""
    if operator._repeats:
        one_channel, channels = operator._repeats
        rows = keep.reshape(-1, channels)
        if (rows == rows[:, :1]).all():
            return algebra.columnwise(rows_of(one_channel, rows[:, 0]), channels)
    if isinstance(operator, Remote):
        return Remote(operator.chunks, operator.rows[keep])
    if isinstance(operator, Designed):
        return Designed(operator.design.but(X=operator.design.X[keep]))
    if part := excerpt(operator, rows=keep):
        return part
    matrix = stored_matrix(operator)
    if isinstance(matrix, DenseMatrix):
        return matrix.copy_of_rows(np.flatnonzero(keep))
    if isinstance(matrix, SparseMatrix):
        return convert(matrix.to_scipy()[keep])
    return operator[np.flatnonzero(keep)]
