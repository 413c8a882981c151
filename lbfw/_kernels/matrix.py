"""Products with a stored matrix, dense or sparse, real or complex.

The dense loops compute in the precision of their output, whatever the matrix holds, and take
four rows at a time so that each load of the vector serves four products. Those rows lie a quarter
of the matrix apart: short neighbours would make one stream from memory, at half the speed of four.
"""

import numpy as np

from lbfw._compiled.jit import entry, inner, kernel, loop
from lbfw._compiled.system import smaller, wide_vectors
from lbfw._types import Array

# Picking single entries from a row beats streaming all of it once fewer than one in this many
# is wanted: one for every fourth cache line, since a scattered line takes that much longer to come.
_SPARSE_RATIO = 32

# Inner products are summed in pieces of this length, of which six stay in the first-level cache.
_PIECE = 1024


@inner
def dot_rows(matrix: Array, x: Array, out: Array, start: int, stop: int) -> None:
    """out[i] = Σⱼ matrix[i, j] x[j] for start ≤ i < stop."""
    wide_vectors()
    cast = out.dtype.type
    last = stop - 1
    quarter = (stop - start + 3) // 4
    for i in range(start, start + quarter):
        i1 = smaller(i + quarter, last)
        i2 = smaller(i1 + quarter, last)
        i3 = smaller(i2 + quarter, last)
        s0 = s1 = s2 = s3 = cast(0)
        for j in range(matrix.shape[1]):
            s0 += cast(matrix[i, j]) * x[j]
            s1 += cast(matrix[i1, j]) * x[j]
            s2 += cast(matrix[i2, j]) * x[j]
            s3 += cast(matrix[i3, j]) * x[j]
        out[i], out[i1], out[i2], out[i3] = s0, s1, s2, s3


@inner
def combine_rows(matrix: Array, y: Array, out: Array, start: int, stop: int) -> None:
    """out[j] = Σᵢ conj(matrix[i, j]) y[i] for start ≤ j < stop; rows with y[i] = 0 go unread."""
    wide_vectors()
    cast = out.dtype.type
    part = out[start:stop]
    for j in range(part.size):
        part[j] = 0
    i0 = i1 = i2 = i3 = 0
    y0 = y1 = y2 = y3 = cast(0)
    waiting = 0
    quarter = (y.size + 3) // 4
    for k in range(4 * quarter):
        i = k // 4 + k % 4 * quarter
        if i < y.size and y[i] != 0:
            if waiting == 0:
                i0 = i1 = i2 = i
                y0 = y1 = y2 = cast(0)
            else:
                i0, i1, i2, y0, y1, y2 = i1, i2, i3, y1, y2, y3
            i3, y3 = i, y[i]
            waiting += 1
        if waiting == 4 or (waiting and k == 4 * quarter - 1):
            waiting = 0
            a0, a1 = matrix[i0][start:stop], matrix[i1][start:stop]
            a2, a3 = matrix[i2][start:stop], matrix[i3][start:stop]
            for j in range(part.size):
                part[j] += (
                    cast(a0[j]).conjugate() * y0
                    + cast(a1[j]).conjugate() * y1
                    + cast(a2[j]).conjugate() * y2
                    + cast(a3[j]).conjugate() * y3
                )


@loop
def inner_products(out: Array, rows: Array, factors: Array, known: int) -> None:
    """Fill `out`, but for its first `known` rows and columns, with ⟨rowᵢ, rowⱼ⟩ factorᵢ factorⱼ."""
    wide_vectors()
    last = len(out) - 1
    for i in range(known, len(out)):
        for j in range(len(out)):
            out[i, j] = 0.0
    for start in range(0, rows.shape[1], _PIECE):
        piece = slice(start, start + _PIECE)
        for i in range(known, len(out), 4):
            i1, i2, i3 = smaller(i + 1, last), smaller(i + 2, last), smaller(i + 3, last)
            a0, a1, a2, a3 = rows[i][piece], rows[i1][piece], rows[i2][piece], rows[i3][piece]
            for j in range(0, i3 + 1, 2):
                j1 = smaller(j + 1, last)
                b0, b1 = rows[j][piece], rows[j1][piece]
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = rows.dtype.type(0)
                for k in range(a0.size):
                    s0, t0 = s0 + a0[k] * b0[k], t0 + a0[k] * b1[k]
                    s1, t1 = s1 + a1[k] * b0[k], t1 + a1[k] * b1[k]
                    s2, t2 = s2 + a2[k] * b0[k], t2 + a2[k] * b1[k]
                    s3, t3 = s3 + a3[k] * b0[k], t3 + a3[k] * b1[k]
                # At the edge some indices repeat, so all are read before any is written.
                sums = out[i, j] + s0, out[i1, j] + s1, out[i2, j] + s2, out[i3, j] + s3
                more = out[i, j1] + t0, out[i1, j1] + t1, out[i2, j1] + t2, out[i3, j1] + t3
                out[i, j], out[i1, j], out[i2, j], out[i3, j] = sums
                out[i, j1], out[i1, j1], out[i2, j1], out[i3, j1] = more
    for i in range(known, len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = out[i, j] * factors[i] * factors[j]


@entry
def dense_forward(x: Array, out: Array, work: Array, matrix: Array, part: int, parts: int) -> None:
    """One of `parts` equal pieces of out = matrix x. `work` can list x's support."""
    start = out.size * part // parts
    stop = out.size * (part + 1) // parts
    nonzeros = 0
    for j in range(x.size):
        nonzeros += x[j] != 0
    if nonzeros * _SPARSE_RATIO >= x.size:
        dot_rows(matrix, x, out, start, stop)
        return
    count = 0
    for j in range(x.size):
        if x[j] != 0:
            work[count] = j
            count += 1
    for i in range(start, stop):
        total = out.dtype.type(0)
        for k in range(count):
            column = np.uint64(np.int64(work[k]))
            total += matrix[i, column] * x[column]
        out[i] = total


@entry
def dense_adjoint(y: Array, out: Array, work: Array, matrix: Array, part: int, parts: int) -> None:
    """One of `parts` equal pieces of out = matrixᴴ y."""
    combine_rows(matrix, y, out, out.size * part // parts, out.size * (part + 1) // parts)


@kernel
def dense_lines(x: Array, out: Array, work: Array, matrix: Array, after: int, flip: bool) -> None:
    """Multiply each block of x, of `after` columns, by the matrix or its transpose, with BLAS."""
    m, n = (matrix.shape[1], matrix.shape[0]) if flip else matrix.shape
    count = x.size // (n * after)
    if after == 1 and flip:
        np.dot(x.reshape(count, n), matrix, out.reshape(count, m))
    elif after == 1:
        np.dot(x.reshape(count, n), matrix.T, out.reshape(count, m))
    else:
        blocks = x.reshape(count, n, after)
        results = out.reshape(count, m, after)
        for k in range(count):
            if flip:
                np.dot(matrix.T, blocks[k], results[k])
            else:
                np.dot(matrix, blocks[k], results[k])


@entry
def sparse_forward(
    x: Array, out: Array, work: Array, values: Array, rows: Array, starts: Array
) -> None:
    """out = A x for A in compressed columns; columns with x[j] = 0 go unread."""
    for i in range(out.size):
        out[i] = 0
    for j in range(x.size):
        weight = x[j]
        if weight != 0:
            for k in range(starts[j], starts[j + 1]):
                out[rows[k]] += values[k] * weight


@entry
def sparse_adjoint(
    y: Array, out: Array, work: Array, values: Array, rows: Array, starts: Array
) -> None:
    """out = Aᴴ y for A in compressed columns."""
    for j in range(out.size):
        total = out.dtype.type(0)
        for k in range(starts[j], starts[j + 1]):
            total += values[k].conjugate() * y[rows[k]]
        out[j] = total


@entry
def sparse_lines(
    x: Array, out: Array, work: Array, values: Array, rows: Array, starts: Array, after: int
) -> None:
    """`sparse_forward` on `after` columns at once; rows of zeros in x go unused."""
    for i in range(out.size):
        out[i] = 0
    for j in range(starts.size - 1):
        line = x[j * after :]
        used = False
        for c in range(after):
            used |= line[c] != 0
        if used:
            for k in range(starts[j], starts[j + 1]):
                at = np.uint64(rows[k]) * np.uint64(after)
                value = values[k]
                for c in range(after):
                    out[at + np.uint64(c)] += value * line[c]


@entry
def sparse_lines_adjoint(
    y: Array, out: Array, work: Array, values: Array, rows: Array, starts: Array, after: int
) -> None:
    """`sparse_adjoint` on `after` columns at once."""
    for j in range(starts.size - 1):
        line = out[j * after :]
        for c in range(after):
            line[c] = 0
        for k in range(starts[j], starts[j + 1]):
            at = np.uint64(rows[k]) * np.uint64(after)
            value = values[k].conjugate()
            for c in range(after):
                line[c] += value * y[at + np.uint64(c)]
