"""A sum of regularisers, each of its own consecutive entries of x: the g of several components."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import far_in
from lbfw._types import Array, Indices, Vector


@struct
class Blocks(Regulariser):
    """`slices` has the entries of each of the `members`."""

    members: tuple[Regulariser, ...]
    starts: Indices

    def __init__(self, members: Sequence[Regulariser]) -> None:
        starts = [0, *itertools.accumulate(each.size for each in members)]
        lowers = {each.lower for each in members}
        super().__init__(starts[-1], min(lowers))
        self.members = tuple(members)
        self.starts = np.array(starts, np.uint64)
        self.slices = [slice(*ends) for ends in itertools.pairwise(starts)]
        self.is_norm = len(lowers) == 1 and all(each.is_norm for each in members)
        self.has_free = any(each.has_free for each in members)
        self.is_indicator = all(each.is_indicator for each in members)
        self.is_zero = all(each.is_zero for each in members)
        self.is_entrywise = all(each.is_entrywise for each in members)
        self.has_pieces = all(each.has_pieces for each in members)

    @compiled
    def value(self, x: Vector) -> float:
        total = 0.0
        for k, g in enumerate(self.members):
            total += g.value(x[self.starts[k] : self.starts[k + 1]])
        return total

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        total = 0.0
        for k, g in enumerate(self.members):
            first = self.starts[k]
            stop = self.starts[k + 1]
            total += g.prox(out[first:stop], z[first:stop], step)
        return total

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        for k, g in enumerate(self.members):
            g.prox_conjugate(p[self.starts[k] : self.starts[k + 1]], step)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        largest = 0.0
        for k, g in enumerate(self.members):
            own = v[self.starts[k] : self.starts[k + 1]]
            largest = larger(largest, g.relaxed_dual_norm(own, level))
        return largest

    @compiled
    def dual_norm_at(self, x: Vector, v: Vector, lam: float) -> float:
        largest = 0.0
        for k, g in enumerate(self.members):
            first = self.starts[k]
            stop = self.starts[k + 1]
            largest = larger(largest, g.dual_norm_at(x[first:stop], v[first:stop], lam))
        return largest

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        total = 0.0
        for k, g in enumerate(self.members):
            total += g.conjugate(v[self.starts[k] : self.starts[k + 1]], multiple)
        return total

    def _joined(self, function: Callable[[Regulariser, slice], Array | float]) -> Array:
        whole = np.empty(self.size)
        for g, own in zip(self.members, self.slices, strict=True):
            whole[own] = function(g, own)
        return whole

    def in_units(self, x_unit: float, single: bool) -> "Blocks":
        scaled = Blocks([g.in_units(x_unit, single) for g in self.members])
        scaled.far = far_in(single)
        return scaled

    def dual_residual(self, v: Vector) -> Array:
        return self._joined(lambda g, own: g.dual_residual(v[own]))

    def pull(self, x: Vector, v: Vector) -> Array:
        return self._joined(lambda g, own: g.pull(x[own], v[own]))

    def on_free(self, v: Array) -> Array:
        return self._joined(lambda g, own: g.on_free(v[own]))

    @cached_property
    def free_entries(self) -> Array:
        return np.flatnonzero(self.on_free(np.ones(self.size)))

    @property
    def least_value(self) -> float:
        return sum(g.least_value for g in self.members)

    def pieces(self) -> list[Piece]:
        return [
            piece._replace(entries=own.start + piece.entries)
            for g, own in zip(self.members, self.slices, strict=True)
            for piece in g.pieces()
        ]

    def confirm(self, x: Vector, v: Vector) -> None:
        for g, own in zip(self.members, self.slices, strict=True):
            g.confirm(x[own], v[own])

    @cached_property
    def bounded(self) -> bool:  # type: ignore[override]
        return any(g.bounded for g in self.members)

    @cached_property
    def bounds(self) -> tuple[Array | float, Array | float]:  # type: ignore[override]
        if self.is_norm or not self.bounded:
            return self.lower, math.inf
        return self._joined(lambda g, _: g.bounds[0]), self._joined(lambda g, _: g.bounds[1])
