"""The active set's state: atoms B = Q R with coefficients z ≥ 0. See `method`."""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._kernels.vectors import TINY, assign, clear, combine, dot, norm, update
from lbfw._methods.active_set.qr import Qr
from lbfw._types import Array, Indices, Vector

_OF_B, _OF_W, _OF_COLUMN = range(3)  # the rows of `coordinates`: Qᵀb, R⁻ᵀw, Qᵀ(new atom)


@struct
class Basis(Qr):
    product: Call  # with A, to fetch a column
    lower: float  # the bound on x
    is_full: bool  # whether an atom has been refused for want of room

    # For each atom.
    entries: Indices
    signs: Vector
    norms: Vector
    weights: Vector
    z: Vector
    trial: Vector

    b_outside: Vector  # b⊥ = b − Q Qᵀb
    least_y: Vector  # Q R⁻ᵀw, the shortest y with Bᵀy = w
    column: Vector
    unit: Vector  # all zero between calls

    def __init__(self, product: Call, b: Array, n: int, lower: float, capacity: int) -> None:
        super().__init__(b.size, capacity, vectors=3)
        self.product = product
        self.lower = lower
        self.entries = np.empty(capacity, np.uint64)
        self.signs = np.empty(capacity)
        self.norms = np.empty(capacity)
        self.weights = np.empty(capacity)
        self.z = np.empty(capacity)
        self.trial = np.empty(capacity)
        self.b_outside = b.copy()
        self.least_y = np.zeros(b.size)
        self.column = np.empty(b.size)
        self.unit = np.zeros(n)

    def enlarged(self, capacity: int) -> "Basis":
        """Return the same state with room for more atoms."""
        other = Basis(self.product, self.b_outside, self.unit.size, self.lower, capacity)
        other.k = self.k
        for name, old in vars(self).items():
            if isinstance(old, np.ndarray):
                getattr(other, name)[tuple(map(slice, old.shape))] = old
        return other

    @compiled
    def fetch(self, j: int, sign: float) -> None:
        """column = sign times column j of A."""
        self.unit[j] = sign
        self.product(self.unit, self.column)
        self.unit[j] = 0.0

    @compiled
    def _least(self, i: int) -> float:
        """The bound on zᵢ. A free atom of either sign never has to leave."""
        return 0.0 if self.weights[i] > 0 else self.lower

    @compiled
    def _remove(self, position: int) -> None:
        """Leaves b⊥ as it is: the caller either returns q[k] to it, or fills that place again."""
        self.delete(position)
        for i in range(position, self.k):
            self.entries[i] = self.entries[i + 1]
            self.signs[i] = self.signs[i + 1]
            self.norms[i] = self.norms[i + 1]
            self.weights[i] = self.weights[i + 1]
            self.z[i] = self.z[i + 1]
        update(self.least_y, 1.0, -self.coordinates[_OF_W, self.k], self.q[self.k])
        if norm(self.weights[: self.k]) == 0:  # a small λ would magnify any rounding without end
            clear(self.least_y)
            clear(self.coordinates[_OF_W])

    @compiled
    def _ratio_test(self, longest: float) -> int:
        """Return the atom that first blocks z −= t trial for t below `longest`, or −1."""
        blocking = -1
        for i in range(self.k):
            if self.trial[i] > 0 and self.z[i] - self._least(i) < longest * self.trial[i]:
                blocking = i
                longest = (self.z[i] - self._least(i)) / self.trial[i]
        return blocking

    @compiled
    def _move(self, blocking: int) -> float:
        """z −= t trial, up to that atom's bound, or for t = 1 if there is none; return t."""
        step = 1.0
        if blocking >= 0:
            step = (self.z[blocking] - self._least(blocking)) / self.trial[blocking]
        for i in range(self.k):
            self.z[i] = larger(self.z[i] - step * self.trial[i], self._least(i))
        return step

    @compiled
    def _exchange(self, rounding: float) -> float:
        """Make room for a column in the span, as the simplex method does, without changing B z.

        Return its coefficient, or −1 if no atom can leave.
        """
        assign(self.trial[: self.k], 1.0, self.coordinates[_OF_COLUMN])
        self.back_substitute(self.trial)
        for i in range(self.k):
            if abs(self.trial[i]) * self.norms[i] <= rounding:
                self.trial[i] = 0.0
        leaving = self._ratio_test(math.inf)
        if leaving < 0:
            return -1.0
        value = self._move(leaving)
        self._remove(leaving)
        return value

    @compiled
    def enter(self, j: int, sign: float, weight: float, value: float, dependent: float) -> bool:
        """Add the fetched column with coefficient `value`; return whether that was possible.

        One with no more than a `dependent` share outside the span can enter only with value 0.
        """
        h = self.coordinates[_OF_COLUMN]
        length = norm(self.column)
        k = self.k
        h[k] = self.orthogonalize(self.column, h)
        if h[k] > dependent * length:
            if k == len(self.q):
                self.is_full = True
                return False
            assign(self.q[k], 1 / h[k], self.column)
            self.coordinates[_OF_B, k] = dot(self.q[k], self.b_outside)
            update(self.b_outside, 1.0, -self.coordinates[_OF_B, k], self.q[k])
        else:
            value = -1.0 if value > 0 else self._exchange(dependent * length)
            if value < 0:
                return False
            k = self.k
        for i in range(k + 1):
            self.r[i, k] = h[i]
        of_w = self.coordinates[_OF_W]
        of_w[k] = (weight - dot(h[:k], of_w)) / h[k]
        update(self.least_y, 1.0, of_w[k], self.q[k])
        self.entries[k] = j
        self.signs[k] = sign
        self.norms[k] = length
        self.weights[k] = weight
        self.z[k] = value
        self.k = k + 1
        return True

    @compiled
    def penalty(self) -> float:
        """wᵀz"""
        return dot(self.z[: self.k], self.weights)

    @compiled
    def norm_per_weight(self) -> float:
        """‖aⱼ‖ / wⱼ on average over the atoms that cost something, counted as in wᵀz."""
        total = 0.0
        for i in range(self.k):
            total += self.norms[i] * self.z[i] if self.weights[i] > 0 else 0.0
        return total / larger(self.penalty(), TINY)

    @compiled
    def _solve(self, lam: float) -> None:
        """trial = the minimiser over these atoms, whatever its signs."""
        combine(self.trial[: self.k], 1.0, self.coordinates[_OF_B], -lam, self.coordinates[_OF_W])
        self.back_substitute(self.trial)

    @compiled
    def minimise(self, target_lam: float, radius: float) -> float:
        """Move z to the minimiser, dropping atoms that reach zero; return λ.

        That is the target, or more if the residual would be under `radius`.
        """
        while True:
            lam = target_lam
            room = radius * radius - dot(self.b_outside, self.b_outside)
            y_square = dot(self.least_y, self.least_y)
            if room > 0 and y_square > 0:
                lam = larger(lam, math.sqrt(room / y_square))
            self._solve(lam)
            update(self.trial[: self.k], -1.0, 1.0, self.z)
            leaving = self._ratio_test(1.0)
            self._move(leaving)
            if leaving < 0:
                return lam
            self._remove(leaving)
            update(self.b_outside, 1.0, self.coordinates[_OF_B, self.k], self.q[self.k])

    @compiled
    def refresh(self) -> None:
        """Clear the rounding that updates have left in b⊥ and Q R⁻ᵀw."""
        h = self.coordinates[_OF_COLUMN]
        self.orthogonalize(self.b_outside, h)
        update(self.coordinates[_OF_B, : self.k], 1.0, 1.0, h)
        self.expand(self.least_y, self.coordinates[_OF_W])

    @compiled
    def write_x(self, x: Vector) -> None:
        clear(x)
        for i in range(self.k):
            x[self.entries[i]] += self.z[i] * self.signs[i]

    @compiled
    def write_limit(self, x: Vector, negligible: float) -> float:
        """Write the x of λ = 0, less what is beyond its bound or adds a `negligible` amount to A x.

        Return a bound on how much leaving those out has changed A x.
        """
        self._solve(0.0)
        clear(x)
        change = 0.0
        for i in range(self.k):
            effect = abs(self.trial[i]) * self.norms[i]
            if self.trial[i] < self._least(i) or effect <= negligible:
                change += effect
            else:
                x[self.entries[i]] += self.trial[i] * self.signs[i]
        return change
