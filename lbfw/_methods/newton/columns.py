"""Copies of some columns of a design, in single precision.

They serve only for changes of x and of y, so their rounding is a share of those changes.
"""

from collections.abc import Callable

import numpy as np

from lbfw import _costs
from lbfw._compiled.jit import loop
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import smaller, wide_vectors
from lbfw._linear.design import DenseDesign, Design, SparseDesign
from lbfw._types import Array, Indices, ShortIndices, SingleMatrix, SingleVector, Vector

# Dense columns are fetched about this many numbers at a time.
_FETCHED = 1 << 17


@struct
class Columns(Struct):
    """Columns go by their entries in the whole design, and must first be held."""

    height: int
    costs: Vector  # the nanoseconds of a product with each

    def hold(self, entries: Array) -> None:
        """Make sure of these columns. Others may go."""
        raise NotImplementedError

    def in_quick_order(self, entries: Array) -> Array:
        """Return the entries in the order in which their products are quickest."""
        return entries

    @compiled
    def add(self, image: SingleVector, entries: Indices, factors: Vector) -> None:
        """Add a multiple of each column. A factor of zero costs next to nothing."""
        raise NotImplementedError

    @compiled
    def correlate(self, out: Vector, entries: Indices, u: SingleVector) -> None:
        """Fill in the inner product of u with each column."""
        raise NotImplementedError

    @compiled
    def squares(self, out: Vector, entries: Indices, weights: SingleVector) -> None:
        """Fill in the weighted sum of the squares of each column."""
        raise NotImplementedError


@struct
class DenseColumns(Columns):
    """Its loops take four columns at a time, so that each read of the vector serves them all."""

    copies: SingleMatrix
    slots: Indices  # the row of those that each entry has

    def __init__(self, height: int, n: int, fetch: Callable[[Array], Array]) -> None:
        """`fetch` returns some of the n columns as rows."""
        self._fetch = fetch
        self.height = height
        self.costs = np.full(n, self.height * _costs.SINGLE_READ)
        self.copies = np.empty((0, height), np.float32)
        self.slots = np.zeros(n, np.uint64)
        self._is_held = np.zeros(n, bool)

    def hold(self, entries: Array) -> None:
        count = int(self._is_held.sum())
        new = np.sort(entries[~self._is_held[entries]])
        if count + new.size > len(self.copies):
            self.copies = np.empty((0, 0), np.float32)  # which frees the old ones first
            capacity = min(3 * entries.size // 2, self.slots.size)
            self.copies = np.empty((capacity, self.height), np.float32)
            self._is_held[:] = False
            count = 0
            new = np.sort(entries)
        self._is_held[new] = True
        self.slots[new] = np.arange(count, count + new.size)
        length = _FETCHED // self.height + 1
        for first in range(0, new.size, length):
            run = new[first : first + length]
            self.copies[count + first :][: run.size] = self._fetch(run)

    @compiled
    def add(self, image: SingleVector, entries: Indices, factors: Vector) -> None:
        wide_vectors()
        k0 = k1 = k2 = k3 = waiting = 0
        for k in range(entries.size):
            if factors[k] != 0:
                k0, k1, k2, k3 = k1, k2, k3, k
                waiting += 1
            if waiting == 4 or (waiting and k == entries.size - 1):
                a0, a1 = self.copies[self.slots[entries[k0]]], self.copies[self.slots[entries[k1]]]
                a2, a3 = self.copies[self.slots[entries[k2]]], self.copies[self.slots[entries[k3]]]
                f0 = np.float32(factors[k0] * (waiting > 3))
                f1 = np.float32(factors[k1] * (waiting > 2))
                f2 = np.float32(factors[k2] * (waiting > 1))
                f3 = np.float32(factors[k3])
                for i in range(image.size):
                    image[i] += f0 * a0[i] + f1 * a1[i] + f2 * a2[i] + f3 * a3[i]
                waiting = 0

    @compiled
    def correlate(self, out: Vector, entries: Indices, u: SingleVector) -> None:
        wide_vectors()
        last = entries.size - 1
        for k0 in range(0, entries.size, 4):
            k1, k2, k3 = smaller(k0 + 1, last), smaller(k0 + 2, last), smaller(k0 + 3, last)
            a0, a1 = self.copies[self.slots[entries[k0]]], self.copies[self.slots[entries[k1]]]
            a2, a3 = self.copies[self.slots[entries[k2]]], self.copies[self.slots[entries[k3]]]
            s0 = s1 = s2 = s3 = np.float32(0)
            for i in range(u.size):
                s0 += a0[i] * u[i]
                s1 += a1[i] * u[i]
                s2 += a2[i] * u[i]
                s3 += a3[i] * u[i]
            out[k0], out[k1], out[k2], out[k3] = s0, s1, s2, s3

    @compiled
    def squares(self, out: Vector, entries: Indices, weights: SingleVector) -> None:
        wide_vectors()
        for k in range(entries.size):
            column = self.copies[self.slots[entries[k]]]
            total = np.float32(0)
            for i in range(weights.size):
                total += weights[i] * column[i] * column[i]
            out[k] = total


@loop
def _copy_compressed(
    values: Array,
    rows: Array,
    ends: Array,
    centres: Array,
    factors: Array,
    matrix: tuple[Array, Array, Array],
    by_rows: bool,
) -> None:
    """Append each stored number, centred and scaled, at its column's end; skip factors of zero."""
    stored, indices, starts = matrix
    for line in range(starts.size - 1):
        if by_rows or factors[line] != 0:
            for k in range(starts[line], starts[line + 1]):
                j = np.int64(indices[k]) if by_rows else line
                if factors[j] != 0:
                    values[ends[j]] = (stored[k] - centres[j]) * factors[j]
                    rows[ends[j]] = line if by_rows else np.int64(indices[k])
                    ends[j] += np.uint64(1)


@compiled
def _total(u: SingleVector) -> float:
    wide_vectors()
    total = 0.0
    for i in range(u.size):
        total += u[i]
    return total


@struct
class SparseColumns(Columns):
    """Column j has `values` from ``starts[j]`` to ``ends[j]``, and ``shifts[j]`` in every row."""

    values: SingleVector
    rows: ShortIndices
    starts: Indices
    ends: Indices
    shifts: Vector

    def __init__(self, design: SparseDesign) -> None:
        self._design = design
        self.height, n = design.shape
        ones = np.ones(int(design.has_ones))
        self._counts = np.append(design.counts, 0 * ones).astype(np.uint64)
        self.costs = _costs.SPARSE_READ * self._counts + _costs.SPARSE_COLUMN
        # Only a full column can have a mean that drowns its digits, and that one is centred now.
        self._centres = design.means * (self._counts[: design.means.size] == self.height)
        self.shifts = np.append((self._centres - design.means) * design.factors, design.ones * ones)
        self.starts, self.ends = np.zeros((2, n), np.uint64)
        self._is_held = np.zeros(n, bool)

    def in_quick_order(self, entries: Array) -> Array:
        """By their lengths, so that the processor foresees where each loop ends."""
        return entries[np.argsort(self._counts[entries], kind="stable")]

    def hold(self, entries: Array) -> None:
        if self._is_held[entries].all():
            return
        design = self._design
        self._is_held[:] = False
        self._is_held[entries] = True
        counts = self._counts[entries]
        self.starts[entries] = self.ends[entries] = np.cumsum(counts) - counts
        self.values, self.rows = np.empty(0, np.float32), np.empty(0, np.uint32)  # to free them
        self.values = np.empty(counts.sum(), np.float32)
        self.rows = np.empty(counts.sum(), np.uint32)
        factors = design.factors * self._is_held[: design.factors.size]
        _copy_compressed(
            self.values, self.rows, self.ends, self._centres, factors, design.arrays, design.by_rows
        )

    @compiled
    def add(self, image: SingleVector, entries: Indices, factors: Vector) -> None:
        values = self.values
        rows = self.rows
        shift = 0.0
        for k in range(entries.size):
            if factors[k] != 0:
                j = entries[k]
                factor = np.float32(factors[k])
                shift += factors[k] * self.shifts[j]
                for at in range(self.starts[j], self.ends[j]):
                    image[rows[at]] += factor * values[at]
        for i in range(image.size):
            image[i] += np.float32(shift)

    @compiled
    def correlate(self, out: Vector, entries: Indices, u: SingleVector) -> None:
        values = self.values
        rows = self.rows
        of_all = _total(u)
        for k in range(entries.size):
            j = entries[k]
            total = np.float32(0)
            for at in range(self.starts[j], self.ends[j]):
                total += values[at] * u[rows[at]]
            out[k] = total + self.shifts[j] * of_all

    @compiled
    def squares(self, out: Vector, entries: Indices, weights: SingleVector) -> None:
        values = self.values
        rows = self.rows
        of_all = _total(weights)
        for k in range(entries.size):
            j = entries[k]
            shift = self.shifts[j]
            total = shift * shift * of_all
            for at in range(self.starts[j], self.ends[j]):
                total += weights[rows[at]] * values[at] * (values[at] + 2 * shift)
            out[k] = total


def columns_of(design: Design) -> Columns:
    if isinstance(design, SparseDesign):
        return SparseColumns(design)
    assert isinstance(design, DenseDesign)
    return DenseColumns(*design.shape, design.columns)
