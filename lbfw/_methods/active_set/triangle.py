"""The triangular factor R of a matrix B that gains and loses one column at a time: RᵀR = BᵀB.

Gill, Golub, Murray and Saunders, "Methods for modifying matrix factorizations" (1974).
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._types import Matrix, Vector


@compiled
def rotate(upper: Vector, lower: Vector, cosine: float, sine: float) -> None:
    wide_vectors()
    for i in range(upper.size):
        a = upper[i]
        b = lower[i]
        upper[i] = cosine * a + sine * b
        lower[i] = cosine * b - sine * a


@struct
class Triangle(Struct):
    """R is the first k rows and columns of `r`. With Q = B R⁻¹, B = Q R."""

    k: int
    r: Matrix
    coordinates: Matrix  # each row describes a vector in the basis Q, and turns with it

    def __init__(self, capacity: int, vectors: int) -> None:
        self.r = np.empty((capacity, capacity))
        self.coordinates = np.zeros((vectors, capacity + 1))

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
    def forward_substitute(self, x: Vector) -> None:
        """x = R⁻ᵀ x"""
        wide_vectors()
        for i in range(self.k):
            entry = x[i] / self.r[i, i]
            x[i] = entry
            for j in range(np.uint64(i + 1), np.uint64(self.k)):
                x[j] -= self.r[i, j] * entry

    @compiled
    def rotate_q(self, i: int, cosine: float, sine: float) -> None:
        """Turn columns i and i + 1 of Q, if it is stored."""

    @compiled
    def delete(self, column: int) -> None:
        """Remove a column of B. Column k of Q is then the direction that the span has lost."""
        r = self.r
        self.k -= 1
        k = self.k
        for i in range(k + 1):
            for j in range(np.uint64(larger(column, i - 1)), np.uint64(k)):
                r[i, j] = r[i, j + np.uint64(1)]
        for i in range(column, k):
            radius = math.sqrt(r[i, i] * r[i, i] + r[i + 1, i] * r[i + 1, i])
            cosine = r[i, i] / radius
            sine = r[i + 1, i] / radius
            rotate(r[i, i:k], r[i + 1, i:k], cosine, sine)
            self.rotate_q(i, cosine, sine)
            for each in range(len(self.coordinates)):
                a = self.coordinates[each, i]
                b = self.coordinates[each, i + 1]
                self.coordinates[each, i] = cosine * a + sine * b
                self.coordinates[each, i + 1] = cosine * b - sine * a
