"""Operators whose entries are stored: dense arrays and sparse matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw import _checks, _costs
from lbfw._compiled.calls import Call
from lbfw._kernels import matrix as kernels
from lbfw._kernels.widened import widened_lines
from lbfw._operators import wiring
from lbfw._operators.base import Operator
from lbfw._operators.wiring import COMPLEX, NO_WORK, REAL, BlockGrid, Calls, DType, Scratch, Stage
from lbfw._types import Array

__all__ = ["NO_WORK", "Dense", "Sparse", "Stored", "from_dense", "from_sparse", "over_cores"]

_Functions = tuple[Callable[..., None], Callable[..., None]]


# A widened block of rows stays in the second-level cache. For many lines at once it may be larger,
# up to the rows at which BLAS reaches its speed.
_WIDENED_BYTES = 1 << 18
_BLAS_ROWS = 128


def over_cores(make: Callable[[int, int], Call], size: int) -> Call:
    """Return the pieces ``make(i, count)`` side by side, as many as reading `size` bytes repays."""
    count = wiring.threads(size * _costs.DENSE_BYTE)
    if count == 1:
        return make(0, 1)
    return wiring.side_by_side([make(piece, count) for piece in range(count)])


class Stored(Operator):
    """A matrix or its adjoint, whose columns are cheap to read."""

    _stores = True

    def __init__(
        self, functions: _Functions, shape: tuple[int, ...], entries: Array, name: str
    ) -> None:
        self._define(shape[:1], shape[1:], COMPLEX if entries.dtype.kind == "c" else REAL, name)
        self._forward, self._adjoint = functions
        self._single = entries.dtype.char in "fF"

    def _oriented(self, forward: Call, adjoint: Call) -> Calls:
        """Return the calls of the stored matrix as those of this operator."""
        return (adjoint, forward) if self._flipped else (forward, adjoint)


class Dense(Stored):
    """A C-contiguous matrix or its adjoint, used where it lies."""

    def __init__(self, matrix: Array) -> None:
        functions = kernels.dense_forward, kernels.dense_adjoint
        super().__init__(functions, matrix.shape, matrix, "matrix")
        self._stored = matrix
        self._nanoseconds = matrix.nbytes * _costs.DENSE_BYTE

    @property
    def _by_columns(self) -> bool:
        """Whether each row of the stored matrix is a column of this operator."""
        return self._flipped

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        m, n = self._shape
        return self._product(self._forward, m, n), self._product(self._adjoint, n, m)

    def _product(self, function: Callable[..., None], m: int, n: int) -> Call:
        def piece(part: int, parts: int) -> Call:
            vectors = (self._dtype, n), (self._dtype, m)
            return Call(function, *vectors, np.empty(n), (self._stored, part, parts))

        return over_cores(piece, self._stored.nbytes)

    def _lines(self, dtype: DType, before: int, after: int, scratch: Scratch) -> Calls | None:
        after *= dtype.itemsize // self._dtype.itemsize
        dtype = self._dtype
        m, n = self._stored.shape
        rows = dtype, before * m * after
        columns = dtype, before * n * after
        function: Callable[..., None] = kernels.dense_lines
        args: tuple[object, ...] = self._stored, after
        work = NO_WORK
        if self._single:
            lines = before * after
            height = max(_WIDENED_BYTES // (n * dtype.itemsize), min(lines, _BLAS_ROWS))
            height = min(height, m)
            function = widened_lines
            args = self._stored.reshape(-1), (m, n), height, after
            work = scratch.below.take(height * (n + lines) + n * lines, dtype)
        forward = Call(function, columns, rows, work, (*args, False))
        adjoint = Call(function, rows, columns, work, (*args, True))
        if dtype == COMPLEX:
            stage = Stage((forward, adjoint), dtype, (rows[1], columns[1]))
            adjoint = wiring.conjugated(stage, scratch)[1]
        return self._oriented(forward, adjoint)


class Sparse(Stored):
    """A matrix in compressed columns, or its adjoint.

    Column j of the matrix has ``_values[_starts[j]:_starts[j + 1]]`` in those `_rows`, which
    rise strictly. The indices are unsigned, which spares compiled code a test of their sign.
    """

    def __init__(self, values: Array, rows: Array, starts: Array, shape: tuple[int, int]) -> None:
        functions = kernels.sparse_forward, kernels.sparse_adjoint
        super().__init__(functions, shape, values, "sparse matrix")
        self._values, self._rows, self._starts = self._fixed = values, rows, starts
        numbers = values.size * self._dtype.itemsize // REAL.itemsize
        self._nanoseconds = _costs.SPARSE_READ * numbers + _costs.SPARSE_COLUMN * shape[1]

    @property
    def _by_columns(self) -> bool:
        """Whether the compressed columns are this operator's own, and not its adjoint's."""
        return not self._flipped

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        functions = kernels.sparse_forward, kernels.sparse_adjoint
        return self._slabs(functions, 1, (), scratch or Scratch())

    def _lines(self, dtype: DType, before: int, after: int, scratch: Scratch) -> Calls | None:
        if after == 1:
            return None
        after *= dtype.itemsize // self._dtype.itemsize
        m, n = self._shape
        functions = kernels.sparse_lines, kernels.sparse_lines_adjoint
        at = np.arange(before) * after
        calls = self._slabs(functions, after, (after,), scratch.below)
        grid = BlockGrid((before * m * after, before * n * after), rows=at * m, columns=at * n)
        return wiring.blocks(lambda *_: [calls], grid, self._dtype, 0, scratch)

    def _slabs(
        self, functions: _Functions, after: int, more: tuple[int, ...], scratch: Scratch
    ) -> Calls:
        """Bind the functions to one run of columns for each core, with equal shares of entries."""
        m, n = self._shape[::-1] if self._flipped else self._shape
        dtype = self._dtype
        starts = self._starts

        def slab(first: int, last: int) -> Calls:
            rows = dtype, m * after
            columns = dtype, (last - first) * after
            args = self._values, self._rows, starts[first : last + 1], *more
            forward = Call(functions[0], columns, rows, NO_WORK, args)
            return forward, Call(functions[1], rows, columns, NO_WORK, args)

        cost = self._nanoseconds * after**0.5
        if (count := wiring.threads(cost)) == 1:
            return self._oriented(*slab(0, n))
        shares = (np.arange(1, count) * self._values.size // count).astype(starts.dtype)
        cuts = sorted({0, n, *np.searchsorted(starts, shares).tolist()})
        firsts = np.array(cuts[:-1]) * after
        calls = wiring.blocks(
            lambda indices, _: [slab(cuts[k], cuts[k + 1]) for k in indices],
            BlockGrid((m * after, n * after), rows=np.zeros_like(firsts), columns=firsts),
            dtype,
            cost,
            scratch,
        )
        return self._oriented(*calls)


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"A must be a matrix or an operator, got an array of shape {shape}")
    if 0 in shape:
        raise ValueError(f"A is empty: it has shape {shape}")


def from_dense(value: Any) -> Operator:
    """Wrap an array. It is copied only if it is neither C- nor Fortran-contiguous."""
    matrix = _checks.numeric_array(value, "A")
    _require_matrix(matrix.shape)
    # A single column lies in both orders, and the loops want its long side innermost.
    if matrix.flags.c_contiguous and (matrix.shape[1] > 1 or matrix.dtype.kind == "c"):
        return Dense(matrix)
    if matrix.flags.f_contiguous:
        return Dense(matrix.T).T
    _checks.require_memory(matrix.size * matrix.itemsize, "a contiguous copy of A")
    return Dense(np.ascontiguousarray(matrix))


def _unsigned(indices: Array) -> Array:
    return np.require(indices, indices.dtype.newbyteorder("="), ["C", "A"]).view(
        f"u{indices.itemsize}"
    )


def _require_compressed(matrix: Any) -> None:
    """Refuse the indices of a CSC or CSR matrix that would take a loop out of bounds."""
    length, count = matrix.shape if matrix.format == "csc" else matrix.shape[::-1]
    starts = matrix.indptr
    stored = min(matrix.indices.size, matrix.data.size)
    if starts.size != count + 1 or starts[0] or starts[-1] > stored or (np.diff(starts) < 0).any():
        raise ValueError(f"A's indptr must be {count + 1} numbers that rise from 0 to {stored}")
    if _unsigned(matrix.indices[: starts[-1]]).max(initial=0) >= length:
        raise ValueError(f"A's indices must be at least 0 and below {length}")


def from_sparse(value: Any, copy: bool) -> Operator:
    """Wrap a SciPy sparse matrix. Canonical compressed columns are copied only if `copy`."""
    _require_matrix(value.shape)
    _checks.require_memory(8.0 * max(value.shape), f"a vector for A of shape {value.shape}")
    if value.format in ("csc", "csr"):
        _require_compressed(value)
    else:
        value = value.copy()  # its constructor checks the indices
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
    matrix = value.tocsc(copy=copy)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    count = matrix.indptr[-1]
    values = np.ascontiguousarray(_checks.numeric_array(matrix.data[:count], "A"))
    if not np.isfinite(values).all():
        at = np.flatnonzero(~np.isfinite(values))[0]
        where = int(matrix.indices[at]), int(np.searchsorted(matrix.indptr, at, "right")) - 1
        raise ValueError(f"A must be finite, but has NaN or infinity ({values[at]}) at {where}")
    return Sparse(values, _unsigned(matrix.indices[:count]), _unsigned(matrix.indptr), matrix.shape)
