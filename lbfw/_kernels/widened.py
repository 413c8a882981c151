"""Double-precision BLAS products with a single-precision matrix.

BLAS takes one precision for all three matrices. So each product widens the matrix as it is now,
a block of rows at a time, and no copy outlives the product.
"""

import numpy as np

from lbfw._compiled.jit import inner, kernel
from lbfw._kernels.matrix import dense_lines
from lbfw._types import Array


@inner
def _copy(source: Array, start: int, target: Array, to: int, count: int) -> None:
    for j in range(count):
        target[np.uint64(to + j)] = source[np.uint64(start + j)]


@kernel
def widened_lines(
    x: Array,
    out: Array,
    work: Array,
    entries: Array,
    shape: tuple[int, int],
    height: int,
    after: int,
    flip: bool,
) -> None:
    """`dense_lines` for a matrix with these flat entries, `height` rows at a time.

    `work` holds a block of rows, that block's share of the output, and the input; input and
    output are here those of the product without `flip`.
    """
    m, n = shape
    before = (out.size if flip else x.size) // (n * after)
    for top in range(0, m, height):
        rows = min(height, m - top)
        run = rows * after
        block = work[: rows * n].reshape(rows, n)
        share = work[rows * n : rows * n + before * run]
        _copy(entries, top * n, work, 0, rows * n)
        if flip:
            for k in range(before):
                _copy(x, (k * m + top) * after, share, k * run, run)
            term = work[work.size - out.size :] if top else out
            dense_lines(share, term, work, block, after, flip)
            if top:
                for j in range(out.size):
                    out[j] += term[j]
        else:
            dense_lines(x, share, work, block, after, flip)
            for k in range(before):
                _copy(share, k * run, out, (k * m + top) * after, run)
