"""One pass over a stored matrix: the norms of its columns, and for a dense one an 8-bit copy.

Products with a dense matrix are bound by memory traffic, and choosing columns needs only two
digits of Aᵀy.
"""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, loop
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import assign
from lbfw._operators.stored import Dense, Sparse, over_cores
from lbfw._operators.wiring import NO_WORK, REAL, real_dtype, threads
from lbfw._types import Array

_NO_COPY = np.empty((0, 0), np.int8)


class Coarse(NamedTuple):
    """Row i of the stored matrix is about steps[i] entries[i]."""

    entries: Array
    steps: Array


@entry
def _read_dense(
    unused: Array, summary: Array, coarse: Array, stored: Array, gain: float, part: int, parts: int
) -> None:
    """Read one of `parts` shares of the rows, and round them into `coarse` unless that is empty.

    `summary` gets each row's step and sum of squares, and this part's sums down the columns.
    """
    wide_vectors()
    rows, columns = stored.shape
    down = summary[2 * rows + part * columns :]
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        peak = across = 0.0
        for j in range(columns):
            size = gain * stored[i, j]
            peak = larger(peak, abs(size))
            across += size * size
            down[j] += size * size
        summary[i], summary[rows + i] = peak / 127, across
        inverse = 127 * gain / peak if peak > 1e-300 else 0.0
        for j in range(coarse.shape[1]):
            coarse[i, j] = np.int32(np.rint(stored[i, j] * inverse))


@loop
def _read_sparse(values: Array, starts: Array, gain: float, squares: Array) -> None:
    for j in range(squares.size):
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += abs(gain * values[k]) ** 2
        squares[j] = total


def read(matrix: Dense | Sparse, gain: float, copy: bool) -> tuple[Array, Coarse | None]:
    """Return the squared norms of the columns of gain A, and if asked for a real dense A's copy."""
    if isinstance(matrix, Sparse):
        squares = np.empty(matrix.shape[1])
        _read_sparse(matrix._values, matrix._starts, gain, squares)
        return squares, None
    stored = matrix._stored.view(real_dtype(matrix._stored.dtype))
    rows, columns = stored.shape
    copy = copy and matrix.dtype == REAL
    coarse = np.empty(stored.shape, np.int8) if copy else _NO_COPY
    summary = np.zeros(2 * rows + threads(stored.nbytes) * columns)  # at least one for each piece
    vectors = (REAL, 0), (REAL, summary.size)
    over_cores(
        lambda *share: Call(_read_dense, *vectors, coarse, (stored, gain, *share)), stored.nbytes
    )(NO_WORK, summary)
    if matrix._by_columns:
        squares = summary[rows : 2 * rows]
    else:
        squares = summary[2 * rows :].reshape(-1, columns).sum(axis=0)
        squares = squares if matrix.dtype == REAL else squares[::2] + squares[1::2]
    return squares, Coarse(coarse, summary[:rows]) if copy else None


@entry
def coarse_adjoint(
    y: Array, out: Array, work: Array, coarse: Array, steps: Array, by_columns: bool
) -> None:
    """out ≈ Aᵀy, where the stored matrix is A, or Aᵀ if `by_columns`."""
    single_y, single_out = work[: y.size], work[y.size :]
    if by_columns:
        assign(single_y, 1.0, y)
        dot_rows(coarse, single_y, single_out, 0, out.size)
        for j in range(out.size):
            out[j] = single_out[j] * steps[j]
    else:
        for i in range(y.size):
            single_y[i] = y[i] * steps[i]
        combine_rows(coarse, single_y, single_out, 0, out.size)
        assign(out, 1.0, single_out)
