"""Weighted sums of each column's distances from a pivot, and of their squares, in one pass.

A pivot that is one of the column's own values leaves nothing to cancel in its variance, and exact
zeros if it is constant. A row of weight zero may hold anything.
"""

import numpy as np

from lbfw._compiled.jit import loop
from lbfw._compiled.system import wide_vectors
from lbfw._types import Array

#: The rows of the sums. The first is that of the weights, of which a sparse column has only some.
WEIGHT, FIRST, SECOND = range(3)


@loop
def add_rows(sums: Array, rows: Array, weights: Array, pivots: Array) -> None:
    wide_vectors()
    firsts = sums[FIRST]
    seconds = sums[SECOND]
    for i in range(len(rows)):
        weight = weights[i]
        for j in range(pivots.size if weight > 0 else 0):
            distance = rows[i, j] - pivots[j]
            firsts[j] += weight * distance
            seconds[j] += weight * distance * distance


@loop
def add_columns(sums: Array, columns: Array, weights: Array, pivots: Array) -> None:
    wide_vectors()
    for j in range(len(columns)):
        first = second = 0.0
        for i in range(weights.size):
            distance = columns[j, i] - pivots[j]
            distance = distance if weights[i] > 0 else 0.0
            first += weights[i] * distance
            second += weights[i] * distance * distance
        sums[FIRST, j] = first
        sums[SECOND, j] = second


@loop
def add_compressed(
    sums: Array, matrix: tuple[Array, Array, Array], by_rows: bool, weights: Array, pivots: Array
) -> None:
    """Add the stored entries of a matrix in compressed rows or columns."""
    values, indices, starts = matrix
    for line in range(starts.size - 1):
        for k in range(starts[line], starts[line + 1]):
            i = line if by_rows else np.int64(indices[k])
            j = np.int64(indices[k]) if by_rows else line
            distance = values[k] - pivots[j]
            sums[WEIGHT, j] += weights[i]
            sums[FIRST, j] += weights[i] * distance
            sums[SECOND, j] += weights[i] * distance * distance
