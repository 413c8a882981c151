"""Complex entries: coordinate descent on G, greedy and with momentum, while λ falls.

Friedman, Hastie and Tibshirani, "Regularization paths for generalized linear models via coordinate
descent" (2010), their covariance updates. With v = c − G x, an entry moves to

    shrink(xⱼ + vⱼ, λ wⱼ),

which costs one row of G. A sweep makes only the larger moves, as Gauss and Southwell's rule would.
Since v is affine in x, momentum costs no row. All is in single precision, with the real and the
imaginary parts in rows of their own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import SINGLE_EPSILON, TINY
from lbfw._methods.normal.solver import NormalSolver
from lbfw._operators.wiring import Scratch
from lbfw._types import Indices, SingleMatrix, SingleVector, Vector

_REAL, _IMAGINARY = range(2)

# A sweep makes the moves that are at least this share of its largest.
_GREED = 0.4

# After each round of so many sweeps, x goes on by this share of the way that it came.
_SWEEPS = 4
_MOMENTUM = 0.7

# λ stays above this share of the dual norm, so that few entries become nonzero by mistake.
_CONTINUATION = 0.7

# The gap aimed at, as a share of the tolerance.
_GAP_SHARE = 0.9

# Updates leave an error in v of about this share of c.
_ROUNDING = 4 * SINGLE_EPSILON


class Sums(NamedTuple):
    penalty: float
    dual_norm: float  # of v
    along: float  # Re⟨v, x⟩
    residual_square: float


@inner
def _square(z: SingleMatrix, j: int) -> float:
    return z[_REAL, j] * z[_REAL, j] + z[_IMAGINARY, j] * z[_IMAGINARY, j]


@inner
def _move(x: SingleMatrix, v: SingleMatrix, j: int, threshold: Any) -> tuple[float, float]:
    """Return the change that the formula makes in entry j."""
    real = x[_REAL, j] + v[_REAL, j]
    imaginary = x[_IMAGINARY, j] + v[_IMAGINARY, j]
    size = larger(math.sqrt(real * real + imaginary * imaginary), threshold)
    kept = (size - threshold) / size
    return kept * real - x[_REAL, j], kept * imaginary - x[_IMAGINARY, j]


@inner
def _go_on(now: SingleVector, last: SingleVector) -> None:
    for j in range(now.size):
        value = now[j]
        now[j] = value + np.float32(_MOMENTUM) * (value - last[j])
        last[j] = value


def single_parts(count: int, size: int) -> SingleMatrix:
    """Return zeros for `count` complex vectors, two rows for each, aligned for vector loads."""
    return Scratch().take(2 * count * size, np.dtype(np.float32)).reshape(-1, size)


@struct
class Descent(NormalSolver):
    normal: SingleMatrix  # the parts of each column of G
    correlation: SingleMatrix  # c
    x: SingleMatrix
    v: SingleMatrix
    last_x: SingleMatrix  # these two at the end of the last round
    last_v: SingleMatrix
    squares: SingleVector  # of a change in each entry
    chosen: Indices
    first_lam: float  # the least at which x is zero

    def __init__(self, normal: SingleMatrix) -> None:
        self.normal = normal
        n = normal.shape[1]
        self.correlation = single_parts(1, n)
        self.x = single_parts(1, n)
        self.v = single_parts(1, n)
        self.last_x = single_parts(1, n)
        self.last_v = single_parts(1, n)
        self.squares = single_parts(1, n)[0]
        self.chosen = np.empty(n, np.uint64)

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        for j in range(self.units.size):
            for part in range(2):
                self.v[part, j] = correlation[2 * j + part] * self.units[j]
                self.correlation[part, j] = self.v[part, j]
                self.x[part, j] = x[2 * j + part] / self.units[j]
            self.squares[j] = _square(self.x, j)
        self.energy = energy
        self.first_lam = self._sums().dual_norm
        for k in self.chosen[: self._choose(0.0)]:
            self._subtract_column(self.v, k, self.x[_REAL, k], self.x[_IMAGINARY, k])
        self.lam = self.first_lam

    @compiled
    def _sums(self) -> Sums:
        wide_vectors()
        x = self.x
        v = self.v
        c = self.correlation
        penalty = ratio_square = along = explained = np.float32(0)
        for j in range(self.units.size):
            weight = np.float32(self.weights[j])
            penalty += weight * math.sqrt(_square(x, j))
            ratio_square = larger(ratio_square, _square(v, j) / (weight * weight))
            along += v[_REAL, j] * x[_REAL, j] + v[_IMAGINARY, j] * x[_IMAGINARY, j]
            explained += c[_REAL, j] * x[_REAL, j] + c[_IMAGINARY, j] * x[_IMAGINARY, j]
        return Sums(
            np.float64(penalty),
            math.sqrt(np.float64(ratio_square)),
            np.float64(along),
            larger(self.energy - explained - along, TINY),
        )

    @compiled
    def _subtract_column(self, v: SingleMatrix, j: int, real: float, imaginary: float) -> None:
        """v −= column j of G times a complex number."""
        wide_vectors()
        a = np.float32(real)
        b = np.float32(imaginary)
        of_real = self.normal[2 * j + _REAL]
        of_imaginary = self.normal[2 * j + _IMAGINARY]
        for i in range(of_real.size):
            v[_REAL, i] -= of_real[i] * a - of_imaginary[i] * b
            v[_IMAGINARY, i] -= of_real[i] * b + of_imaginary[i] * a

    @compiled
    def _choose(self, least: float) -> int:
        """List the entries whose `squares` are above this, without a branch; count them."""
        wide_vectors()
        bound = np.float32(least)
        count = 0
        for j in range(self.squares.size):
            self.chosen[np.uint64(count)] = j
            count += self.squares[j] > bound
        return count

    @compiled
    def _extrapolate(self) -> None:
        """Go on from the last x through this one, but leave its zeros."""
        wide_vectors()
        x = self.x
        last_x = self.last_x
        for k in range(self.squares.size):
            is_zero = np.float32(1) if _square(x, k) == 0 else np.float32(0)
            self.squares[k] = is_zero * _square(last_x, k)
        for j in self.chosen[: self._choose(0.0)]:
            self._subtract_column(self.last_v, j, -last_x[_REAL, j], -last_x[_IMAGINARY, j])
            last_x[_REAL, j] = last_x[_IMAGINARY, j] = 0
        for part in range(2):
            _go_on(x[part], last_x[part])
            _go_on(self.v[part], self.last_v[part])

    @compiled
    def _sweep(self) -> int:
        """Make the larger moves, and count them."""
        wide_vectors()
        x = self.x
        v = self.v
        lam = self.lam
        least = np.float32(0)
        for k in range(self.squares.size):
            real, imaginary = _move(x, v, k, np.float32(lam * self.weights[k]))
            self.squares[k] = square = real * real + imaginary * imaginary
            least = larger(least, square)
        least *= np.float32(_GREED * _GREED)
        moves = 0
        for j in self.chosen[: self._choose(np.float64(least))]:
            real, imaginary = _move(x, v, j, np.float32(lam * self.weights[j]))
            if real * real + imaginary * imaginary > least:  # a neighbour may have done its work
                x[_REAL, j] += real
                x[_IMAGINARY, j] += imaginary
                self._subtract_column(v, j, real, imaginary)
                moves += 1
        return moves

    @compiled
    def _error(self, sums: Sums, lam: float, radius: float) -> float:
        """Return the tolerance that x meets, with y = r over the dual norm."""
        residual_norm = math.sqrt(sums.residual_square)
        if sums.penalty == 0:
            return math.inf
        if radius > 0:
            violation = residual_norm - radius
            gap = 1 - (sums.along + residual_norm * violation) / (sums.dual_norm * sums.penalty)
            return larger(abs(gap), violation / math.sqrt(self.energy))
        shortfall = 1 - lam / sums.dual_norm
        of_loss = shortfall * shortfall * sums.residual_square / (2 * lam)
        return 1 + (of_loss - sums.along / sums.dual_norm) / sums.penalty

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        self.steps = 0
        if self.energy <= radius * radius or lam >= self.first_lam:
            return True
        if lam + radius == 0:  # the closest fit needs more digits
            return False
        for part in range(2):  # no momentum yet
            for j in range(self.units.size):
                self.last_x[part, j] = self.x[part, j]
                self.last_v[part, j] = self.v[part, j]
        work = 0.0
        while True:
            sums = self._sums()
            target = lam + self.lam * radius / math.sqrt(sums.residual_square)
            self.lam = larger(target, smaller(self.lam, _CONTINUATION * sums.dual_norm))
            error = self._error(sums, lam, radius)
            if error <= _GAP_SHARE * self.tol:
                return True
            is_rounding = error * self.lam < _ROUNDING * self.first_lam
            if is_rounding or self.steps + _SWEEPS > self.most_steps or self.is_spent(work):
                return False
            if self.steps:
                self._extrapolate()
            for _ in range(_SWEEPS):
                work += (_costs.DESCENT_MOVE * self._sweep() + _costs.PASS) * self.units.size
            self.steps += _SWEEPS
            self.record()

    @compiled
    def residual_square(self) -> float:
        return self._sums().residual_square

    @compiled
    def write_x(self, x: Vector) -> None:
        for j in range(self.units.size):
            for part in range(2):
                x[2 * j + part] = self.x[part, j] * self.units[j]
