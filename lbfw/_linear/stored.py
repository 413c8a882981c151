"""A matrix whose columns can be read, and the one pass over it that measures them.

For a large real dense matrix, that pass can also make an 8-bit copy. Its products are bound by
memory traffic, and choosing columns needs only two digits of Aᵀy.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, loop
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import TINY
from lbfw._operators.base import Operator
from lbfw._operators.excerpt import Cut, Excerpt
from lbfw._operators.stored import Dense, Sparse, over_cores
from lbfw._operators.wiring import NO_WORK, REAL, real_dtype, threads
from lbfw._types import Array

#: A dense matrix of up to this many bytes stays in a core's cache, where no copy of it is quicker.
CACHED_BYTES = 1 << 18

# A matrix with a cut is read in copies of about this many bytes, which stay in the cache.
_SLAB_BYTES = 1 << 20

_LARGEST_INT8 = 127

_ALL = slice(None)


class Quantised(NamedTuple):
    """Row i of a dense matrix's array is about ``steps[i] * entries[i]``."""

    entries: Array
    steps: Array


class DenseMatrix(NamedTuple):
    """A C-contiguous array that holds A, or Aᴴ if `by_columns`. With a `cut`, it holds more."""

    values: Array
    by_columns: bool
    shape: tuple[int, int]
    cut: Cut | None = None

    def to_numpy(self) -> Array:
        """Return A, which is no copy if it is real and has no cut."""
        return self.rows(_ALL)

    def rows(self, chosen: Array | slice) -> Array:
        if self.by_columns:
            return self._block(chosen, _ALL).conj().T
        return self._block(chosen, _ALL)

    def columns(self, chosen: Array) -> Array:
        """Return these columns of A as rows."""
        if self.by_columns:
            return self._block(_ALL, chosen).conj()
        return self._block(_ALL, chosen).T

    def copy_of_rows(self, chosen: Array) -> Operator:
        """Return these rows as an operator whose array is laid out as this one is."""
        if self.cut is None:
            copy = Dense(self.values.take(chosen, axis=int(self.by_columns)))
        else:
            copy = Dense(self._block(chosen, _ALL))
        return copy.H if self.by_columns else copy

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """Yield copies of runs of the rows that `values` would have, were the `cut` made."""
        height = _SLAB_BYTES // self.values[0].nbytes + 1
        for top in range(0, self.shape[self.by_columns], height):
            run = slice(top, top + height)
            yield run, self._block(_ALL, run) if self.by_columns else self._block(run, _ALL)

    def _block(self, rows: Array | slice, columns: Array | slice) -> Array:
        """Return some rows or some columns of A, laid out as `values` is."""
        if self.cut is None:
            return self.values[columns, rows] if self.by_columns else self.values[rows, columns]
        kept = self.cut.rows[rows].view(np.int64)
        is_zero = ~self.cut.is_live[columns]
        if self.by_columns:
            block = self.values[columns].take(kept, axis=1)
            block[is_zero] = 0
        else:
            block = self.values[:, columns].take(kept, axis=0)
            block[:, is_zero] = 0
        return block


class SparseMatrix(NamedTuple):
    """Compressed columns: column j has ``values[starts[j]:starts[j + 1]]`` in those `rows`.

    With a `cut`, these arrays hold more than A, and have `height` rows.
    """

    values: Array
    rows: Array
    starts: Array
    height: int
    shape: tuple[int, int]
    cut: Cut | None = None

    def to_scipy(self) -> Any:
        """Return A as a sparse array, which shares the memory if there is no cut."""
        from scipy.sparse import csc_array

        signed = (indices.view(f"i{indices.itemsize}") for indices in (self.rows, self.starts))
        whole = csc_array((self.values, *signed), (self.height, self.shape[1]))
        if self.cut is None:
            return whole
        part = whole[self.cut.rows.view(np.int64)]
        part.data *= self.cut.is_live.repeat(np.diff(part.indptr))
        return part


def stored_matrix(operator: Operator) -> DenseMatrix | SparseMatrix | None:
    """Return the operator's entries, if its columns are stored."""
    whole = operator
    cut = None
    if isinstance(operator, Excerpt) and not operator._flipped:
        whole = operator._whole
        cut = operator._cut
    if isinstance(whole, Dense):
        return DenseMatrix(whole._stored, whole._by_columns, operator.shape, cut)
    if isinstance(whole, Sparse) and whole._by_columns:
        arrays = whole._values, whole._rows, whole._starts
        return SparseMatrix(*arrays, whole.shape[0], operator.shape, cut)
    return None


def largest_entry(matrix: DenseMatrix | SparseMatrix) -> float:
    """Return the largest modulus in A."""
    entries = matrix.to_numpy() if isinstance(matrix, DenseMatrix) else matrix.to_scipy().data
    return float(np.abs(entries).max(initial=0.0))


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
def _add_sparse_squares(
    values: Array, rows: Array, starts: Array, gains: Array, squares: Array
) -> None:
    """Square the columns, given a gain for each row or one for all."""
    for j in range(squares.size):
        total = 0.0
        if gains.size == 1:  # which leaves `rows` unread
            for k in range(starts[j], starts[j + 1]):
                total += abs(gains[0] * values[k]) ** 2
        else:
            for k in range(starts[j], starts[j + 1]):
                total += abs(gains[rows[k]] * values[k]) ** 2
        squares[j] = total


def _sum_by_kernel(values: Array, gain: float, copy: Array | None) -> tuple[Array, Array, Array]:
    """Return the sums of squares of the rows and of the columns, and the steps of any copy."""
    values = values.view(real_dtype(values.dtype))
    rows, columns = values.shape
    sums = np.zeros(2 * rows + threads(values.nbytes) * columns)  # at least one for each share
    kernel, work = (_add_squares, NO_WORK) if copy is None else (_add_squares_and_quantise, copy)

    def share(part: int, parts: int) -> Call:
        return Call(kernel, (REAL, 0), (REAL, sums.size), work, (values, gain, part, parts))

    over_cores(share, values.nbytes)(NO_WORK, sums)
    down, *others = sums[rows:-rows].reshape(-1, columns)
    return sums[:rows], sum(others, down), sums[-rows:]


def _measure_sparse(matrix: SparseMatrix, gain: float) -> Array:
    cut = matrix.cut
    gains = np.array([gain])
    if cut is not None:
        gains = np.zeros(matrix.height)
        gains[cut.rows] = gain
    squares = np.empty(matrix.shape[1])
    _add_sparse_squares(matrix.values, matrix.rows, matrix.starts, gains, squares)
    return squares if cut is None else np.where(cut.is_live, squares, 0.0)


def _measure_small(matrix: DenseMatrix, gain: float) -> Array:
    values = matrix.values.view(real_dtype(matrix.values.dtype))
    scaled = values if gain == 1 else np.multiply(values, gain, dtype=float)
    return np.einsum("ij,ij->i" if matrix.by_columns else "ij,ij->j", scaled, scaled, dtype=float)


def _measure_large(
    matrix: DenseMatrix, gain: float, quantise: bool
) -> tuple[Array, Quantised | None]:
    shape = matrix.shape[::-1] if matrix.by_columns else matrix.shape
    copy = np.empty(shape, np.int8) if quantise else None
    if matrix.cut is None:
        of_rows, of_columns, steps = _sum_by_kernel(matrix.values, gain, copy)
    else:
        of_rows, steps = np.empty((2, shape[0]))
        of_columns = np.zeros(1)
        for run, slab in matrix.slabs():
            part = None if copy is None else copy[run]
            of_rows[run], down, steps[run] = _sum_by_kernel(slab, gain, part)
            of_columns = of_columns + down
    squares = of_rows if matrix.by_columns else of_columns
    return squares, None if copy is None else Quantised(copy, steps)


def measure_columns(
    matrix: DenseMatrix | SparseMatrix, gain: float, quantise: bool
) -> tuple[Array, Quantised | None]:
    """Return the squared norms of the columns of gain A, and its 8-bit copy if asked for."""
    if isinstance(matrix, SparseMatrix):
        return _measure_sparse(matrix, gain), None
    if matrix.values.nbytes <= CACHED_BYTES and matrix.cut is None:
        squares, quantised = _measure_small(matrix, gain), None
    else:
        squares, quantised = _measure_large(matrix, gain, quantise)
    if squares.size > matrix.shape[1]:  # real and imaginary parts
        squares = squares[::2] + squares[1::2]
    return squares, quantised
