"""A thin QR factorisation that gains and loses one column at a time.

Daniel, Gragg, Kaufman and Stewart, "Reorthogonalization and stable algorithms for updating the
Gram-Schmidt QR factorization", Math. Comp. 30 (1976). The k columns of Q are the rows of `q`.
"""

import math

from lbfw._compiled.jit import inner
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import add, clear, dot
from lbfw._types import Array

# If less than this share of a vector's squared length survives a pass, rounding has left the
# remainder visibly unorthogonal, and it gets a second.
_SURVIVING = 0.01


@inner
def orthogonalize(q: Array, k: int, a: Array, h: Array, spare_k: Array, spare_m: Array) -> float:
    """Split a into Q h and a remainder, which replaces it; return the remainder's length."""
    clear(h[:k])
    square = dot(a, a)
    for _ in range(2):
        dot_rows(q, a, spare_k, 0, k)
        add(h[:k], 1.0, spare_k)
        if k == a.size:
            clear(a)
            return 0.0
        combine_rows(q, spare_k[:k], spare_m, 0, a.size)
        before, square = square, add(a, -1.0, spare_m)
        if square > _SURVIVING * before:
            break
    return math.sqrt(square)


@inner
def back_substitute(r: Array, k: int, x: Array) -> None:
    """x = R⁻¹ x"""
    for i in range(k - 1, -1, -1):
        x[i] = (x[i] - dot(r[i][i + 1 : k], x[i + 1 : k])) / r[i, i]


@inner
def _rotate(upper: Array, lower: Array, cosine: float, sine: float) -> None:
    wide_vectors()
    for i in range(upper.size):
        a, b = upper[i], lower[i]
        upper[i], lower[i] = cosine * a + sine * b, cosine * b - sine * a


@inner
def delete(q: Array, r: Array, k: int, column: int, coordinates: Array) -> None:
    """Remove a column, leaving in q[k − 1] the direction that the span has lost.

    Each row of `coordinates` describes a vector in the basis Q, and turns with it.
    """
    for i in range(k):
        row = r[i][max(column, i - 1) : k]
        for j in range(row.size - 1):
            row[j] = row[j + 1]
    for i in range(column, k - 1):
        radius = math.hypot(r[i, i], r[i + 1, i])
        cosine, sine = r[i, i] / radius, r[i + 1, i] / radius
        _rotate(r[i][i : k - 1], r[i + 1][i : k - 1], cosine, sine)
        _rotate(q[i], q[i + 1], cosine, sine)
        for each in range(len(coordinates)):
            a, b = coordinates[each, i], coordinates[each, i + 1]
            coordinates[each, i] = cosine * a + sine * b
            coordinates[each, i + 1] = cosine * b - sine * a
