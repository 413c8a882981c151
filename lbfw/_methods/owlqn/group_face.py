"""`face` for groups. Across its direction u, a group's norm has the known curvature

    λ w (I − u uᵀ) / ‖x_g‖,

which is added to each pair, and to the Hessian before any pair. An ℓ1 norm beside the groups
adds only its signs to the slope, and an entry that would change its sign goes to zero.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.l1 import soft_threshold
from lbfw._functions.regularisers.restrictable import Restrictable, span
from lbfw._functions.regularisers.sparse_groups import OF_ENTRY, OF_GROUP
from lbfw._kernels.vectors import TINY
from lbfw._methods.owlqn.face import Face, Pair
from lbfw._types import Indices, SingleVector

# The curvature of a group that has only just entered is capped, to fit in single precision.
_MOST_CURVATURE = 1e12


@inner
def _group_weight(face: Any, k: int, first: Any) -> float:
    return face.g.parameters[OF_GROUP, first] if face.has_l1 else face.g.weights[k]


@inner
def _entry_weight(face: Any, i: Any) -> float:
    return face.g.parameters[OF_ENTRY, i] if face.has_l1 else 0.0


@inner
def _stepped(face: Any, i: Any, step: float, lam: float) -> float:
    """Return an entry after the gradient step, the bound and the prox of any ℓ1 norm."""
    moved = face.z[i] + step * face.correlation[i]
    if face.has_l1:
        return soft_threshold(moved, step * lam * _entry_weight(face, i), face.g.lower)
    return larger(moved, face.g.lower)


@struct
class GroupFace(Face):
    length: int  # these two are g's
    starts: Indices
    has_l1: int  # whether g is `SparseGroups`
    group_curvatures: SingleVector

    def __init__(self, g: Restrictable, capacity: int) -> None:
        super().__init__(g, capacity)
        self.starts = g.starts
        self.group_curvatures = np.empty(capacity, np.float32)

    @compiled
    def activate(self, lam: float) -> float:
        wide_vectors()
        gamma = self.gamma
        active = weight_square = decrease = 0.0
        for k in range(self.g.count):
            first, last = span(self, k)
            unit = self.units[first]
            weight = _group_weight(self, k, first)
            step = gamma * unit * unit
            square = z_square = along = 0.0
            for i in range(first, last):
                part = _stepped(self, i, step, lam)
                square += part * part
                z_square += self.z[i] * self.z[i]
                along += part * self.z[i]
            kept = larger(math.sqrt(square) - step * lam * weight, 0.0)
            inverse = 1 / math.sqrt(square) if kept > 0 else 0.0
            curvature = lam * weight / kept if kept > 0 else 0.0
            decrease -= lam * weight * math.sqrt(z_square)
            for i in range(first, last):
                z = self.z[i]
                correlation = self.correlation[i]
                u = _stepped(self, i, step, lam) * inverse
                is_active = 1.0 if u != 0 else 0.0
                subgradient = weight * u + math.copysign(is_active * _entry_weight(self, i), u)
                slope = lam * subgradient
                turning = curvature * (z - u * along * inverse)
                self.prox_point[i] = kept * u
                self.signs[i] = u
                self.direction[i] = is_active * unit * (correlation - slope - turning)
                self.sensitivity[i] = is_active * unit * (correlation + slope)
                decrease += (slope - (1 - is_active) * correlation) * z
                decrease -= lam * _entry_weight(self, i) * abs(z)
                weight_square += unit * unit * subgradient * subgradient
            self.group_curvatures[k] = smaller(curvature * unit * unit, _MOST_CURVATURE)
            active += 1.0 if kept > 0 else 0.0
        self.active = active
        self.weight_square = weight_square
        return decrease

    @compiled
    def restrict_pair(self, row: int) -> Pair:
        wide_vectors()
        zero = np.float32(0)
        sy = loss_sy = loss_yy = zero
        for k in range(self.g.count):
            first, last = span(self, k)
            along = zero
            for i in range(first, last):
                along += self.signs[i] * self.steps[row, i]
            for i in range(first, last):
                u = self.signs[i]
                is_active = np.float32(1) if u != zero else zero
                step = is_active * self.steps[row, i]
                change = is_active * self.raw_changes[row, i]
                loss_sy += step * change
                loss_yy += change * change
                change += self.group_curvatures[k] * (step - u * along)
                self.changes[row, i] = change
                sy += step * change
        return Pair(np.float64(sy), np.float64(loss_sy / loss_yy))

    @compiled
    def precondition(self, size: int) -> None:
        wide_vectors()
        one = np.float32(1)
        gamma = np.float32(self.gamma)
        for k in range(self.g.count):
            first, last = span(self, k)
            along = np.float32(0)
            for i in range(first, last):
                along += self.signs[i] * self.direction[i]
            across = one / (one + gamma * self.group_curvatures[k])
            for i in range(first, last):
                radial = self.signs[i] * along
                self.direction[i] = gamma * (radial + across * (self.direction[i] - radial))

    @compiled
    def propose(self, trust: float, retreat: float, lam: float) -> float:
        wide_vectors()
        lower = self.g.lower
        slope = 0.0
        for k in range(self.g.count):
            first, last = span(self, k)
            weight = _group_weight(self, k, first)
            unit = self.units[first]
            along = 0.0
            for i in range(first, last):
                u = np.float64(self.signs[i])
                near = self.prox_point[i]
                subgradient = weight * u + math.copysign(_entry_weight(self, i), u)
                far = self.z[i] + unit * (self.direction[i] - retreat * unit * subgradient)
                end = larger(near + trust * (far - near), lower) * (1.0 if u != 0 else 0.0)
                end = 0.0 if (end * u < 0) & (_entry_weight(self, i) > 0) else end
                self.move[i] = end
                along += end * u
            stays = 1.0 if (along > 0) | (weight == 0) else 0.0
            z_square = end_square = difference = 0.0
            for i in range(first, last):
                z = self.z[i]
                end = stays * self.move[i]
                self.move[i] = end - z
                z_square += z * z
                end_square += end * end
                difference += (end - z) * (end + z)  # of the squares, without cancellation
                slope += (end - z) * self.correlation[i]
                slope -= lam * _entry_weight(self, i) * (abs(end) - abs(z))
            norms = math.sqrt(z_square) + math.sqrt(end_square)
            slope -= lam * weight * difference / larger(norms, TINY)
        return slope
