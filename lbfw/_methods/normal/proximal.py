"""Any norm, such as that of groups: proximal gradient steps on G.

With v = c − G x and a length t from `spectral`, a step is

    x ← prox(x + t v, t λ),

which costs a row of G for each entry that moves.
"""

from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import EPSILON, assign, combine, dot
from lbfw._methods.normal.solver import NormalSolver, subtract_rows
from lbfw._methods.normal.spectral import SpectralSteps
from lbfw._types import Indices, Matrix, Vector

# The gap aimed at, as a share of the tolerance. The rest is for the projection on free columns.
_GAP_SHARE = 0.7

# The gap costs as much as a step, so it is found only once a step shows that it may be within this
# many times the aim.
_NEAR = 5.0

# λ starts from the dual norm and falls by this factor a step, so that few entries move by mistake.
_CONTINUATION = 0.7

# A move under this share of x is rounding.
_ROUNDING = 4 * EPSILON


class _MoveSums(NamedTuple):
    square: float
    gain: float  # ⟨v, move⟩
    x_square: float


@struct
class ProximalDescent(NormalSolver):
    """Its columns have about the norm 1. The entries of a group share their unit."""

    normal: Matrix  # G
    g: Separable  # in those units, and over the next
    least_weight: float  # above zero; a pull on free entries is measured against it
    lengths: SpectralSteps
    correlation: Vector  # c
    x: Vector
    v: Vector
    trial: Vector
    move: Vector  # from x to that
    change: Vector  # in v
    entries: Indices  # work space

    def __init__(self, g: Separable, normal: Matrix, units: Vector) -> None:
        """Take a unit for each group."""
        self.normal = normal
        self.least_weight = np.min(g.weights * units, where=g.weights > 0, initial=units.max())
        self.g = g.in_column_units(units / self.least_weight)
        self.units = g.spread_out(units)
        self.lengths = SpectralSteps()
        self.correlation, self.x, self.v, self.trial, self.move, self.change = np.empty((6, g.size))
        self.entries = np.empty(g.size, np.uint64)

    @compiled
    def _subtract_product(self, out: Vector, x: Vector) -> int:
        """out −= G x. This moves the nonzeros of x to its front, lists them and counts them."""
        count = 0
        for j in range(x.size):
            value = x[j]
            self.entries[np.uint64(count)] = j
            x[np.uint64(count)] = value
            count += value != 0
        subtract_rows(out, self.normal, self.entries[:count], x)
        return count

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        for j in range(x.size):
            self.v[j] = self.correlation[j] = correlation[j] * self.units[j]
            self.x[j] = self.move[j] = x[j] / self.units[j]
        self._subtract_product(self.v, self.move)
        self.energy = energy

    @compiled
    def refine(self, x: Vector, v: Vector, residual_square: float) -> None:
        for j in range(x.size):
            self.v[j] = self.correlation[j] = v[j] * self.units[j]
            self.x[j] = x[j] / self.units[j]
        assign(self.move, -1.0, self.x)
        self._subtract_product(self.correlation, self.move)
        self.energy = residual_square + dot(self.x, self.v) + dot(self.x, self.correlation)

    @compiled
    def residual_square(self) -> float:
        return larger(self.energy - dot(self.correlation, self.x) - dot(self.v, self.x), 0.0)

    @compiled
    def _gap(self, penalty: float, lam: float) -> float:
        """Return the gap over the penalty. A pull on free entries counts as too long a v."""
        along = dot(self.v, self.x)
        dual_norm = larger(self.g.relaxed_dual_norm(self.v, lam), lam)
        shortfall = 1 - lam / dual_norm
        of_loss = shortfall * shortfall * self.residual_square() / (2 * lam)
        return larger(abs(1 + (of_loss - along / dual_norm) / penalty), shortfall)

    @compiled
    def _measure_move(self) -> _MoveSums:
        wide_vectors()
        square = gain = x_square = 0.0
        for j in range(self.x.size):
            self.move[j] = move = self.trial[j] - self.x[j]
            square += move * move
            gain += move * self.v[j]
            x_square += self.x[j] * self.x[j]
            self.change[j] = 0
        return _MoveSums(square, gain, x_square)

    @compiled
    def _take_move(self) -> None:
        wide_vectors()
        for j in range(self.x.size):
            self.x[j] = self.trial[j]
            self.v[j] += self.change[j]

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        self.steps = 0
        self.lam = lam
        if lam == 0:
            return False
        lam *= self.least_weight
        lengths = self.lengths
        lengths.restart(1.0)
        aim = _GAP_SHARE * self.tol
        penalty = self.g.value(self.x)
        level = smaller(self.g.relaxed_dual_norm(self.v, 0.0), lam / EPSILON)
        work = 0.0
        while self.steps < self.most_steps and not self.is_spent(work):
            level = larger(lam, _CONTINUATION * level)
            step = 1 / lengths.curvature
            size_square = combine(self.move, 1.0, self.x, step, self.v)
            new_penalty = self.g.prox(self.trial, self.move, step * level)
            move = self._measure_move()
            if not move.square > _ROUNDING * _ROUNDING * size_square:
                if level == lam:
                    return True
                continue
            near = _NEAR * aim * step * lam * penalty
            if move.square * move.x_square < near * near and self._gap(penalty, lam) <= aim:
                return True
            rows = self._subtract_product(self.change, self.move)
            bend = 0.0
            for i in range(rows):
                bend -= self.move[i] * self.change[self.entries[i]]
            change = bend / 2 - move.gain + level * (new_penalty - penalty)
            if lengths.accepts(change, bend / move.square):
                self._take_move()
                penalty = new_penalty
            self.steps += 1
            self.record()
            work += (rows * _costs.READ + _costs.PROXIMAL_ENTRY) * self.x.size
        return False

    @compiled
    def write_x(self, x: Vector) -> None:
        for j in range(x.size):
            x[j] = self.x[j] * self.units[j]
