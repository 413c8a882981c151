"""Cheap stand-ins for a real dense matrix: an 8-bit copy, and a store of chosen columns.

Products with a dense matrix are bound by memory traffic. Choosing columns needs two digits of
Aᵀy, and everything else needs only the chosen columns. `stored` is C-contiguous, and holds A,
or Aᵀ if `by_columns`.
"""

import numpy as np

from lbfw._compiled.jit import entry
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import assign, larger
from lbfw._types import Array

# Rows taken together when columns are copied out, so that each write fills a cache line.
_TILE = 16


@entry
def quantize(
    unused: Array, summary: Array, coarse: Array, stored: Array, part: int, parts: int
) -> None:
    """Round one of `parts` shares of the rows to 8 bits, and sum their magnitudes on the way.

    `summary` gets each row's step, each row's sum, and this part's sums down the columns.
    """
    wide_vectors()
    rows, columns = stored.shape
    down = summary[2 * rows + part * columns :]
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        peak = across = 0.0
        for j in range(columns):
            size = abs(np.float64(stored[i, j]))
            peak = larger(peak, size)
            across += size
            down[j] += size
        summary[i], summary[rows + i] = peak / 127, across
        inverse = 127 / peak if peak > 1e-300 else 0.0
        for j in range(columns):
            coarse[i, j] = np.int32(np.rint(stored[i, j] * inverse))


@entry
def coarse_adjoint(
    y: Array, out: Array, work: Array, coarse: Array, steps: Array, by_columns: bool
) -> None:
    """out ≈ Aᵀy, where row i of the stored matrix is about steps[i] coarse[i]."""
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


@entry
def copy_columns(
    unused: Array,
    unwritten: Array,
    store: Array,
    stored: Array,
    by_columns: bool,
    gain: float,
    index: Array,
    span: Array,
) -> None:
    """store[k] = gain A[:, index[k]] for span[0] ≤ k < span[1]."""
    m = store.shape[1]
    if by_columns:
        for k in range(span[0], span[1]):
            assign(store[k], gain, stored[index[k]])
        return
    for top in range(0, m, _TILE):
        tile = stored[top : top + _TILE]
        for k in range(span[0], span[1]):
            j, target = index[k], store[k][top:]
            for i in range(len(tile)):
                target[i] = gain * tile[i, j]


@entry
def store_forward(x: Array, out: Array, work: Array, store: Array, span: Array) -> None:
    """out = Σₖ x[k] store[k], in the store's precision."""
    narrow_out, narrow_x = work[: out.size], work[out.size : out.size + span[1]]
    assign(narrow_x, 1.0, x)
    combine_rows(store, narrow_x, narrow_out, 0, out.size)
    assign(out, 1.0, narrow_out)


@entry
def store_adjoint(y: Array, out: Array, work: Array, store: Array, span: Array) -> None:
    """out[k] = ⟨store[k], y⟩, in the store's precision."""
    narrow_y, narrow_out = work[: y.size], work[y.size :]
    assign(narrow_y, 1.0, y)
    dot_rows(store, narrow_y, narrow_out, 0, span[1])
    assign(out[: span[1]], 1.0, narrow_out)
