"""A regulariser that holds most groups of entries at zero: all that a working set needs of one.

It says which groups *violate* the conditions for staying at zero, and gives its *restriction* to
the others. A complex entry is a group of two. A group of weight zero is *free*.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.base import Regulariser
from lbfw._types import Array, Indices, Matrix, Vector

NO_INDICES = np.empty(0, np.uint64)

_NO_PARAMETERS = np.empty((0, 0))


@inner
def span(groups: Any, g: Any) -> tuple[Any, Any]:
    """Return the first place of group g, and the first after it."""
    if groups.length:
        first = np.uint64(g * groups.length)
        return first, first + np.uint64(groups.length)
    return groups.starts[g], groups.starts[g + 1]


@inner
def member(groups: Any, place: Any) -> Any:
    """Return the entry that has this place in the order of the groups."""
    return place if groups.length or not groups.members.size else groups.members[place]


@inner
def group_length(groups: Any, g: Any, v: Any) -> float:
    """Return the norm of group g of v, leaving out what points below the bound."""
    first, last = span(groups, g)
    square = 0.0
    for place in range(first, last):
        part = larger(v[member(groups, place)], groups.lower)
        square += part * part
    return math.sqrt(square)


@struct
class Restrictable(Regulariser):
    """`count` groups of `size` entries in all. In a restriction, the working set changes both."""

    count: int
    weights: Vector  # about what a group of length 1 costs
    parameters: Matrix  # any others, with a column for each entry
    length: int  # of every group, if they are short runs of one length; or zero
    starts: Indices  # otherwise, group g has the places from starts[g] to starts[g + 1]
    members: Indices  # and these entries are at those places; empty if they are in order
    last_norms: Vector  # work space

    def __init__(
        self,
        weights: Vector,
        lower: float,
        length: int,
        starts: Indices = NO_INDICES,
        members: Indices = NO_INDICES,
    ) -> None:
        super().__init__(weights.size * length if length else int(starts[-1]), lower)
        self.count = weights.size
        self.weights = weights
        self.parameters = _NO_PARAMETERS
        self.length = length
        self.starts = starts
        self.members = members
        self.last_norms = np.empty(weights.size)
        if self.size < weights.size:  # a restriction, which may grow to have so many entries
            self.work = np.empty(weights.size)
            self.spare = np.empty(weights.size)

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        """Fill in the norm of each group of v, leaving out what points below the bound."""
        for g in range(self.count):
            norms[g] = group_length(self, g, v)

    @compiled
    def violations(self, out: Vector, v: Vector, lam: float, level: float) -> None:
        """Fill in each group's weight times the λ under which v = Aᴴy pulls it from zero.

        For a free group it is any size of v there. Up to `level` times the weight it may be too
        small. That is above zero, and `lam` is the λ that y is for.
        """
        raise NotImplementedError

    def restriction(self, entries: Indices) -> "Restrictable":
        """Return the function on the first of these entries, so far none, with the others zero.

        The working set fills in the entries, and copies their `weights` and `parameters`.
        """
        raise NotImplementedError

    @property
    def own_units(self) -> Array | None:
        """A unit for each group in which its prox is much quicker, if there are such."""
        return None

    def in_column_units(self, units: Array) -> "Restrictable":
        """Return the function of x / units, given a unit for each group."""
        raise NotImplementedError

    @compiled
    def largest_ratio(self, norms: Vector, level: float) -> float:
        """Return `relaxed_dual_norm` from the `violations`."""
        wide_vectors()
        counts_free = 1.0 if level > 0 else 0.0
        largest = 0.0
        for g in range(self.count):
            weight = self.weights[g]
            ratio = norms[g] / weight if weight > 0 else counts_free * (level + norms[g])
            largest = larger(largest, ratio)
        return largest

    def norms(self, v: Vector) -> Array:
        """Return what `measure` finds."""
        norms = np.empty(self.count)
        self.measure(norms, v)
        return norms

    def has_runs_of(self, width: int) -> bool:
        """Whether each group is made of whole runs of so many entries, such as a row's channels."""
        if self.length:
            return self.length % width == 0
        is_even = not (self.starts % width).any()
        return is_even and not np.diff(self.members.reshape(-1, width) // width).any()

    @cached_property
    def free(self) -> Array:
        """The groups of weight zero."""
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def least_weight(self) -> float:
        return self.weights.item(self.weights.argmin()) if self.weights.size else math.inf

    @cached_property
    def has_equal_weights(self) -> bool:
        return not np.count_nonzero(self.weights != self.least_weight)

    @cached_property
    def has_free(self) -> bool:  # type: ignore[override]
        return self.least_weight == 0

    @cached_property
    def sizes(self) -> Array:
        """The number of entries in each group."""
        if self.length:
            return np.full(self.count, self.length)
        return np.diff(self.starts).astype(np.intp)

    @cached_property
    def _firsts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def entries(self, groups: Array) -> Array:
        """Return the entries of these groups, group by group."""
        sizes = self.sizes[groups]
        offsets = self._firsts[groups] - (np.cumsum(sizes) - sizes)
        places = offsets.repeat(sizes) + np.arange(sizes.sum())
        return self.members[places].astype(np.intp) if self.members.size else places

    def spread_out(self, values: Array) -> Array:
        """Return each group's value at its entries."""
        if not self.members.size:
            return values.repeat(self.length or self.sizes).astype(float, copy=False)
        spread = np.empty(self.size)
        spread[self.entries(np.arange(self.count))] = values.repeat(self.sizes)
        return spread

    def combined(self, values: Array, operation: np.ufunc) -> Array:
        """Reduce the values in each group to one."""
        if self.length:  # many times faster than `reduceat`
            return reduce(operation, [values[k :: self.length] for k in range(self.length)])
        ordered = values[self.members] if self.members.size else values
        return operation.reduceat(ordered, self._firsts)

    def sums(self, values: Array) -> Array:
        return self.combined(values, np.add)

    @cached_property
    def free_entries(self) -> Array:
        return self.entries(self.free) if self.has_free else np.empty(0, np.intp)

    def on_free(self, v: Array) -> Array:
        part = np.zeros(self.size)
        part[self.free_entries] = v[self.free_entries]
        return part

    def dual_residual(self, v: Vector) -> Array:
        return self.project(self.on_free(v))
