"""The atoms with their orthonormal basis Q, which keeps every digit that A allows. See `method`.

Daniel, Gragg, Kaufman and Stewart, "Reorthogonalization and stable algorithms for updating the
Gram-Schmidt QR factorization", Math. Comp. 30 (1976).
"""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger
from lbfw._kernels.matrix import combine_rows, dot_rows
from lbfw._kernels.vectors import TINY, assign, clear, dot, norm, update
from lbfw._methods.active_set.atoms import OF_B, OF_COLUMN, OF_W, Atoms
from lbfw._methods.active_set.triangle import rotate
from lbfw._types import Array, Matrix, Vector

# If less than this share of a vector's squared length survives a pass, rounding has left the
# remainder visibly unorthogonal, and it gets a second.
_SURVIVING_SHARE = 0.01


@struct
class Basis(Atoms):
    product: Call  # with A, to fetch a column
    is_full: bool  # whether an atom has been refused for want of room
    q: Matrix  # the columns of Q are its first k rows
    norms: Vector  # of the atoms

    b_outside: Vector  # b⊥ = b − Q Qᵀb
    least_y: Vector  # Q R⁻ᵀw, the shortest y with Bᵀy = w
    column: Vector
    unit: Vector  # all zero between calls
    spare_k: Vector
    spare_m: Vector

    def __init__(self, product: Call, b: Array, n: int, lower: float, capacity: int) -> None:
        super().__init__(lower, capacity)
        self.product = product
        self.q = np.empty((capacity, b.size))
        self.norms = np.empty(capacity)
        self.b_outside = b.copy()
        self.least_y = np.zeros(b.size)
        self.column = np.empty(b.size)
        self.unit = np.zeros(n)
        self.spare_k = np.empty(capacity)
        self.spare_m = np.empty(b.size)

    def enlarged(self, capacity: int) -> "Basis":
        """Return the same state with room for more atoms."""
        other = Basis(self.product, self.b_outside, self.unit.size, self.lower, capacity)
        other.take_over(self)
        return other

    @compiled
    def expand(self, out: Vector, h: Vector) -> None:
        """out = Q h"""
        combine_rows(self.q, h[: self.k], out, 0, out.size)

    @compiled
    def orthogonalize(self, a: Vector, h: Vector) -> float:
        """Split a into Q h and a remainder, which replaces it; return the remainder's length."""
        h = h[: self.k]
        clear(h)
        square = dot(a, a)
        for _ in range(2):
            dot_rows(self.q, a, self.spare_k, 0, self.k)
            update(h, 1.0, 1.0, self.spare_k)
            if self.k == a.size:
                clear(a)
                return 0.0
            self.expand(self.spare_m, self.spare_k)
            before = square
            square = update(a, 1.0, -1.0, self.spare_m)
            if square > _SURVIVING_SHARE * before:
                break
        return math.sqrt(square)

    @compiled
    def rotate_q(self, i: int, cosine: float, sine: float) -> None:
        rotate(self.q[i], self.q[i + 1], cosine, sine)

    @compiled
    def outside_square(self) -> float:
        return dot(self.b_outside, self.b_outside)

    @compiled
    def fetch(self, j: int, sign: float) -> None:
        """column = sign times column j of A."""
        self.unit[j] = sign
        self.product(self.unit, self.column)
        self.unit[j] = 0.0

    @compiled
    def _vacate(self, position: int) -> None:
        """Leaves b⊥ as it is: the caller either returns q[k] to it, or fills that place again."""
        self.remove(position)
        for i in range(position, self.k):
            self.norms[i] = self.norms[i + 1]
        update(self.least_y, 1.0, -self.coordinates[OF_W, self.k], self.q[self.k])
        if norm(self.weights[: self.k]) == 0:  # a small λ would magnify any rounding without end
            clear(self.least_y)
            clear(self.coordinates[OF_W])

    @compiled
    def leave(self, position: int) -> None:
        self._vacate(position)
        update(self.b_outside, 1.0, self.coordinates[OF_B, self.k], self.q[self.k])

    @compiled
    def _exchange(self, rounding: float) -> float:
        """Make room for a column in the span, as the simplex method does, without changing B z.

        Return its coefficient, or −1 if no atom can leave.
        """
        assign(self.trial[: self.k], 1.0, self.coordinates[OF_COLUMN])
        self.back_substitute(self.trial)
        for i in range(self.k):
            if abs(self.trial[i]) * self.norms[i] <= rounding:
                self.trial[i] = 0.0
        leaving = self.ratio_test(math.inf)
        if leaving < 0:
            return -1.0
        value = self.move(leaving)
        self._vacate(leaving)
        return value

    @compiled
    def enter(self, j: int, sign: float, weight: float, value: float, dependent: float) -> bool:
        """Add the fetched column with coefficient `value`; return whether that was possible.

        One with no more than a `dependent` share outside the span can enter only with value 0.
        """
        h = self.coordinates[OF_COLUMN]
        length = norm(self.column)
        k = self.k
        h[k] = self.orthogonalize(self.column, h)
        if h[k] > dependent * length:
            if k == len(self.q):
                self.is_full = True
                return False
            assign(self.q[k], 1 / h[k], self.column)
            self.coordinates[OF_B, k] = dot(self.q[k], self.b_outside)
            update(self.b_outside, 1.0, -self.coordinates[OF_B, k], self.q[k])
        else:
            value = -1.0 if value > 0 else self._exchange(dependent * length)
            if value < 0:
                return False
            k = self.k
        self.norms[k] = length
        self.append(j, sign, weight, value)
        update(self.least_y, 1.0, self.coordinates[OF_W, k], self.q[k])
        return True

    @compiled
    def norm_per_weight(self) -> float:
        """‖aⱼ‖ / wⱼ on average over the atoms that cost something, counted as in wᵀz."""
        total = 0.0
        for i in range(self.k):
            total += self.norms[i] * self.z[i] if self.weights[i] > 0 else 0.0
        return total / larger(self.penalty(), TINY)

    @compiled
    def refresh(self) -> None:
        """Clear the rounding that updates have left in b⊥ and Q R⁻ᵀw."""
        h = self.coordinates[OF_COLUMN]
        self.orthogonalize(self.b_outside, h)
        update(self.coordinates[OF_B, : self.k], 1.0, 1.0, h)
        self.expand(self.least_y, self.coordinates[OF_W])

    @compiled
    def write_limit(self, x: Vector, negligible: float) -> float:
        """Write the x of λ = 0, less what is beyond its bound or adds a `negligible` amount to A x.

        Return a bound on how much leaving those out has changed A x.
        """
        self.solve(0.0)
        clear(x)
        change = 0.0
        for i in range(self.k):
            effect = abs(self.trial[i]) * self.norms[i]
            if self.trial[i] < self.least[i] or effect <= negligible:
                change += effect
            else:
                x[self.entries[i]] += self.trial[i] * self.signs[i]
        return change
