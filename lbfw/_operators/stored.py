"""Operators whose entries are stored: dense arrays and sparse matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry
from lbfw._compiled.system import call_both, cores
from lbfw._kernels import matrix as kernels
from lbfw._operators.base import COMPLEX, REAL, Operator
from lbfw._types import Address, Array

# Starting and joining a thread costs about as much as reading four megabytes.
_THREADED_BYTES = 12 << 20

NO_WORK = np.empty(0)


@entry
def _halves(x: Array, out: Array, work: Array, first: Address, second: Address) -> None:
    call_both(first, second, x, out)


def over_cores(make: Callable[[int, int], Call], size: int) -> Call:
    """Return `make(0, 1)`, or the halves `make(i, 2)` side by side if `size` bytes repay it."""
    if size < _THREADED_BYTES or cores() < 2:
        return make(0, 1)
    return Call(_halves, (REAL, 0), (REAL, 0), NO_WORK, (make(0, 2), make(1, 2)))


class Dense(Operator):
    """A C-contiguous matrix or its adjoint, used where it lies."""

    def __init__(self, matrix: Array) -> None:
        self._define(
            (kernels.dense_forward, kernels.dense_adjoint),
            matrix.shape[:1],
            matrix.shape[1:],
            COMPLEX if matrix.dtype.kind == "c" else REAL,
            "matrix",
        )
        self._stored = matrix
        self._single, self._stores = matrix.dtype.char in "fF", True

    @property
    def _by_columns(self) -> bool:
        """Whether each row of the stored matrix is a column of this operator."""
        return self._forward is kernels.dense_adjoint

    def _calls(self) -> tuple[Call, Call]:
        def bind(function: Callable[..., None], m: int, n: int) -> Call:
            def piece(part: int, parts: int) -> Call:
                vectors = (self._dtype, n), (self._dtype, m)
                return Call(function, *vectors, np.empty(n), (self._stored, part, parts))

            return over_cores(piece, self._stored.nbytes)

        return bind(self._forward, *self._shape), bind(self._adjoint, *self._shape[::-1])


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"A must be a matrix or an operator, got an array of shape {shape}")
    if 0 in shape:
        raise ValueError(f"A is empty: it has shape {shape}")


def from_dense(value: Any) -> Operator:
    """Wrap an array. It is copied only if it is neither C- nor Fortran-contiguous."""
    matrix = _checks.numeric_array(value, "A")
    _require_matrix(matrix.shape)
    if matrix.flags.c_contiguous:
        return Dense(matrix)
    if matrix.flags.f_contiguous:
        return Dense(matrix.T).T
    _checks.require_memory(matrix.size * matrix.itemsize, "a contiguous copy of A")
    return Dense(np.ascontiguousarray(matrix))


def from_sparse(value: Any) -> Operator:
    """Wrap a SciPy sparse matrix, through a private copy in compressed columns."""
    _require_matrix(value.shape)
    _checks.require_memory(8.0 * max(value.shape), f"a vector for A of shape {value.shape}")
    matrix = value.copy()
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    matrix = matrix.tocsc()
    values = _checks.numeric_array(matrix.data, "A")
    if not np.isfinite(values).all():
        at = np.flatnonzero(~np.isfinite(values))[0]
        where = int(matrix.indices[at]), int(np.searchsorted(matrix.indptr, at, "right")) - 1
        raise ValueError(f"A must be finite, but has NaN or infinity ({values[at]}) at {where}")
    # Unsigned indices spare compiled code a test of the sign at each access.
    rows, starts = (a.view(f"u{a.itemsize}") for a in (matrix.indices, matrix.indptr))
    operator = Operator(
        kernels.sparse_forward,
        kernels.sparse_adjoint,
        input_shape=matrix.shape[1],
        output_shape=matrix.shape[0],
        dtype=values.dtype,
        args=(values, rows, starts),
        name="sparse matrix",
    )
    operator._single, operator._stores = values.dtype.char in "fF", True
    return operator
