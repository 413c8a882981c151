"""`face` for groups. Across its direction u, a group's norm has the known curvature

    λ w (I − u uᵀ) / ‖x_g‖,

which is added to each pair, and to the Hessian before any pair.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import specialised, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.restrictable import span
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY
from lbfw._methods.owlqn.elastic_face import ElasticFace
from lbfw._methods.owlqn.face import Face, Pair
from lbfw._methods.working_set import WorkingSet
from lbfw._problem.model import Model, per_model
from lbfw._types import Indices, SingleVector

# The curvature of a group that has only just entered is capped, to fit in single precision.
_MOST_CURVATURE = 1e12


@struct
class GroupFace(Face):
    length: int  # these two are g's
    starts: Indices
    group_curvatures: SingleVector

    def __init__(self, g: Separable, capacity: int) -> None:
        super().__init__(g, capacity)
        self.starts = g.starts
        self.group_curvatures = np.empty(capacity, np.float32)

    @compiled
    def activate(self, lam: float) -> float:
        wide_vectors()
        gamma = self.gamma
        lower = self.g.lower
        active = weight_square = decrease = 0.0
        for k in range(self.g.count):
            first, last = span(self, k)
            unit = self.units[first]
            weight = self.g.weights[k]
            step = gamma * unit * unit
            square = z_square = along = 0.0
            for i in range(first, last):
                part = larger(self.z[i] + step * self.correlation[i], lower)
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
                u = larger(z + step * correlation, lower) * inverse
                is_active = 1.0 if u != 0 else 0.0
                slope = lam * weight * u
                turning = curvature * (z - u * along * inverse)
                self.prox_point[i] = kept * u
                self.signs[i] = u
                self.direction[i] = is_active * unit * (correlation - slope - turning)
                self.sensitivity[i] = is_active * unit * (correlation + slope)
                decrease += (slope - (1 - is_active) * correlation) * z
            self.group_curvatures[k] = smaller(curvature * unit * unit, _MOST_CURVATURE)
            active += 1.0 if kept > 0 else 0.0
            weight_square += unit * unit * weight * weight if kept > 0 else 0.0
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
            weight = self.g.weights[k]
            unit = self.units[first]
            along = 0.0
            for i in range(first, last):
                u = np.float64(self.signs[i])
                near = self.prox_point[i]
                far = self.z[i] + unit * (self.direction[i] - retreat * weight * unit * u)
                end = larger(near + trust * (far - near), lower) * (1.0 if u != 0 else 0.0)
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
            norms = math.sqrt(z_square) + math.sqrt(end_square)
            slope -= lam * weight * difference / larger(norms, TINY)
        return slope


@per_model
def face_for(model: Model, columns: WorkingSet) -> Face:
    """Return the face of a working set, as it was left, which suits its g."""
    g = columns.g
    capacity = columns.entries.size
    if not g.is_norm:
        return ElasticFace(g, capacity)
    if g.length == 1:
        return Face(g, capacity)
    return specialised(GroupFace, length=g.length)(g, capacity)
