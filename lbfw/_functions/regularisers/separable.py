"""A weighted sum of the norms of groups of entries, Σ w_g ‖x_g‖: what ℓ1 and groups share.

A complex entry is a group of two. A group of weight zero is *free*.
"""

import math
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import dot
from lbfw._types import Array, Indices, Vector

NO_INDICES = np.empty(0, np.uint64)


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


@struct
class Separable(Regulariser):
    """`count` groups of `size` entries in all. A working set changes both as it grows."""

    count: int
    weights: Vector
    length: int  # of every group, if they are short runs of one length; or zero
    starts: Indices  # otherwise, group g has the places from starts[g] to starts[g + 1]
    members: Indices  # and these entries are at those places; empty if they are in order
    last_norms: Vector  # work space

    #: What the caller's weights have beyond these, if any was too small or too large to work with.
    surplus = cast("Array | None", None)

    def __init__(
        self,
        weights: Vector,
        lower: float,
        length: int,
        starts: Indices = NO_INDICES,
        members: Indices = NO_INDICES,
    ) -> None:
        self.count = weights.size
        self.size = weights.size * length if length else int(starts[-1])
        self.weights = weights
        self.lower = lower
        self.length = length
        self.starts = starts
        self.members = members
        self.last_norms = np.empty(weights.size)

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        """Fill in the norm of each group of v, leaving out what points below the bound."""
        raise NotImplementedError

    @compiled
    def value(self, x: Vector) -> float:
        self.measure(self.last_norms, x)
        return dot(self.last_norms[: self.count], self.weights)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        self.measure(self.last_norms, v)
        return self.largest_ratio(self.last_norms, level)

    @compiled
    def largest_ratio(self, norms: Vector, level: float) -> float:
        """Return `relaxed_dual_norm` from the norms of the groups."""
        wide_vectors()
        counts_free = 1.0 if level > 0 else 0.0
        largest = 0.0
        for g in range(self.count):
            weight = self.weights[g]
            ratio = norms[g] / weight if weight > 0 else counts_free * (level + norms[g])
            largest = larger(largest, ratio)
        return largest

    def reweighted(self, weights: Vector) -> Self:
        return type(self)(weights, self.lower, self.length, self.starts, self.members)

    def in_column_units(self, units: Array) -> "Separable":
        """Return the function of x / units, given a unit for each group."""
        return self.reweighted(self.weights * units)

    def with_room(self, capacity: int) -> Self:
        """Return a function of this kind with no groups yet, and room for so many entries."""
        starts = NO_INDICES if self.length else np.zeros(capacity + 1, np.uint64)
        empty = type(self)(np.empty(capacity), self.lower, self.length, starts)
        empty.count = empty.size = 0
        return empty

    def norms(self, v: Vector) -> Array:
        """Return what `measure` finds."""
        norms = np.empty(self.count)
        self.measure(norms, v)
        return norms

    @cached_property
    def free(self) -> Array:
        """The groups of weight zero."""
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def least_weight(self) -> float:
        return float(self.weights.min(initial=math.inf))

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
        spread = np.empty(self.size)
        spread[self.entries(np.arange(self.count))] = values.repeat(self.sizes)
        return spread

    def sums(self, values: Array) -> Array:
        """Add up the values in each group."""
        if self.length:  # many times faster than `reduceat`
            parts = [values[k :: self.length] for k in range(self.length)]
            return sum(parts[1:], parts[0])
        ordered = values[self.members] if self.members.size else values
        return np.add.reduceat(ordered, self._firsts)

    @cached_property
    def free_entries(self) -> Array:
        return self.entries(self.free) if self.has_free else np.empty(0, np.intp)

    @property
    def is_entrywise(self) -> bool:  # type: ignore[override]
        return self.length == 1

    def on_free(self, v: Array) -> Array:
        part = np.zeros(self.size)
        part[self.free_entries] = v[self.free_entries]
        return part

    def dual_residual(self, v: Vector) -> Array:
        return self.project(self.on_free(v))

    def neglected(self, x: Vector) -> float:
        return 0.0 if self.surplus is None else dot(self.surplus, self.norms(x))

    def pull(self, x: Vector, v: Vector) -> Array:
        if self.surplus is not None:
            v = v + np.copysign(self.spread_out(self.surplus), v)
        return self.on_free(v)
