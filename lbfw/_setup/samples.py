"""Data that may have gaps, and the rows of A that go with what is left."""

from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.remote import Remote
from lbfw._operators.stored import Dense
from lbfw._problem.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._types import Array

NO_POLICY = object()

_OMIT = "To leave them out, pass nan_policy='omit'."
_SELECT = "To leave them out, pass A[keep] and b[keep], with keep = ~np.ma.masked_invalid(b).mask."


def samples(value: Any, nan_policy: Any, name: str = "b") -> tuple[Array, Array | None]:
    """Return the data as an array, and which samples to keep unless that is all of them.

    `nan_policy` is `NO_POLICY` for a caller that has no such argument.
    """
    if nan_policy not in ("raise", "omit", NO_POLICY):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")
    b = _checks.array_with_gaps(value, name)
    if b.size == 0:
        raise ValueError(f"{name} is empty: it has shape {b.shape}")
    _checks.require_memory(b.nbytes, name)  # a view may be far larger than what it shows
    if np.isfinite(b).all():
        return b, None
    missing = np.isnan(b)
    _checks.require_finite(np.where(missing, 0, b), name)
    if nan_policy != "omit":
        raise ValueError(
            f"{name} must be finite, but has {missing.sum()} NaN or masked entries, the first at "
            f"index {_checks.position(missing)}. " + (_OMIT if nan_policy == "raise" else _SELECT)
        )
    if missing.all():
        raise ValueError(f"{name} has no sample left: all {b.size} are NaN or masked")
    return b, ~missing.ravel()


def rows_of(operator: Operator, keep: Array) -> Operator:
    """Return the rows that a mask keeps, as a stored matrix if they come from one."""
    if operator._repeats:
        one_channel, channels = operator._repeats
        rows = keep.reshape(-1, channels)
        if (rows == rows[:, :1]).all():
            return algebra.columnwise(rows_of(one_channel, rows[:, 0]), channels)
    if isinstance(operator, Remote):
        return Remote(operator.chunks, operator.rows[keep])
    matrix = stored_matrix(operator)
    if isinstance(matrix, DenseMatrix):
        if matrix.by_columns:
            return Dense(matrix.values.compress(keep, 1)).H
        return Dense(matrix.values[keep])
    if isinstance(matrix, SparseMatrix):
        from scipy.sparse import csc_array

        signed = (indices.view(f"i{indices.itemsize}") for indices in (matrix.rows, matrix.starts))
        return convert(csc_array((matrix.values, *signed), matrix.shape)[keep])
    return operator[np.flatnonzero(keep)]
