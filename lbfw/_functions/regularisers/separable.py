"""A weighted sum of the norms of groups of entries, Σ w_g ‖x_g‖: what ℓ1 and groups share."""

from typing import Self, cast

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.restrictable import NO_INDICES, Restrictable
from lbfw._kernels.vectors import dot
from lbfw._types import Array, Indices, Vector

Coefficients = tuple[Array | float, Array | float, Array | float]


@struct
class Separable(Restrictable):
    """A subclass may add to each group's norm any other function of that group alone."""

    #: What the caller's weights have beyond these, if any was too small or too large to work with.
    surplus = cast("Array | None", None)

    has_pieces = True

    def __init__(
        self,
        weights: Vector,
        lower: float,
        length: int,
        starts: Indices = NO_INDICES,
        members: Indices = NO_INDICES,
    ) -> None:
        super().__init__(weights, lower, length, starts, members)
        self.is_norm = True

    @compiled
    def violations(self, out: Vector, v: Vector, lam: float, level: float) -> None:
        self.measure(out, v)

    @compiled
    def value(self, x: Vector) -> float:
        self.measure(self.last_norms, x)
        return dot(self.last_norms[: self.count], self.weights)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        self.measure(self.last_norms, v)
        return self.largest_ratio(self.last_norms, level)

    def coefficients(self) -> Coefficients:
        """Return each entry's a, ρ and w, where the function is Σ a |x| + ρ x² / 2 + Σ w ‖x_g‖."""
        if self.length == 1:
            return self.weights, 0.0, 0.0
        return 0.0, 0.0, self.spread_out(self.weights)

    def reweighted(self, weights: Vector) -> Self:
        return type(self)(weights, self.lower, self.length, self.starts, self.members)

    def in_column_units(self, units: Array) -> "Separable":
        return self.reweighted(self.weights * units)

    def restriction(self, entries: Indices) -> "Separable":
        starts = NO_INDICES if self.length else np.zeros(entries.size + 1, np.uint64)
        empty = type(self)(np.empty(entries.size), self.lower, self.length, starts)
        empty.parameters = np.empty((len(self.parameters), entries.size))
        empty.count = empty.size = 0
        return empty

    @property
    def is_entrywise(self) -> bool:  # type: ignore[override]
        return self.length == 1

    def pieces(self) -> list[Piece]:
        if self.length == 1:
            return self._sizes_in_bounds(self.weights)
        return [self._lengths(self.spread_out(self.weights)), *self._sizes_in_bounds(0.0)]

    def _lengths(self, weights: Array) -> Piece:
        """Return the piece of the groups' lengths, given each entry's group's weight."""
        entries = self.entries(np.arange(self.count))
        begins_run = np.zeros(self.size, bool)
        begins_run[self._firsts] = True
        radii = weights[entries]
        return Piece(entries, radii=radii, begins_run=begins_run).where(radii > 0)

    def neglected(self, x: Vector) -> float:
        return 0.0 if self.surplus is None else dot(self.surplus, self.norms(x))

    def pull(self, x: Vector, v: Vector) -> Array:
        if self.surplus is not None:
            v = v + np.copysign(self.spread_out(self.surplus), v)
        return self.on_free(v)
