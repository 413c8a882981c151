"""The working set of a dense matrix, which is bound by memory traffic.

The chosen columns are copied to the rows of `copies`, conjugated, and in single precision if that
is accurate enough. A column stands for `width` real entries of x.
"""

import math
from collections.abc import Callable

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, inner, kernel
from lbfw._compiled.limits import cores
from lbfw._compiled.system import prefetch, smaller
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._linear.stored import DenseMatrix, Quantised
from lbfw._methods.working_set.base import Selection, StoredSet, by_size
from lbfw._operators.excerpt import Cut
from lbfw._operators.stored import over_cores
from lbfw._operators.wiring import REAL, DType, side_by_side, single_dtype
from lbfw._problem.model import Model
from lbfw._types import Array

#: A method's own matrices may take this share of the size of a large matrix,
MATRIX_SHARE = 0.22

# which is one of this many bytes.
_LARGE_MATRIX = 100_000_000

# The copies repay a second thread from this many bytes on.
_THREADED_BYTES = 10 << 20

# Rows taken together when columns are copied out, so that each write fills a cache line.
_TILE = 16

_Kernel = Callable[..., None]
_Vector = tuple[DType, int]
_NO_VECTOR = REAL, 0


def bytes_beside(model: Model) -> float:
    """Return the bytes that a method's own matrices may take: any, unless A is large and dense."""
    matrix = model.A.properties.matrix
    if isinstance(matrix, DenseMatrix) and matrix.values.nbytes >= _LARGE_MATRIX:
        return MATRIX_SHARE * matrix.values.nbytes
    return math.inf


@entry
def _copy_rows(
    unused: Array,
    unwritten: Array,
    copies: Array,
    chosen: Selection,
    width: int,
    values: Array,
    rows: Array,
    gains: Array,
) -> None:
    """Copy these `rows` of the new columns, each times its gain. `values` has them as rows."""
    for k in range(chosen.first_new // width, chosen.size // width):
        j = chosen.entries[k * width] // np.uint64(width)
        gain = gains[j]
        if rows.size == values.shape[1]:  # all, which vector instructions can read
            for i in range(rows.size):
                copies[k, i] = gain * values[j, i]
        else:
            for i in range(rows.size):
                copies[k, i] = gain * values[j, rows[i]]


@entry
def _copy_columns(
    unused: Array,
    unwritten: Array,
    copies: Array,
    chosen: Selection,
    width: int,
    values: Array,
    rows: Array,
    gains: Array,
    part: int,
    parts: int,
) -> None:
    """The same where `values` is A itself, for one of `parts` shares of its rows."""
    stop = rows.size * (part + 1) // parts
    for top in range(rows.size * part // parts, stop, _TILE):
        for k in range(chosen.first_new // width, chosen.size // width):
            j = chosen.entries[k * width] // np.uint64(width)
            gain = gains[j]
            for i in range(np.uint64(top), np.uint64(smaller(top + _TILE, stop))):
                prefetch(values, (rows[i] + np.uint64(_TILE)) * np.uint64(values.shape[1]) + j)
                copies[k, i] = gain * values[rows[i], j].conjugate()


@inner
def _cast(out: Array, values: Array, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = values[i]


@entry
def _forward(
    z: Array,
    out: Array,
    work: Array,
    copies: Array,
    chosen: Selection,
    width: int,
    part: int,
    parts: int,
) -> None:
    """One of `parts` shares of the product, in the precision of the copies."""
    narrow_z = work[out.size : out.size + chosen.size // width]
    start = out.size * part // parts
    stop = out.size * (part + 1) // parts
    _cast(narrow_z, z, 0, narrow_z.size)
    combine_rows(copies, narrow_z, work, start, stop)
    _cast(out, work, start, stop)


@entry
def _adjoint(
    y: Array,
    out: Array,
    work: Array,
    copies: Array,
    chosen: Selection,
    width: int,
    part: int,
    parts: int,
) -> None:
    narrow_out = work[y.size :]
    start = chosen.size // width * part // parts
    stop = chosen.size // width * (part + 1) // parts
    _cast(work, y, 0, y.size)
    dot_rows(copies, work, narrow_out, start, stop)
    _cast(out, narrow_out, start, stop)


@kernel
def _forward_channels(
    z: Array, out: Array, work: Array, copies: Array, chosen: Selection, width: int
) -> None:
    """`_forward` on several columns of x at once, with BLAS."""
    count = chosen.size // width
    m = copies.shape[1]
    channels = out.size // m
    narrow_out = work[: out.size]
    narrow_z = work[out.size : out.size + count * channels]
    for k in range(narrow_z.size):
        narrow_z[k] = z[k].conjugate()
    np.dot(copies[:count].T, narrow_z.reshape(count, channels), narrow_out.reshape(m, channels))
    for i in range(out.size):
        out[i] = narrow_out[i].conjugate() if count else 0


@kernel
def _adjoint_channels(
    y: Array, out: Array, work: Array, copies: Array, chosen: Selection, width: int
) -> None:
    count = chosen.size // width
    m = copies.shape[1]
    channels = y.size // m
    narrow_y = work[: y.size]
    narrow_out = work[y.size : y.size + count * channels]
    _cast(narrow_y, y, 0, y.size)
    np.dot(copies[:count], narrow_y.reshape(m, channels), narrow_out.reshape(count, channels))
    _cast(out, narrow_out, 0, narrow_out.size)


@entry
def _rough_scan_of_rows(
    y: Array, out: Array, work: Array, entries: Array, steps: Array, part: int, parts: int
) -> None:
    """One of `parts` shares of out ≈ Aᵀy, from a `Quantised` Aᵀ."""
    narrow_out = work[y.size :]
    start = out.size * part // parts
    stop = out.size * (part + 1) // parts
    _cast(work, y, 0, y.size)
    dot_rows(entries, work, narrow_out, start, stop)
    for j in range(np.uint64(start), np.uint64(stop)):
        out[j] = narrow_out[j] * steps[j]


@entry
def _rough_scan_of_columns(
    y: Array, out: Array, work: Array, entries: Array, steps: Array, part: int, parts: int
) -> None:
    """The same from a `Quantised` A."""
    narrow_y = work[out.size :]
    start = out.size * part // parts
    stop = out.size * (part + 1) // parts
    for i in range(y.size):
        narrow_y[i] = y[i] * steps[i]
    combine_rows(entries, narrow_y, work, start, stop)
    _cast(out, work, start, stop)


def _rough_scan(matrix: DenseMatrix, quantised: Quantised) -> Call:
    m, n = matrix.shape
    scan = _rough_scan_of_rows if matrix.by_columns else _rough_scan_of_columns

    def share(part: int, parts: int) -> Call:
        work = np.empty(m + n, np.float32)
        return Call(scan, (REAL, m), (REAL, n), work, (*quantised, part, parts))

    return over_cores(share, 2 * quantised.entries.nbytes)  # a byte takes as long as two to read


def dense_set(model: Model, matrix: DenseMatrix, single: bool, most: float) -> StoredSet:
    """Return a set with room for at `most` so many entries."""
    A = model.A
    m, n = matrix.shape
    own_dtype = A.properties.operator.dtype
    dtype = single_dtype(own_dtype) if single else own_dtype
    width = A.n // n
    channels = width * REAL.itemsize // own_dtype.itemsize
    capacity = int(min(n, most / width, bytes_beside(model) / (m * dtype.itemsize)))
    copies = np.empty((capacity, m), dtype)
    columns = StoredSet(model, capacity * width)
    chosen = columns.reference(Selection)

    def product(function: _Kernel, x: _Vector, out: _Vector, *share: int) -> Call:
        work = np.empty((m + capacity) * channels, dtype)
        return Call(function, x, out, work, (copies, chosen, width, *share))

    def threaded(function: _Kernel, x: _Vector, out: _Vector) -> Call:
        alone = product(function, x, out, 0, 1)
        if copies.nbytes < 2 * _THREADED_BYTES or cores() == 1:
            return alone
        halves = side_by_side([product(function, x, out, part, 2) for part in range(2)])
        most_alone = _THREADED_BYTES // (m * dtype.itemsize) * width
        return by_size(chosen, most_alone, alone, halves)

    y = own_dtype, m * channels
    z = own_dtype, capacity * channels
    if channels > 1:
        columns.bind(model, product(_forward_channels, z, y), product(_adjoint_channels, y, z))
    else:
        columns.bind(model, threaded(_forward, z, y), threaded(_adjoint, y, z))

    cut = matrix.cut or Cut.of_all(matrix.shape)
    source = chosen, width, matrix.values, cut.rows, A.properties.gain * cut.is_live

    def copy_share(*share: int) -> Call:
        return Call(_copy_columns, _NO_VECTOR, _NO_VECTOR, copies, (*source, *share))

    columns.has_copies = True
    columns.copies = copies
    if matrix.by_columns:
        columns.copy_columns = Call(_copy_rows, _NO_VECTOR, _NO_VECTOR, copies, source)
    else:
        columns.copy_columns = over_cores(copy_share, matrix.values.nbytes)
    if A.properties.quantised is not None and (single or most < math.inf):
        columns.full_adjoint = _rough_scan(matrix, A.properties.quantised)
        A.count_adjoint(columns.full_adjoint)
    return columns
