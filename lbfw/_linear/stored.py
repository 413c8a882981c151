"""A matrix whose columns can be read, and the one pass over it that measures them.

For a large real dense matrix, that pass can also make an 8-bit copy. Its products are bound by
memory traffic, and choosing columns needs only two digits of Aᵀy.
"""

from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, loop
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import TINY
from lbfw._operators.base import Operator
from lbfw._operators.stored import Dense, Sparse, over_cores
from lbfw._operators.wiring import NO_WORK, REAL, real_dtype, threads
from lbfw._types import Array

#: A dense matrix of up to this many bytes stays in a core's cache, where no copy of it is quicker.
CACHED_BYTES = 1 << 18

_LARGEST_INT8 = 127


class Quantised(NamedTuple):
    """Row i of a dense matrix's array is about ``steps[i] * entries[i]``."""

    entries: Array
    steps: Array


class DenseMatrix(NamedTuple):
    """A C-contiguous array that holds A, or Aᴴ if `by_columns`."""

    values: Array
    by_columns: bool
    shape: tuple[int, int]

    def to_numpy(self) -> Array:
        return self.values.conj().T if self.by_columns else self.values

    def rows(self, chosen: Array) -> Array:
        return self.values.T[chosen].conj() if self.by_columns else self.values[chosen]

    def columns(self, chosen: Array) -> Array:
        """Return these columns of A as rows."""
        return self.values[chosen].conj() if self.by_columns else self.values.T[chosen]


class SparseMatrix(NamedTuple):
    """Compressed columns: column j has ``values[starts[j]:starts[j + 1]]`` in those `rows`."""

    values: Array
    rows: Array
    starts: Array
    shape: tuple[int, int]

    def to_scipy(self) -> Any:
        """Return a sparse array that shares the memory."""
        from scipy.sparse import csc_array

        signed = (indices.view(f"i{indices.itemsize}") for indices in (self.rows, self.starts))
        return csc_array((self.values, *signed), self.shape)


def stored_matrix(operator: Operator) -> DenseMatrix | SparseMatrix | None:
    """Return the operator's entries, if its columns are stored."""
    if isinstance(operator, Dense):
        return DenseMatrix(operator._stored, operator._by_columns, operator.shape)
    if isinstance(operator, Sparse) and operator._by_columns:
        return SparseMatrix(operator._values, operator._rows, operator._starts, operator.shape)
    return None


@entry
def _add_squares(
    unused: Array, sums: Array, work: Array, values: Array, gain: float, part: int, parts: int
) -> None:
    """Square one of `parts` shares of the rows: `sums` gets each row's, then each column's."""
    wide_vectors()
    rows, columns = values.shape
    down = sums[rows + part * columns :]
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        across = 0.0
        for j in range(columns):
            value = gain * values[i, j]
            across += value * value
            down[j] += value * value
        sums[i] = across


@entry
def _add_squares_and_quantise(
    unused: Array, sums: Array, copy: Array, values: Array, gain: float, part: int, parts: int
) -> None:
    """The same, and round the rows into `copy`. Their steps go to the end of `sums`."""
    wide_vectors()
    rows, columns = values.shape
    down = sums[rows + part * columns :]
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        across = peak = 0.0
        for j in range(columns):
            value = gain * values[i, j]
            across += value * value
            down[j] += value * value
            peak = larger(peak, abs(value))
        sums[i] = across
        sums[sums.size - rows + i] = peak / _LARGEST_INT8
        factor = _LARGEST_INT8 * gain / peak if peak > TINY else 0.0
        for j in range(columns):
            copy[i, j] = np.int32(np.rint(values[i, j] * factor))


@loop
def _add_sparse_squares(values: Array, starts: Array, gain: float, squares: Array) -> None:
    for j in range(squares.size):
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += abs(gain * values[k]) ** 2
        squares[j] = total


def _sum_by_kernel(
    values: Array, gain: float, quantise: bool
) -> tuple[Array, Array, Quantised | None]:
    """Return the sums of squares of the rows and of the columns, and the copy if asked for."""
    rows, columns = values.shape
    sums = np.zeros(2 * rows + threads(values.nbytes) * columns)  # at least one for each share
    kernel = _add_squares_and_quantise if quantise else _add_squares
    copy = np.empty(values.shape, np.int8) if quantise else NO_WORK

    def share(part: int, parts: int) -> Call:
        return Call(kernel, (REAL, 0), (REAL, sums.size), copy, (values, gain, part, parts))

    over_cores(share, values.nbytes)(NO_WORK, sums)
    of_columns = sums[rows:-rows].reshape(-1, columns).sum(axis=0)
    return sums[:rows], of_columns, Quantised(copy, sums[-rows:]) if quantise else None


def measure_columns(
    matrix: DenseMatrix | SparseMatrix, gain: float, quantise: bool
) -> tuple[Array, Quantised | None]:
    """Return the squared norms of the columns of gain A, and its 8-bit copy if asked for."""
    if isinstance(matrix, SparseMatrix):
        squares = np.empty(matrix.shape[1])
        _add_sparse_squares(matrix.values, matrix.starts, gain, squares)
        return squares, None
    values = matrix.values.view(real_dtype(matrix.values.dtype))
    quantised = None
    if values.nbytes <= CACHED_BYTES:
        scaled = values if gain == 1 else np.multiply(values, gain, dtype=float)
        squares = np.einsum(
            "ij,ij->i" if matrix.by_columns else "ij,ij->j", scaled, scaled, dtype=float
        )
    else:
        of_rows, of_columns, quantised = _sum_by_kernel(values, gain, quantise)
        squares = of_rows if matrix.by_columns else of_columns
    if squares.size > matrix.shape[1]:  # real and imaginary parts
        squares = squares[::2] + squares[1::2]
    return squares, quantised
