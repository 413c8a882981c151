"""The group norm, whose prox shortens each group by its threshold (block soft thresholding)."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import specialised, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.base import Response
from lbfw._functions.regularisers.l1 import L1
from lbfw._functions.regularisers.restrictable import NO_INDICES, group_length, member, span
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY
from lbfw._types import Array, Vector

# Loops over groups up to this length vectorise across the groups, if compiled for the length.
_LONGEST_UNROLLED = 4


@struct
class GroupNorm(Separable):
    """Σ w_g ‖x_g‖₂ for x ≥ lower."""

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        wide_vectors()
        for g in range(self.count):
            norms[g] = group_length(self, g, v)

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        wide_vectors()
        self.measure(self.last_norms, z)
        lower = self.lower
        value = 0.0
        for g in range(self.count):
            first, last = span(self, g)
            kept = larger(self.last_norms[g] - step * self.weights[g], 0.0)
            share = kept / larger(self.last_norms[g], TINY)
            value += self.weights[g] * kept
            for place in range(first, last):
                j = member(self, place)
                out[j] = share * larger(z[j], lower)
        return value

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        wide_vectors()
        lower = self.lower
        for g in range(self.count):
            first, last = span(self, g)
            square = 0.0
            for place in range(first, last):
                part = larger(p[member(self, place)], lower)
                square += part * part
            weight = self.weights[g]
            share = weight / larger(math.sqrt(square), larger(weight, TINY))
            for place in range(first, last):
                j = member(self, place)
                p[j] = share * p[j] if p[j] > lower else p[j]

    @compiled
    def prox_response(self, z: Vector, x: Vector, step: float, u: Vector, t: float) -> Response:
        wide_vectors()
        lower = self.lower
        change = 0.0
        derivative = 0.0
        for g in range(self.count):
            first, last = span(self, g)
            old_square = new_square = along = travel = u_square = 0.0
            for place in range(first, last):
                j = member(self, place)
                old = larger(z[j], lower)
                new = larger(z[j] + t * u[j], lower)
                old_square += old * old
                new_square += new * new
                along += old * u[j]
                # Clear of the bound, the difference is known without cancellation.
                travel += (t * u[j] if old > lower and new > lower else new - old) * u[j]
                u_square += u[j] * u[j] if new > lower else 0.0
            threshold = step * self.weights[g]
            old_share = larger(1 - threshold / math.sqrt(old_square + TINY), 0.0)
            share = larger(1 - threshold / math.sqrt(new_square + TINY), 0.0)
            change += share * travel + (share - old_share) * along
            along += travel
            if share > 0:
                derivative += share * u_square + (1 - share) * along * along / (new_square + TINY)
        return Response(change, derivative)

    @compiled
    def kick(self, x: Vector, v: Vector, u: Vector, threshold: float) -> float:
        wide_vectors()
        self.measure(self.last_norms, x)
        fastest = 0.0  # the largest 1 / t with ‖v + t u‖ = threshold w
        for g in range(self.count):
            first, last = span(self, g)
            v_square = along = u_square = 0.0
            for place in range(first, last):
                j = member(self, place)
                v_square += v[j] * v[j]
                along += v[j] * u[j]
                u_square += u[j] * u[j]
            radius = threshold * self.weights[g]
            room = larger(radius * radius - v_square, 0.0)
            distance = larger(math.sqrt(along * along + u_square * room) - along, TINY)
            fastest = larger(fastest, u_square / distance if self.last_norms[g] == 0 else 0.0)
        return 1 / fastest


def runs(weights: Vector, length: int, lower: float) -> Separable:
    """Return the norm whose groups are runs of `length` entries, one for each weight."""
    if length == 1:
        return L1(weights, lower, length)
    if length <= _LONGEST_UNROLLED:
        return specialised(GroupNorm, length=length)(weights, lower, length)
    starts = length * np.arange(weights.size + 1, dtype=np.uint64)
    return specialised(GroupNorm, length=0)(weights, lower, 0, starts)


def labelled(weights: Vector, labels: Array, lower: float) -> Separable:
    """Return the norm in which entry j belongs to group ``labels[j]``."""
    sizes = np.bincount(labels)
    in_order = (labels[1:] >= labels[:-1]).all()
    if in_order and sizes.min() == sizes.max():
        return runs(weights, int(sizes[0]), lower)
    starts = np.append(0, np.cumsum(sizes)).astype(np.uint64)
    members = NO_INDICES if in_order else np.argsort(labels, kind="stable").astype(np.uint64)
    return specialised(GroupNorm, length=0)(weights, lower, 0, starts, members)
