"""The same active set for the elastic net in a box.

Stark and Parker, "Bounded-variable least-squares" (1995). The penalty of an entry has corners at
zero and at its bounds. An inactive entry *rests* on a corner, and its column times that value is
taken out of b. An atom leads from there toward the next corner, and leaves at either end.

A ridge adds λ ρ to the diagonal of G, so the factor holds for one λ and there can be no radius.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.elastic import Elastic, clip
from lbfw._kernels.vectors import assign, clear, update
from lbfw._methods.active_set.atoms import OF_B
from lbfw._methods.normal.active_set import Cholesky, NormalActiveSet
from lbfw._types import Matrix, Vector


@struct
class BoxedCholesky(Cholesky):
    g: Elastic
    normal: Matrix
    units: Vector
    diagonal: Vector  # what the ridge adds to G
    rests: Vector  # in the units of g
    correlation: Vector  # c, without the rests' part

    def __init__(self, g: Elastic, normal: Matrix, units: Vector, capacity: int) -> None:
        super().__init__(0.0, capacity)
        self.g = g
        self.normal = normal
        self.units = units
        self.diagonal, self.rests, self.correlation = np.empty((3, g.size))

    @compiled
    def square(self, j: int, row: Vector) -> float:
        return row[j] + self.diagonal[j]

    @compiled
    def ridge_square(self) -> float:
        total = 0.0
        for j in range(self.rests.size):
            total += self.diagonal[j] * (self.rests[j] / self.units[j]) ** 2
        for i in range(self.k):
            entry = self.entries[i]
            move = self.signs[i] * self.z[i]
            total += (
                self.diagonal[entry] * move * (move + 2 * self.rests[entry] / self.units[entry])
            )
        return total

    @compiled
    def next_corner(self, j: int, sign: float) -> float:
        g = self.g
        if sign * self.rests[j] < 0:
            return clip(0.0, g.lowers[j], g.uppers[j])
        return g.uppers[j] if sign > 0 else g.lowers[j]

    @compiled
    def rest_at(self, j: int, corner: float) -> None:
        """Bring c and ‖b‖² up to date with the move of one rest."""
        move = (corner - self.rests[j]) / self.units[j]
        self.rests[j] = corner
        self.energy += move * (move * self.square(j, self.normal[j]) - 2 * self.correlation[j])
        update(self.correlation, 1.0, -move, self.normal[j])
        self.correlation[j] -= move * self.diagonal[j]

    @compiled
    def _turn_round(self, position: int) -> None:
        """Have an atom that is about to leave lead back from its far end."""
        j = self.entries[position]
        corner = self.next_corner(j, self.signs[position])
        reach = abs(corner - self.rests[j]) / self.units[j]
        self.rest_at(j, corner)
        for i in range(position + 1):
            self.coordinates[OF_B, i] -= reach * self.r[i, position]
        self.z[position] = larger(reach - self.z[position], 0.0)
        self.trial[position] = -self.trial[position]

    @compiled
    def ratio_test(self, longest: float) -> int:
        blocking = -1
        for i in range(self.k):
            room = self.z[i]
            if self.trial[i] < 0:
                j = self.entries[i]
                distance = abs(self.next_corner(j, self.signs[i]) - self.rests[j])
                room = distance / self.units[j] - room
            if room < longest * abs(self.trial[i]):
                blocking = i
                longest = room / abs(self.trial[i])
        if blocking >= 0 and self.trial[blocking] < 0:
            self._turn_round(blocking)
        return blocking


@struct
class BoxedActiveSet(NormalActiveSet):
    """Its `weights` are the slopes of the ℓ1 norm the way that each entry would go, `signs`."""

    atoms: BoxedCholesky
    has_ridge: bool
    signs: Vector
    given: Vector  # c, with every entry at zero
    given_energy: float
    x: Vector
    is_factored: bool  # whether the atoms describe x and c

    def __init__(self, g: Elastic, normal: Matrix, units: Vector, most_atoms: int) -> None:
        self._define(BoxedCholesky(g, normal, units, most_atoms))

    def _define(self, atoms: BoxedCholesky) -> None:
        self.atoms = atoms
        self.has_ridge = atoms.g.has_ridge
        self.normal = atoms.normal
        self.units = atoms.units
        self.correlation = atoms.correlation
        self.gradient, self.violations, self.weights = np.empty((3, atoms.g.size))
        self.signs, self.given, self.x = np.zeros((3, atoms.g.size))

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        g = self.atoms.g
        for j in range(correlation.size):
            self.given[j] = correlation[j] * self.units[j]
        for j in range(g.size):
            self.x[j] = clip(x[j], g.lowers[j], g.uppers[j])
        self.given_energy = energy
        self.is_factored = False

    @compiled
    def refine(self, x: Vector, v: Vector, residual_square: float) -> None:
        self.given_energy = self.find_correlation(self.given, x, v, residual_square)
        self.is_factored = False

    @compiled
    def factor(self, lam: float) -> None:
        """Choose the rests and the atoms that make up x."""
        atoms = self.atoms
        g = atoms.g
        x = self.x
        units = self.units
        for j in range(x.size):
            atoms.diagonal[j] = lam * g.ridges[j] * units[j] * units[j]
        assign(self.correlation, 1.0, self.given)
        atoms.energy = self.given_energy
        clear(atoms.rests)
        for j in range(x.size):
            if x[j] != 0:
                is_inside = g.lowers[j] < x[j] < g.uppers[j]
                corner = clip(0.0, g.lowers[j], g.uppers[j]) if is_inside else x[j]
                if corner != 0:
                    atoms.rest_at(j, corner)
        self.energy = atoms.energy
        atoms.k = 0
        for j in range(x.size):
            if x[j] != atoms.rests[j]:
                sign = 1.0 if x[j] > 0 else -1.0
                atoms.project(j, sign, self.normal[j], self.correlation[j], 0.0)
                atoms.append(
                    j, sign, g.weights[j] * units[j], abs(x[j] - atoms.rests[j]) / units[j]
                )

    @compiled
    def _find_violations(self) -> None:
        wide_vectors()
        g = self.atoms.g
        rests = self.atoms.rests
        lam = self.lam
        for j in range(rests.size):
            weight = g.weights[j] * self.units[j]
            rising = weight if rests[j] >= 0 else -weight
            falling = weight if rests[j] <= 0 else -weight
            up = self.gradient[j] - lam * rising
            down = -self.gradient[j] - lam * falling
            up = up if rests[j] < g.uppers[j] else -math.inf
            down = down if rests[j] > g.lowers[j] else -math.inf
            self.violations[j] = larger(up, down)
            self.signs[j] = 1.0 if up > down else -1.0
            self.weights[j] = rising if up > down else falling

    @compiled
    def _sign(self, j: int) -> float:
        return self.signs[j]

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        atoms = self.atoms
        if self.has_ridge or not self.is_factored:
            self.factor(lam)
            self.is_factored = True
        is_solved = self.exchange(lam, radius)
        g = atoms.g
        assign(self.x, 1.0, atoms.rests)
        for i in range(atoms.k):
            j = atoms.entries[i]
            move = atoms.signs[i] * atoms.z[i] * self.units[j]
            self.x[j] = clip(self.x[j] + move, g.lowers[j], g.uppers[j])
        return is_solved

    @compiled
    def write_x(self, x: Vector) -> None:
        assign(x, 1.0, self.x)
