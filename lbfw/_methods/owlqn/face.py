"""One step's geometry for real entries: the orthant, and the L-BFGS direction within it.

Directions and pairs are in units that give each column a norm near 1, so single precision holds
them. `group_face` does the same for groups.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.l1 import soft_threshold
from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._methods.lbfgs import Lbfgs, single_dot, single_rows
from lbfw._types import SingleMatrix, SingleVector, Vector

#: L-BFGS pairs at first. More save few steps while the active groups keep changing.
MEMORY = 3


class Pair(NamedTuple):
    """What a pair (s, y) shows on the active groups."""

    curvature: float  # ⟨s, y⟩
    gamma: float  # ⟨s, y⟩ / ⟨y, y⟩, for the loss alone


@struct
class Face(Lbfgs):
    """Vectors on the working set. A group is *active* if the prox step leaves it nonzero."""

    g: Restrictable
    z: Vector  # x
    correlation: Vector  # Aᴴ(b − A x)
    new_correlation: Vector
    units: Vector  # about 1 / ‖column‖
    prox_point: Vector
    move: Vector
    signs: SingleVector  # the unit vector u along each group of the prox point, or zero
    sensitivity: SingleVector  # correlation + λ w u: how a move lowers ‖r‖², by the model
    raw_changes: SingleMatrix  # of the correlation, on inactive groups too
    is_at_end: bool  # whether z is at the end of the last move
    active: float  # the count of active groups
    weight_square: float  # Σ (w unit)² over them

    def __init__(self, g: Restrictable, capacity: int) -> None:
        super().__init__(MEMORY, capacity, gamma=1.0)
        self.g = g
        self.z = np.empty(capacity)
        self.correlation = np.empty(capacity)
        self.new_correlation = np.empty(capacity)
        self.units = np.empty(capacity)
        self.prox_point = np.empty(capacity)
        self.move = np.empty(capacity)
        self.signs = np.empty(capacity, np.float32)
        self.sensitivity = np.empty(capacity, np.float32)
        self.raw_changes = single_rows(MEMORY, capacity)

    def set_memory(self, memory: int) -> None:
        """Keep so many pairs from now on. A change forgets those so far."""
        if memory != self.memory:
            self.memory = memory
            self.pairs = 0
            self.steps = single_rows(memory, self.z.size)
            self.changes = single_rows(memory, self.z.size)
            self.raw_changes = single_rows(memory, self.z.size)
            self.curvatures, self.alphas = np.empty((2, memory))

    @compiled
    def enrol(self, first: int, lam: float) -> None:
        """Prepare whatever else a subclass keeps, for the groups from this one on."""

    @compiled
    def activate(self, lam: float) -> float:
        """Take a prox step of length γ, and set the direction to the steepest descent there.

        Return how far ‖r‖² falls, by the model, as the inactive groups go to zero.
        """
        wide_vectors()
        gamma = self.gamma
        lower = self.g.lower
        active = weight_square = decrease = 0.0
        for k in range(self.g.count):
            z = self.z[k]
            correlation = self.correlation[k]
            unit = self.units[k]
            weight = self.g.weights[k]
            step = gamma * unit * unit
            point = soft_threshold(z + step * correlation, step * lam * weight, lower)
            is_active = 1.0 if point != 0 else 0.0
            sign = is_active if point > 0 else -is_active
            slope = lam * weight * sign
            self.prox_point[k] = point
            self.signs[k] = sign
            self.direction[k] = is_active * unit * (correlation - slope)
            self.sensitivity[k] = is_active * unit * (correlation + slope)
            decrease += (slope * z if point != 0 else -z * correlation) - lam * weight * abs(z)
            active += is_active
            weight_square += is_active * unit * unit * weight * weight
        self.active = active
        self.weight_square = weight_square
        return decrease

    @compiled
    def restrict_pair(self, row: int) -> Pair:
        """Set this row of `changes` to the raw one on the active groups."""
        wide_vectors()
        sy = yy = np.float32(0)
        for k in range(self.g.size):
            change = abs(self.signs[k]) * self.raw_changes[row, k]
            self.changes[row, k] = change
            sy += self.steps[row, k] * change
            yy += change * change
        return Pair(np.float64(sy), np.float64(sy / yy))

    @compiled
    def choose_direction(self) -> float:
        """Turn the descent into the L-BFGS direction; return how far that lowers ‖r‖²."""
        for k in range(larger(self.pairs - self.memory, 0), self.pairs):
            row = k % self.memory
            pair = self.restrict_pair(row)
            self.curvatures[row] = pair.curvature
            if 0 < pair.gamma < math.inf:
                self.gamma = pair.gamma
        self.two_loop(self.g.size)
        return single_dot(self.g.size, self.direction, self.sensitivity)

    @compiled
    def propose(self, trust: float, retreat: float, lam: float) -> float:
        """Set the move, and return how fast the objective at least falls along it.

        It goes to the prox point, and `trust` of the way on to the end of the direction, which
        first gives up `retreat` w u. An entry that would change its sign goes to zero instead.
        """
        wide_vectors()
        lower = self.g.lower
        slope = 0.0
        for k in range(self.g.count):
            z = self.z[k]
            unit = self.units[k]
            weight = self.g.weights[k]
            sign = np.float64(self.signs[k])
            near = self.prox_point[k]
            far = z + unit * (self.direction[k] - retreat * weight * unit * sign)
            end = larger(near + trust * (far - near), lower) * abs(sign)
            end = end if (end * sign > 0) | (weight == 0) else 0.0
            self.move[k] = end - z
            slope += (end - z) * self.correlation[k] - lam * weight * (abs(end) - abs(z))
        return slope

    @compiled
    def accept(self, share: float) -> None:
        """Take this share of the move, which leads to `new_correlation`, and keep the pair."""
        wide_vectors()
        row = self.pairs % self.memory
        for k in range(self.g.size):
            move = share * self.move[k]
            unit = self.units[k]
            new = self.new_correlation[k]
            self.steps[row, k] = move / unit
            self.raw_changes[row, k] = (self.correlation[k] - new) * unit
            self.z[k] += move
            self.correlation[k] = new
        self.pairs += 1
        self.is_at_end = share == 1

    @compiled
    def penalty(self) -> float:
        """Return g(z)."""
        return self.g.value(self.z)
