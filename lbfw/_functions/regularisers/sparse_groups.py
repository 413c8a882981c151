"""ℓ1 and a group norm as one regulariser, Σ aⱼ |xⱼ| + Σ w_g ‖x_g‖.

Simon, Friedman, Hastie and Tibshirani, "A sparse-group lasso" (2013). Its prox is that of ℓ1 and
then that of the groups. A group's dual norm is the least t with ‖shrink(v_g, t a)‖ ≤ t w_g.
"""

import math

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import specialised, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.pieces import Piece
from lbfw._functions.regularisers.groups import labelled
from lbfw._functions.regularisers.l1 import L1, soft_threshold
from lbfw._functions.regularisers.restrictable import group_length, member, span
from lbfw._functions.regularisers.separable import Coefficients, Separable
from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._types import Array, Matrix, Vector

#: The rows of `parameters`: each entry's a, and the w of its group.
OF_ENTRY, OF_GROUP = range(2)

# Newton's method for a dual norm needs far fewer.
_MOST_STEPS = 100

# The dual of the groups leaves room for this many roundings.
_ROOM = 2.0


@inner
def _shrunk_square(g: "SparseGroups", k: int, v: Vector, t: float) -> tuple[float, float]:
    """Return ‖s‖² and ⟨a, |s|⟩ for s = shrink(v, t a) on group k."""
    first, last = span(g, k)
    square = along = 0.0
    for place in range(first, last):
        j = member(g, place)
        weight = g.parameters[OF_ENTRY, j]
        shrunk = soft_threshold(v[j], t * weight, g.lower)
        square += shrunk * shrunk
        along += weight * abs(shrunk)
    return square, along


@inner
def _group_weight(g: "SparseGroups", k: int) -> float:
    return g.parameters[OF_GROUP, member(g, span(g, k)[0])]


@struct
class SparseGroups(Separable):
    """Its `weights` are w plus the group's largest a. Where w is zero, each entry is a group."""

    @staticmethod
    def of(l1: L1, groups: Separable) -> "SparseGroups":
        """Return the sum of the two, within the bound of the first."""
        of_group = groups.spread_out(groups.weights)
        if groups.has_free:
            labels = groups.spread_out(np.arange(groups.count)).astype(np.intp)
            labels[groups.free_entries] = groups.count + np.arange(groups.free_entries.size)
            _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
            groups = labelled(of_group[firsts], labels, l1.lower)
        weights = groups.weights + groups.combined(l1.weights, np.maximum)
        kind = specialised(SparseGroups, length=groups.length)
        self = kind(weights, l1.lower, groups.length, groups.starts, groups.members)
        self.parameters = np.stack([l1.weights, of_group])
        return self

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        wide_vectors()
        for k in range(self.count):
            norms[k] = group_length(self, k, v)

    @compiled
    def value(self, x: Vector) -> float:
        wide_vectors()
        self.measure(self.last_norms, x)
        value = 0.0
        for k in range(self.count):
            value += _group_weight(self, k) * self.last_norms[k]
        for j in range(self.size):
            value += self.parameters[OF_ENTRY, j] * abs(x[j])
        return value

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        wide_vectors()
        lower = self.lower
        for i in range(self.size):
            out[i] = soft_threshold(z[i], step * self.parameters[OF_ENTRY, i], lower)
        self.measure(self.last_norms, out)
        value = 0.0
        for k in range(self.count):
            first, last = span(self, k)
            weight = _group_weight(self, k)
            kept = larger(self.last_norms[k] - step * weight, 0.0)
            share = kept / larger(self.last_norms[k], TINY)
            value += weight * kept
            for place in range(first, last):
                j = member(self, place)
                out[j] *= share
                value += self.parameters[OF_ENTRY, j] * abs(out[j])
        return value

    @compiled
    def _group_dual_norm(self, k: int, v: Vector, t: float) -> float:
        """Return it, or t if that is larger. Newton's method rises straight to it."""
        weight = _group_weight(self, k)
        for _ in range(_MOST_STEPS):
            square, along = _shrunk_square(self, k, v, t)
            length = math.sqrt(square)
            if not length > t * weight:
                break
            step = (length - t * weight) / (along / length + weight)
            t += step
            if step <= EPSILON * t:
                break
        return t

    @compiled
    def _excesses(self, out: Vector, v: Vector, t: float) -> None:
        """Fill in ‖shrink(v, t a)‖ − t w, which is above zero only if the dual norm is above t."""
        wide_vectors()
        for k in range(self.count):
            out[k] = math.sqrt(_shrunk_square(self, k, v, t)[0]) - t * _group_weight(self, k)

    @compiled
    def violations(self, out: Vector, v: Vector, lam: float, level: float) -> None:
        self._excesses(out, v, level)
        for k in range(self.count):
            if out[k] > 0 and self.weights[k] > 0:
                out[k] = self.weights[k] * self._group_dual_norm(k, v, level)
            else:
                out[k] = larger(out[k], 0.0)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        least = 0.0  # the dual norm of the entry that has the largest by itself
        for j in range(self.size):
            weight = self.parameters[OF_ENTRY, j] + self.parameters[OF_GROUP, j]
            least = larger(least, abs(larger(v[j], self.lower)) / weight if weight > 0 else 0.0)
        self.violations(self.last_norms, v, level, least)
        return larger(self.largest_ratio(self.last_norms, level), least)

    def group_dual(self, v: Array, rounding: float = EPSILON) -> Array:
        """Return the part of v that the groups take; v may have a row for each of several.

        It leaves the lighter of the two parts room for so much rounding of v.
        """
        p = np.empty(v.shape)
        self._share_out(p.reshape(-1, self.size), v.reshape(-1, self.size), _ROOM * rounding)
        return p

    @compiled
    def _share_out(self, ps: Matrix, vs: Matrix, rounding: float) -> None:
        for row in range(len(vs)):
            p = ps[row]
            v = vs[row]
            t = self.relaxed_dual_norm(v, 0.0)
            error = 0.0
            for i in range(self.size):
                error = larger(error, rounding * abs(v[i]))
            for i in range(self.size):
                threshold = larger(t * self.parameters[OF_ENTRY, i] - error, 0.0)
                p[i] = soft_threshold(v[i], threshold, self.lower)
            for k in range(self.count):
                weight = _group_weight(self, k)
                if weight > self.weights[k] / 2:  # then the error is little beside it
                    continue
                share = t * weight / larger(group_length(self, k, p), larger(t * weight, TINY))
                first, last = span(self, k)
                for place in range(first, last):
                    p[member(self, place)] *= share

    def coefficients(self) -> Coefficients:
        of_entry, of_group = self.parameters
        return (of_entry + of_group, 0.0, 0.0) if self.length == 1 else (of_entry, 0.0, of_group)

    def pieces(self) -> list[Piece]:
        of_entry, of_group = self.parameters
        return [self._lengths(of_group), *self._sizes_in_bounds(of_entry)]

    def in_column_units(self, units: Array) -> Separable:
        other = self.reweighted(self.weights * units)
        other.parameters = self.parameters * self.spread_out(units)
        return other
