"""The chosen atoms B = Q R, their coefficients z ≥ 0, and the way to their minimiser.

This needs only R, so it serves a QR and a Cholesky factorisation alike. `method` has the formulas.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._kernels.vectors import clear, combine, dot, update
from lbfw._methods.active_set.triangle import Triangle
from lbfw._types import Indices, Vector

#: The rows of `coordinates`: Qᵀb, R⁻ᵀw, and Qᵀ of an atom that is entering.
OF_B, OF_W, OF_COLUMN = range(3)


@struct
class Atoms(Triangle):
    lower: float  # the bound on x

    # For each atom.
    entries: Indices
    signs: Vector
    weights: Vector
    z: Vector
    least: Vector  # its bound; a free atom of either sign never has to leave
    trial: Vector

    def __init__(self, lower: float, capacity: int) -> None:
        super().__init__(capacity, vectors=3)
        self.lower = lower
        self.entries = np.empty(capacity, np.uint64)
        self.signs = np.empty(capacity)
        self.weights = np.empty(capacity)
        self.z = np.empty(capacity)
        self.least = np.empty(capacity)
        self.trial = np.empty(capacity)

    def take_over(self, smaller: "Atoms") -> None:
        """Copy the state of one of this kind that has less room."""
        self.k = smaller.k
        for name, old in vars(smaller).items():
            if isinstance(old, np.ndarray):
                getattr(self, name)[tuple(map(slice, old.shape))] = old

    @compiled
    def outside_square(self) -> float:
        """‖b⊥‖²"""
        raise NotImplementedError

    @compiled
    def append(self, j: int, sign: float, weight: float, value: float) -> None:
        """Add an atom whose column of R and whose entry of Qᵀb are in `coordinates`."""
        k = self.k
        h = self.coordinates[OF_COLUMN]
        for i in range(k + 1):
            self.r[i, k] = h[i]
        of_w = self.coordinates[OF_W]
        of_w[k] = (weight - dot(h[:k], of_w)) / h[k]
        self.entries[k] = j
        self.signs[k] = sign
        self.weights[k] = weight
        self.z[k] = value
        self.least[k] = 0.0 if weight > 0 else self.lower
        self.k = k + 1

    @compiled
    def remove(self, position: int) -> None:
        self.delete(position)
        for i in range(position, self.k):
            self.entries[i] = self.entries[i + 1]
            self.signs[i] = self.signs[i + 1]
            self.weights[i] = self.weights[i + 1]
            self.z[i] = self.z[i + 1]
            self.least[i] = self.least[i + 1]

    @compiled
    def leave(self, position: int) -> None:
        """Remove an atom that has reached its bound."""
        self.remove(position)

    @compiled
    def ratio_test(self, longest: float) -> int:
        """Return the atom that first blocks z −= t trial for t below `longest`, or −1."""
        blocking = -1
        for i in range(self.k):
            room = self.z[i] - self.least[i]
            if room < longest * self.trial[i] and self.trial[i] > 0:
                blocking = i
                longest = room / self.trial[i]
        return blocking

    @compiled
    def move(self, blocking: int) -> float:
        """z −= t trial, up to that atom's bound, or for t = 1 if there is none; return t."""
        step = 1.0
        if blocking >= 0:
            step = (self.z[blocking] - self.least[blocking]) / self.trial[blocking]
        for i in range(self.k):
            self.z[i] = larger(self.z[i] - step * self.trial[i], self.least[i])
        return step

    @compiled
    def solve(self, lam: float) -> None:
        """trial = the minimiser over these atoms, whatever its signs."""
        combine(self.trial[: self.k], 1.0, self.coordinates[OF_B], -lam, self.coordinates[OF_W])
        self.back_substitute(self.trial)

    @compiled
    def minimise(self, target_lam: float, radius: float) -> float:
        """Move z to the minimiser, dropping atoms that reach zero; return λ.

        That is the target, or more if the residual would be under `radius`.
        """
        while True:
            lam = target_lam
            if radius > 0:
                room = radius * radius - self.outside_square()
                of_w = self.coordinates[OF_W, : self.k]
                y_square = dot(of_w, of_w)
                if room > 0 and y_square > 0:
                    lam = larger(lam, math.sqrt(room / y_square))
            self.solve(lam)
            update(self.trial[: self.k], -1.0, 1.0, self.z)
            leaving = self.ratio_test(1.0)
            self.move(leaving)
            if leaving < 0:
                return lam
            self.leave(leaving)

    @compiled
    def penalty(self) -> float:
        """wᵀz"""
        return dot(self.z[: self.k], self.weights)

    @compiled
    def write_x(self, x: Vector) -> None:
        clear(x)
        for i in range(self.k):
            x[self.entries[i]] += self.z[i] * self.signs[i]
