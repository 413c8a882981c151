"""A norm N that depends only on the sizes of the entries, as the sorted ℓ1 norm does.

Its prox keeps zeros and signs. So the same three functions, given zeros for the other entries,
also serve its restriction to a working set, free entries, and x ≥ 0.

Weights make it N(w x), whose prox is N's only if they are even. Otherwise that takes accelerated
proximal gradient steps on u = w x, which the methods avoid by working in its `own_units`.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import specialised, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.restrictable import Restrictable, group_length, span
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array, Indices, Vector

# A prox takes at most this many steps, which reach rounding for weights within a factor of 100.
_MOST_STEPS = 3600

# The methods take a weight under this share of the median for zero, or its column dwarfs the rest.
_NEGLIGIBLE = 1e-6


@struct
class AbsoluteNorm(Restrictable):
    """N(w x) for x ≥ lower. Each group is one entry, and its `weights` are w times `unit`."""

    norm: Regulariser
    unit: float  # N of one entry of size 1
    lightest: float  # of the w above zero
    spread: float  # the heaviest over that
    is_plain: bool  # whether N can take the vectors as they are
    indices: Indices  # N's, for each of these
    padded: Vector  # what N takes, which is zero between calls
    shrunk: Vector  # what its prox gives
    last: Vector  # the same a step earlier

    def __init__(
        self, norm: Regulariser, weights: Vector, lower: float, width: int, entries: Indices
    ) -> None:
        super().__init__(weights, lower, width)
        self.is_norm = True
        self.norm = norm
        self.indices = entries
        self.padded = np.zeros(max(norm.size, entries.size))
        self.shrunk = np.zeros(self.padded.size)
        self.last = np.zeros(entries.size)

    @staticmethod
    def of(norm: Regulariser, w: Array, width: int, lower: float) -> "AbsoluteNorm":
        """Return N(w x), given a w for each entry of `width` numbers.

        Free entries may also follow those that N takes.
        """
        unit = norm.value(np.eye(1, norm.size)[0])
        entries = np.arange(w.size * width, dtype=np.uint64)
        self = specialised(AbsoluteNorm, length=width)(norm, unit * w, lower, width, entries)
        self.unit = unit
        self.lightest = w.min(where=w > 0, initial=w.max()) or 1.0
        self.spread = max(w.max() / self.lightest, 1.0)
        self.is_plain = self.spread == 1 and not (self.has_free or self.bounded)
        return self

    def restriction(self, entries: Indices) -> "AbsoluteNorm":
        empty = type(self)(self.norm, np.empty(entries.size), self.lower, self.length, entries)
        empty.count = empty.size = 0
        empty.padded, empty.shrunk = np.zeros((2, self.padded.size))
        empty.unit = self.unit
        empty.lightest = self.lightest
        empty.spread = self.spread
        return empty

    def nonnegative(self) -> "AbsoluteNorm":
        return AbsoluteNorm.of(self.norm, self.weights / self.unit, self.length, 0.0)

    @property
    def own_units(self) -> Array | None:
        if self.spread == 1:
            return None
        typical = np.median(self.weights[self.weights > 0])
        return self.unit / np.where(self.weights > _NEGLIGIBLE * typical, self.weights, typical)

    def in_column_units(self, units: Array) -> "AbsoluteNorm":
        """The units must be its own. They leave a weight of 1, or one that is taken for zero."""
        return AbsoluteNorm.of(
            self.norm, np.rint(self.weights * units / self.unit), self.length, self.lower
        )

    @compiled
    def _pad(self, v: Vector, divides: bool) -> None:
        """padded = w v, or else v / w; and zero where w is."""
        for k in range(self.count):
            w = self.weights[k] / self.unit
            factor = 1 / w if divides and w > 0 else w
            first, last = span(self, k)
            for i in range(first, last):
                self.padded[self.indices[i]] = factor * larger(v[i], self.lower)

    @compiled
    def _unpad(self) -> None:
        for i in range(self.size):
            self.padded[self.indices[i]] = 0.0

    @compiled
    def value(self, x: Vector) -> float:
        if self.is_plain:
            return self.lightest * self.norm.value(x)
        self._pad(x, False)
        value = self.norm.value(self.padded)
        self._unpad()
        return value

    @compiled
    def _descend(self, z: Vector, momentum: float) -> None:
        """padded = a gradient step on ½‖u / w − z‖², from beyond the last u."""
        for k in range(self.count):
            w = self.weights[k] / self.unit
            share = (self.lightest / w) ** 2 if w > 0 else 1.0
            first, last = span(self, k)
            for i in range(first, last):
                u = self.shrunk[self.indices[i]]
                ahead = u + momentum * (u - self.last[i])
                self.last[i] = u
                self.padded[self.indices[i]] = ahead + share * (
                    w * larger(z[i], self.lower) - ahead
                )

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        if self.is_plain:
            return self.lightest * self.norm.prox(out, z, self.lightest * step)
        threshold = self.lightest * self.lightest * step
        self._pad(z, False)
        value = self.norm.prox(self.shrunk, self.padded, threshold)
        steps = int(min(-self.spread * math.log(EPSILON), _MOST_STEPS)) if self.spread > 1 else 0
        for turn in range(steps):
            self._descend(z, (self.spread - 1) / (self.spread + 1) if turn else 0.0)
            value = self.norm.prox(self.shrunk, self.padded, threshold)
        self._unpad()
        for k in range(self.count):
            w = self.weights[k] / self.unit
            first, last = span(self, k)
            for i in range(first, last):
                out[i] = larger(self.shrunk[self.indices[i]] / w if w > 0 else z[i], self.lower)
        return value

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        if self.is_plain:
            return self.norm.relaxed_dual_norm(v, 0.0) / self.lightest
        self._pad(v, True)
        largest = self.norm.relaxed_dual_norm(self.padded, 0.0)
        self._unpad()
        for k in range(self.count if level > 0 else 0):
            if self.weights[k] == 0:
                largest = larger(largest, level + group_length(self, k, v))
        return largest

    @compiled
    def violations(self, out: Vector, v: Vector, lam: float, level: float) -> None:
        """An entry violates by as much as N's prox at this level leaves of v / w."""
        wide_vectors()
        if self.is_plain:
            self.norm.prox(self.shrunk, v, level * self.lightest)
            unit = self.unit * self.lightest
        else:
            self._pad(v, True)
            self.norm.prox(self.shrunk, self.padded, level)
            self._unpad()
            unit = self.unit
        self.measure(out, self.shrunk)
        for k in range(self.count):
            out[k] = self.weights[k] * (level + out[k] / unit) if out[k] > 0 else 0.0
        for k in range(0 if self.is_plain else self.count):
            if self.weights[k] == 0:
                out[k] = group_length(self, k, v)

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        wide_vectors()
        for k in range(self.count):
            norms[k] = group_length(self, k, v)

    def confirm(self, x: Vector, v: Vector) -> None:
        w = self.spread_out(self.weights / self.unit)
        own = slice(self.norm.size)
        self.norm.confirm((w * x)[own], (self.project(v) / np.where(w > 0, w, math.inf))[own])
