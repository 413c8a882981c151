"""`face` for the elastic net within a box. An entry at a bound is inactive, as one at zero is.

The ridge has the known curvature λ ρ, which is added to each pair.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.regularisers.elastic import Elastic, clip, elastic_prox
from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._methods.owlqn.face import Face, Pair
from lbfw._types import SingleVector


@struct
class ElasticFace(Face):
    g: Elastic
    ridge_curvatures: SingleVector  # zero on inactive entries

    def __init__(self, g: Restrictable, capacity: int) -> None:
        super().__init__(g, capacity)
        self.ridge_curvatures = np.empty(capacity, np.float32)

    @compiled
    def enrol(self, first: int, lam: float) -> None:
        g = self.g
        for k in range(first, g.count):
            self.units[k] /= math.sqrt(1 + lam * g.ridges[k] * self.units[k] ** 2)

    @compiled
    def activate(self, lam: float) -> float:
        wide_vectors()
        g = self.g
        gamma = self.gamma
        active = weight_square = decrease = 0.0
        for k in range(g.count):
            z = self.z[k]
            correlation = self.correlation[k]
            unit = self.units[k]
            step = gamma * unit * unit
            point = elastic_prox(g, k, z + step * correlation, step * lam)
            is_active = (point != 0) & (point > g.lowers[k]) & (point < g.uppers[k])
            mask = 1.0 if is_active else 0.0
            sign = mask if point > 0 else -mask
            slope = g.weights[k] * sign + g.ridges[k] * z
            self.prox_point[k] = point
            self.signs[k] = sign
            self.direction[k] = mask * unit * (correlation - lam * slope)
            self.sensitivity[k] = mask * unit * (correlation + lam * slope)
            self.ridge_curvatures[k] = mask * unit * unit * lam * g.ridges[k]
            if_active = lam * g.weights[k] * sign * z
            if_not = (point - z) * correlation + lam * g.weights[k] * abs(point)
            decrease += (if_active if is_active else if_not) - lam * g.weights[k] * abs(z)
            active += mask
            weight_square += mask * unit * unit * slope * slope
        self.active = active
        self.weight_square = weight_square
        return decrease

    @compiled
    def restrict_pair(self, row: int) -> Pair:
        wide_vectors()
        sy = yy = np.float32(0)
        for k in range(self.g.count):
            step = self.steps[row, k]
            change = abs(self.signs[k]) * self.raw_changes[row, k] + self.ridge_curvatures[k] * step
            self.changes[row, k] = change
            sy += step * change
            yy += change * change
        return Pair(np.float64(sy), np.float64(sy / yy))

    @compiled
    def propose(self, trust: float, retreat: float, lam: float) -> float:
        wide_vectors()
        g = self.g
        slope = 0.0
        for k in range(g.count):
            z = self.z[k]
            unit = self.units[k]
            weight = g.weights[k]
            sign = np.float64(self.signs[k])
            near = self.prox_point[k]
            given_up = retreat * unit * (weight * sign + g.ridges[k] * z)
            far = z + unit * (self.direction[k] - given_up)
            end = near + trust * abs(sign) * (far - near)
            end = clip(end if (end * sign >= 0) | (weight == 0) else 0.0, g.lowers[k], g.uppers[k])
            self.move[k] = end - z
            growth = weight * (abs(end) - abs(z)) + g.ridges[k] * (end - z) * (end + z) / 2
            slope += (end - z) * self.correlation[k] - lam * growth
        return slope
