"""A preconditioner: the Cholesky factor of Cᵀ diag(h) C + D, on entries that come and go.

h and the diagonal D stay as they were when an entry came, so the factor grows stale.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import dot
from lbfw._methods.active_set.triangle import Triangle
from lbfw._methods.newton.columns import Columns
from lbfw._types import Indices, SingleVector, Vector

# This share is added to the diagonal, so that single precision leaves the matrix positive.
_DAMPING = 1e-5


@struct
class Factor(Triangle):
    columns: Columns
    weights: SingleVector  # h
    image: SingleVector
    entries: Indices  # in the order of R
    is_member: Vector  # for each entry of the design, as is the next
    spread: Vector
    work: Vector

    def __init__(self, columns: Columns, capacity: int) -> None:
        super().__init__(capacity | 1, vectors=0)  # rows a power of two apart would share the cache
        self.columns = columns
        self.weights, self.image = np.empty((2, columns.height), np.float32)
        self.is_member, self.spread = np.zeros((2, columns.costs.size))
        self.entries = np.empty(capacity, np.uint64)
        self.work = np.empty(capacity + 1)

    @compiled
    def solve_cost(self, size: int) -> float:
        """Return the nanoseconds of a solve with so many entries, and about those of a change."""
        return size * size * _costs.TRIANGLE_ENTRY

    @compiled
    def forget(self) -> None:
        for i in range(self.k):
            self.is_member[self.entries[i]] = 0
        self.k = 0

    @compiled
    def _append(self, j: int, diagonal: float) -> None:
        wide_vectors()
        k = self.k
        h = self.work
        image = self.image
        self.entries[k] = j
        self.is_member[j] = h[0] = 1
        for i in range(image.size):
            image[i] = 0
        self.columns.add(image, self.entries[k : k + 1], h)
        for i in range(image.size):
            image[i] *= self.weights[i]
        self.columns.correlate(h, self.entries[: k + 1], image)
        self.forward_substitute(h)
        square = h[k] + diagonal
        h[k] = math.sqrt(larger(square - dot(h[:k], h), 0.0) + _DAMPING * square)
        for i in range(k + 1):
            self.r[i, k] = h[i]
        self.k = k + 1

    @compiled
    def follow(self, entries: Indices, wanted: Vector, D: Vector, weights: SingleVector) -> int:
        """Come to hold the wanted ones of these entries, as far as there is room; count changes."""
        changes = 0
        for k in range(entries.size):
            self.spread[entries[k]] = wanted[k]
        for i in range(self.k - 1, -1, -1):
            if self.spread[self.entries[i]] == 0:
                self.is_member[self.entries[i]] = 0
                self.delete(i)
                for later in range(i, self.k):
                    self.entries[later] = self.entries[later + 1]
                changes += 1
        for i in range(weights.size if self.k == 0 else 0):
            self.weights[i] = weights[i]
        for k in range(entries.size):
            j = entries[k]
            self.spread[j] = 0
            if wanted[k] > self.is_member[j] and self.k < self.entries.size:
                self._append(j, D[k])
                changes += 1
        return changes

    @compiled
    def solve(self, z: Vector, entries: Indices, r: Vector) -> None:
        """Overwrite z at the members, which must all be among these entries."""
        for k in range(entries.size):
            self.spread[entries[k]] = r[k]
        for i in range(self.k):
            self.work[i] = self.spread[self.entries[i]]
        self.forward_substitute(self.work)
        self.back_substitute(self.work)
        for i in range(self.k):
            self.spread[self.entries[i]] = self.work[i]
        for k in range(entries.size):
            j = entries[k]
            z[k] = self.spread[j] if self.is_member[j] else z[k]
            self.spread[j] = 0
