"""L D Lᵀ of a sparse symmetric matrix, a row at a time and without pivoting.

Liu, "The role of elimination trees in sparse factorization" (1990). Row k of L has an entry in each
column on the way up the tree from an entry of the matrix's row k.
"""

import math

import numpy as np
from numpy import uint64

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._deadline import must_stop
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array, Indices, Vector

# A pivot keeps at least this share of the numbers that cancel in it.
_LEAST_PIVOT = 20 * EPSILON

# So many multiplications take under a tenth of a second.
_PIECE = 5e7


@struct
class Factor(Struct):
    """Each pivot must have the sign of the matrix's own diagonal entry."""

    row_starts: Indices  # of the entries below the matrix's diagonal,
    columns: Indices  # and their columns
    parents: Indices  # in the tree; a root's is itself
    counts: Indices  # of the entries of each column of L so far,
    starts: Indices
    rows: Indices  # and their rows
    values: Vector
    inverse_pivots: Vector
    marks: Indices  # the last row that has reached each column
    reached: Indices
    work: Vector

    def __init__(self, row_sizes: Array, columns: Array) -> None:
        """Find the `counts`. L takes its memory only when it is first factorised."""
        size = row_sizes.size
        self.row_starts = np.append(0, np.cumsum(row_sizes)).astype(uint64)
        self.columns = columns.astype(uint64)
        self.parents = np.arange(size, dtype=uint64)
        self.counts, self.marks, self.reached = np.zeros((3, size), uint64)
        self.inverse_pivots, self.work = np.zeros((2, size))
        self._count()
        self.starts = np.cumsum(self.counts) - self.counts
        self.values = np.empty(0)

    @compiled
    def _count(self) -> None:
        for k in range(uint64(self.parents.size)):
            self.marks[k] = k
            for place in range(self.row_starts[k], self.row_starts[k + uint64(1)]):
                j = self.columns[place]
                while self.marks[j] != k:
                    if self.parents[j] == j:
                        self.parents[j] = k
                    self.marks[j] = k
                    self.counts[j] += uint64(1)
                    j = self.parents[j]

    def factorise(self, entries: Vector, diagonal: Vector) -> bool:
        """Return whether there was time for it."""
        if not self.values.size:
            self.values = np.empty(int(self.counts.sum()))
            self.rows = np.empty(self.values.size, uint64)
        done = 0
        while (done := self._factorise(entries, diagonal, done)) < diagonal.size:
            if must_stop():
                return False
        return True

    @compiled
    def _reach(self, k: int) -> int:
        """Put row k's columns at the end of `reached`, children first; return where they begin."""
        reached = self.reached
        row = uint64(k)
        top = reached.size
        self.marks[row] = row
        for place in range(self.row_starts[row], self.row_starts[k + 1]):
            j = self.columns[place]
            length = 0
            while self.marks[j] != row:
                self.marks[j] = row
                reached[uint64(length)] = j
                length += 1
                j = self.parents[j]
            for step in range(length - 1, -1, -1):
                top -= 1
                reached[uint64(top)] = reached[uint64(step)]
        return top

    @compiled
    def _factorise(self, entries: Vector, diagonal: Vector, first: int) -> int:
        """Take a short piece of the rows from `first` on, and return the next."""
        multiplications = 0.0
        work = self.work
        rows = self.rows
        values = self.values
        for k in range(first, diagonal.size):
            if multiplications > _PIECE:
                return k
            for place in range(self.row_starts[k], self.row_starts[k + 1]):
                work[self.columns[place]] = entries[place]
            self.counts[k] = 0
            pivot = diagonal[k]
            size = abs(pivot)
            for step in range(self._reach(k), diagonal.size):
                j = self.reached[uint64(step)]
                solved = work[j]
                work[j] = 0.0
                end = self.starts[j] + self.counts[j]
                for place in range(self.starts[j], end):
                    work[rows[place]] -= values[place] * solved
                multiple = solved * self.inverse_pivots[j]
                pivot -= multiple * solved
                size += abs(multiple * solved)
                rows[end] = k
                values[end] = multiple
                self.counts[j] += uint64(1)
                multiplications += float(self.counts[j])
            sign = math.copysign(1.0, diagonal[k])
            self.inverse_pivots[k] = sign / larger(sign * pivot, _LEAST_PIVOT * size)
        return diagonal.size

    @compiled
    def substitute(self, vector: Vector) -> None:
        """Replace a right-hand side by the solution."""
        rows = self.rows
        values = self.values
        for j in range(vector.size):
            solved = vector[j]
            for place in range(self.starts[j], self.starts[j] + self.counts[j]):
                vector[rows[place]] -= values[place] * solved
        for j in range(vector.size - 1, -1, -1):
            solved = vector[j] * self.inverse_pivots[j]
            for place in range(self.starts[j], self.starts[j] + self.counts[j]):
                solved -= values[place] * vector[rows[place]]
            vector[j] = solved
