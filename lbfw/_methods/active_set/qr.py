"""A thin QR factorisation that gains and loses one column at a time.

Daniel, Gragg, Kaufman and Stewart, "Reorthogonalization and stable algorithms for updating the
Gram-Schmidt QR factorization", Math. Comp. 30 (1976).
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import clear, dot, update
from lbfw._types import Matrix, Vector

# If less than this share of a vector's squared length survives a pass, rounding has left the
# remainder visibly unorthogonal, and it gets a second.
_SURVIVING_SHARE = 0.01


@compiled
def _rotate(upper: Vector, lower: Vector, cosine: float, sine: float) -> None:
    wide_vectors()
    for i in range(upper.size):
        a = upper[i]
        b = lower[i]
        upper[i] = cosine * a + sine * b
        lower[i] = cosine * b - sine * a


@struct
class Qr(Struct):
    """The k columns of Q are the first rows of `q`."""

    k: int
    q: Matrix
    r: Matrix
    coordinates: Matrix  # each row describes a vector in the basis Q, and turns with it
    spare_k: Vector
    spare_m: Vector

    def __init__(self, m: int, capacity: int, vectors: int) -> None:
        self.q = np.empty((capacity, m))
        self.r = np.empty((capacity, capacity))
        self.coordinates = np.zeros((vectors, capacity + 1))
        self.spare_k = np.empty(capacity)
        self.spare_m = np.empty(m)

    @compiled
    def expand(self, out: Vector, h: Vector) -> None:
        """out = Q h"""
        combine_rows(self.q, h[: self.k], out, 0, out.size)

    @compiled
    def orthogonalize(self, a: Vector, h: Vector) -> float:
        """Split a into Q h and a remainder, which replaces it; return the remainder's length."""
        h = h[: self.k]
        clear(h)
        square = dot(a, a)
        for _ in range(2):
            dot_rows(self.q, a, self.spare_k, 0, self.k)
            update(h, 1.0, 1.0, self.spare_k)
            if self.k == a.size:
                clear(a)
                return 0.0
            self.expand(self.spare_m, self.spare_k)
            before = square
            square = update(a, 1.0, -1.0, self.spare_m)
            if square > _SURVIVING_SHARE * before:
                break
        return math.sqrt(square)

    @compiled
    def back_substitute(self, x: Vector) -> None:
        """x = R⁻¹ x"""
        wide_vectors()
        for i in range(self.k - 1, -1, -1):
            total = 0.0
            for j in range(np.uint64(i + 1), np.uint64(self.k)):
                total += self.r[i, j] * x[j]
            x[i] = (x[i] - total) / self.r[i, i]

    @compiled
    def delete(self, column: int) -> None:
        """Remove a column, leaving in q[k] the direction that the span has lost."""
        r = self.r
        self.k -= 1
        k = self.k
        for i in range(k + 1):
            for j in range(np.uint64(larger(column, i - 1)), np.uint64(k)):
                r[i, j] = r[i, j + np.uint64(1)]
        for i in range(column, k):
            radius = math.hypot(r[i, i], r[i + 1, i])
            cosine = r[i, i] / radius
            sine = r[i + 1, i] / radius
            _rotate(r[i, i:k], r[i + 1, i:k], cosine, sine)
            _rotate(self.q[i], self.q[i + 1], cosine, sine)
            for each in range(len(self.coordinates)):
                a = self.coordinates[each, i]
                b = self.coordinates[each, i + 1]
                self.coordinates[each, i] = cosine * a + sine * b
                self.coordinates[each, i + 1] = cosine * b - sine * a
