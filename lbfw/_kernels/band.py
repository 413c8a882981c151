"""Gaussian elimination with partial pivoting on a narrow band.

LAPACK's calls BLAS for each column, which at a width of 2 takes four times as long.

With w diagonals on either side, entry (i, j) is ``band[i, w + j − i]``. A row has 3 w + 1 places,
since pivoting fills w more. The last 2 w rows, and as many entries of a vector, are zeros.
"""

from numpy import uint64

from lbfw._compiled.routines import compiled
from lbfw._types import Indices, Matrix, Vector


@compiled
def enter_pairs(
    band: Matrix, rows: Indices, columns: Indices, values: Vector, weights: Vector
) -> None:
    """Write entries and their mirror images. Each is multiplied by the weight of its own row."""
    width = uint64(band.shape[1] // 3)
    for k in range(values.size):
        i = rows[k]
        j = columns[k]
        band[i, width + j - i] = weights[i] * values[k]
        band[j, width + i - j] = weights[j] * values[k]


@compiled
def factorise(band: Matrix, pivots: Indices) -> bool:
    """Replace the band by its factors; return whether it is regular."""
    width = band.shape[1] // 3
    for k in range(pivots.size):
        best = 0
        for down in range(1, width + 1):
            if abs(band[k + down, width - down]) > abs(band[k + best, width - best]):
                best = down
        pivots[k] = k + best
        row = band[k, width:]
        other = band[k + best, width - best :]
        for j in range(uint64(row.size if best else 0)):
            row[j], other[j] = other[j], row[j]
        if row[0] == 0:
            return False
        row[0] = 1 / row[0]
        for down in range(1, width + 1):
            other = band[k + down, width - down :]
            multiple = other[0] * row[0]
            other[0] = multiple
            for j in range(uint64(1), uint64(row.size if multiple else 0)):
                other[j] -= multiple * row[j]
    return True


@compiled
def substitute(band: Matrix, pivots: Indices, vector: Vector) -> None:
    """Replace a right-hand side by the solution."""
    width = band.shape[1] // 3
    for k in range(pivots.size):
        value = vector[pivots[k]]
        vector[pivots[k]] = vector[k]
        vector[k] = value
        for down in range(1, width + 1):
            vector[uint64(k + down)] -= band[uint64(k + down), uint64(width - down)] * value
    for k in range(pivots.size - 1, -1, -1):
        value = vector[k]
        for j in range(2 * width, 0, -1):
            value -= band[uint64(k), uint64(width + j)] * vector[uint64(k + j)]
        vector[k] = value * band[k, width]
