"""Products with the chosen columns alone. See `columns` for `entries` and `span`.

A dense matrix has them copied to the rows of a `store`, conjugated, and perhaps in single
precision. A column stands for `width` real entries of x.
"""

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry, inner, kernel
from lbfw._compiled.system import smaller
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import gather, spread
from lbfw._types import Address, Array

#: The places in `span`: the entries that were chosen before, those now, and their groups.
BEFORE, ENTRIES, GROUPS = range(3)

# Rows taken together when columns are copied out, so that each write fills a cache line.
_TILE = 16


@entry
def copy_columns(
    unused: Array,
    unwritten: Array,
    store: Array,
    stored: Array,
    by_columns: bool,
    gain: float,
    entries: Array,
    span: Array,
    width: int,
    part: int,
    parts: int,
) -> None:
    """Store one of `parts` shares of the rows of gain A, in the columns that are newly chosen."""
    m, first, last = store.shape[1], span[BEFORE] // width, span[ENTRIES] // width
    start, stop = m * part // parts, m * (part + 1) // parts
    if by_columns:
        for k in range(first, last):
            source, target = stored[entries[k * width] // width][start:stop], store[k][start:]
            for i in range(source.size):
                target[i] = gain * source[i]
        return
    for top in range(start, stop, _TILE):
        tile = stored[top : smaller(top + _TILE, stop)]
        for k in range(first, last):
            j = np.uint64(entries[k * width]) // np.uint64(width)
            target = store[k][top:]
            for i in range(len(tile)):
                target[i] = gain * tile[i, j].conjugate()


@inner
def _cast(out: Array, values: Array) -> None:
    for i in range(out.size):
        out[i] = values[i]


@entry
def dense_forward(
    x: Array, out: Array, work: Array, store: Array, span: Array, width: int, part: int, parts: int
) -> None:
    """One of `parts` shares of the product, in the store's precision."""
    narrow_out, narrow_x = work[: out.size], work[out.size : out.size + span[ENTRIES] // width]
    start, stop = out.size * part // parts, out.size * (part + 1) // parts
    _cast(narrow_x, x)
    combine_rows(store, narrow_x, narrow_out, start, stop)
    _cast(out[start:stop], narrow_out[start:])


@entry
def dense_adjoint(
    y: Array, out: Array, work: Array, store: Array, span: Array, width: int, part: int, parts: int
) -> None:
    narrow_y, narrow_out, count = work[: y.size], work[y.size :], span[ENTRIES] // width
    start, stop = count * part // parts, count * (part + 1) // parts
    _cast(narrow_y, y)
    dot_rows(store, narrow_y, narrow_out, start, stop)
    _cast(out[start:stop], narrow_out[start:])


@entry
def by_size(
    x: Array, out: Array, work: Array, few: Address, many: Address, span: Array, most: int
) -> None:
    """Run one frame while at `most` so many entries are chosen, and then the other."""
    call(few if span[ENTRIES] <= most else many, x, out)


@kernel
def lines_forward(x: Array, out: Array, work: Array, store: Array, span: Array, width: int) -> None:
    """`dense_forward` on several columns of x at once, with BLAS."""
    count, m = span[ENTRIES] // width, store.shape[1]
    lines = out.size // m
    narrow_out, narrow_x = work[: out.size], work[out.size : out.size + count * lines]
    for k in range(narrow_x.size):
        narrow_x[k] = x[k].conjugate()
    np.dot(store[:count].T, narrow_x.reshape(count, lines), narrow_out.reshape(m, lines))
    for i in range(out.size):
        out[i] = narrow_out[i].conjugate() if count else 0


@kernel
def lines_adjoint(y: Array, out: Array, work: Array, store: Array, span: Array, width: int) -> None:
    count, m = span[ENTRIES] // width, store.shape[1]
    lines = y.size // m
    narrow_y, narrow_out = work[: y.size], work[y.size : y.size + count * lines]
    _cast(narrow_y, y)
    np.dot(store[:count], narrow_y.reshape(m, lines), narrow_out.reshape(count, lines))
    _cast(out[: narrow_out.size], narrow_out)


@entry
def sparse_forward(
    x: Array,
    out: Array,
    work: Array,
    matrix: tuple[Array, ...],
    entries: Array,
    span: Array,
    gain: float,
) -> None:
    values, rows, starts = matrix
    for i in range(out.size):
        out[i] = 0
    for k in range(span[ENTRIES]):
        j, weight = entries[k], gain * x[k]
        for at in range(starts[j], starts[j + (weight != 0)]):
            out[rows[at]] += values[at] * weight


@entry
def sparse_adjoint(
    y: Array,
    out: Array,
    work: Array,
    matrix: tuple[Array, ...],
    entries: Array,
    span: Array,
    gain: float,
) -> None:
    values, rows, starts = matrix
    for k in range(span[ENTRIES]):
        j, total = entries[k], 0.0
        for at in range(starts[j], starts[j + 1]):
            total += values[at] * y[rows[at]]
        out[k] = gain * total


@entry
def whole_forward(
    x: Array, out: Array, work: Array, a: Address, entries: Array, span: Array
) -> None:
    """For any operator. `work` is zero on all other entries."""
    spread(work, x, entries[: span[ENTRIES]])
    call(a, work, out)


@entry
def whole_adjoint(
    y: Array, out: Array, work: Array, a_h: Address, entries: Array, span: Array
) -> None:
    """For any operator. It leaves all of Aᴴy in `work`."""
    call(a_h, y, work)
    gather(out, work, entries[: span[ENTRIES]])
