"""The prox of total variation and an elastic net in a box, by gradient steps on the dual.

Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising
and deblurring problems" (2009). To minimise ‖u − z‖² / 2t + g(u) + Σ w ‖(D u)_g‖, a *sweep* takes

    u = prox of t g at z − t Dᴴq,
    p′ = the nearest to q + σ D u with ‖p′_g‖ ≤ w,    q′ = p′ + β (p′ − p).

Several sweeps share one pass over memory, block by block, in single precision. Each core takes a
*stretch* of the points, and leaves a widening *seam* at each end, which is filled in afterwards.
The result is the same for any number of cores.

A vector has a row for each *plane*: a channel, or its real or imaginary part. A dual one has those
rows for each axis in turn. It is zero at the far edge of that axis, and has zeros before each row.
So a point's neighbour is always at one distance, and no loop tests for an edge.
"""

import itertools
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.terms.grid import GridTerm
from lbfw._operators.wiring import NO_WORK, REAL, side_by_side, threads
from lbfw._types import Array, Indices, SingleMatrix, SingleVector

#: The sweeps in one pass over memory, which is one iteration.
SWEEPS = 4

#: Each axis has one bit of a byte.
MOST_AXES = 8

# The points of a block, all of whose rows fit in the first cache.
_BLOCK = 1024

# The numbers in a cache line.
_LINE = 16

# It keeps a weight of zero from being divided by zero.
_TINY = np.float32(1e-30)

# The step of a sweep, times the Lipschitz constant. With momentum it must be under 4/3.
_STEP = 1.3

# The same without momentum. Over 1, `SWEEPS` must be even.
_PLAIN_STEP = 1.9

#: A descent of up to so many passes gains nothing by momentum, which takes time and memory.
PLAIN_PASSES = 2

# Sweep k has the momentum k / (k + this), as Nesterov has it.
_LAG = 3

# That lets p overshoot by 13% of its way, and overrelaxed PDHG diverges from 8%. This allows 6%.
_DESCENT_LAG = 5


class Variation(NamedTuple):
    value: float  # Σ w ‖(D x)_g‖
    pairing: float  # ⟨p, D x⟩, which is no larger


def reach(passes: int) -> float:
    """Return about how many gradient steps of unit length a descent is worth."""
    sweeps = SWEEPS * passes
    if passes <= PLAIN_PASSES:
        return _PLAIN_STEP * sweeps
    return _STEP * sweeps * (1 + sweeps / (2 * _DESCENT_LAG + 2))


@inner
def _place(values: SingleMatrix, first: int) -> int:
    """Return where a block's weights or bounds are. If all are equal, one block serves for all."""
    return first if values.shape[1] > _BLOCK else 0


def _aligned(rows: int, length: int) -> Array:
    """Return zeros in rows that start on cache lines, and not on the same sets of the cache."""
    length = _LINE * (math.ceil(length / _LINE) | 1)
    numbers = np.zeros(rows * length + _LINE, np.float32)
    start = -numbers.ctypes.data // numbers.itemsize % _LINE
    return numbers[start : start + rows * length].reshape(rows, length)


@struct
class VariationProx(Struct):
    """It starts with g = 0 and no momentum, and then q is p."""

    points: int
    margin: int  # whole blocks that hold the longest stride
    strides: Indices
    factors: SingleVector
    has_neighbour: Annotated[Array, np.uint8, 1]
    weights: SingleMatrix  # with a row for each group at a point
    has_net: bool
    centre: float  # where the net is least
    net_weights: SingleMatrix
    ridges: SingleMatrix
    is_bounded: bool
    lowers: SingleMatrix
    uppers: SingleMatrix
    z: SingleMatrix
    u: SingleMatrix
    p: SingleMatrix
    q: SingleMatrix
    has_momentum: bool
    squares: SingleVector  # work space for a block
    t: float  # these four are of the sweeps under way
    step: float
    earlier: int
    lag: int

    def __init__(self, term: GridTerm) -> None:
        self.term = term
        grid = term.grid
        shape = grid.points
        self.points = math.prod(shape)
        strides = [math.prod(shape[axis + 1 :]) * (shape[axis] > 1) for axis in grid.axes]
        self.strides = np.array(strides, np.uint64)
        self.margin = _BLOCK * math.ceil(max(strides) / _BLOCK)
        self.factors = np.array(grid.factors, np.float32) * (self.strides > 0)
        self.square_norm = max(4 * float(self.factors @ self.factors), 1.0)  # at least ‖D‖²
        self.has_neighbour = np.zeros(self.points, np.uint8)
        for bit, axis in enumerate(grid.axes):
            np.moveaxis(self.has_neighbour.reshape(shape), axis, 0)[:-1] |= 1 << bit
        self.weights = self._stored(term.weights, term.groups_at_point, term.shaped_weights)
        self.z = self.new_vector()
        self.u = self.new_vector()
        self.p = self.q = _aligned(len(strides) * len(self.z), self.margin + self.points)
        self.squares = _aligned(1, _BLOCK)[0]
        self._divide()

    def _divide(self) -> None:
        """Give each core that pays a stretch, with room for its two seams."""
        count = threads(_costs.VARIATION_SWEEP * SWEEPS * self.p.size)
        count = max(min(count, self.points // ((2 * SWEEPS + 1) * max(self.margin, _BLOCK))), 1)
        self._seams = [_BLOCK * (k * self.points // count // _BLOCK) for k in range(1, count)]
        beyond = SWEEPS * self.margin
        stretches = itertools.pairwise([-beyond, *self._seams, self.points + beyond])
        own = self.reference(VariationProx)
        self._sweep_stretches = side_by_side(
            [
                Call(_sweep_stretch, (REAL, 0), (REAL, 0), _aligned(1, _BLOCK)[0], (own, *ends))
                for ends in stretches
            ]
        )

    def _stored(self, values: Array | float, rows: int, shaped: Callable[[Array], Array]) -> Array:
        """Return weights or bounds by rows, given the way to view them with the points first."""
        values = np.asarray(values)
        if values.min() == values.max():
            return np.full((rows, _BLOCK), values.min(), np.float32)
        stored = np.empty((rows, self.points), np.float32)
        stored.T.reshape(shaped(values).shape)[...] = shaped(values)
        return stored

    def limit(self, lower: Array | float, upper: Array | float) -> None:
        """Set the bounds, each a number or an array like x."""
        self.is_bounded = True
        self.lowers = self._stored(lower, len(self.z), self.term.shaped)
        self.uppers = self._stored(upper, len(self.z), self.term.shaped)

    def charge(self, weights: Array | float, ridges: Array | float, centre: float) -> None:
        """Set the net of u − centre. Its weights and ridges are numbers, or arrays like x."""
        self.has_net = bool(np.any(weights) or np.any(ridges))
        self.centre = centre
        self.net_weights = self._stored(weights, len(self.z), self.term.shaped)
        self.ridges = self._stored(ridges, len(self.z), self.term.shaped)

    def new_vector(self) -> Array:
        return _aligned(self.term.grid.channels * self.term.width, self.points + self.margin)

    def shaped(self, vector: Array) -> Array:
        """Return a view in the shape that the term gives to x."""
        grid = self.term.grid
        return vector[:, : self.points].T.reshape(*grid.points, grid.channels, self.term.width)

    def shaped_dual(self) -> Array:
        """Return a view of p in the shape that the term gives to that."""
        grid = self.term.grid
        rows = self.p[:, self.margin : self.margin + self.points]
        return rows.T.reshape(*grid.points, len(grid.axes), grid.channels, self.term.width)

    def start_from(self, p: Array) -> None:
        own = self.shaped_dual()
        own[...] = self.term.shaped_dual(p)
        for k, axis in enumerate(self.term.grid.axes):
            np.moveaxis(own[..., k, :, :], axis, 0)[-1] = 0

    def use_momentum(self) -> None:
        """Start q at p, in memory of its own."""
        if not self.has_momentum:
            self.q = _aligned(*self.p.shape)
        self.q[...] = self.p
        self.has_momentum = True

    def release(self) -> None:
        """Free all but p."""
        nothing = np.empty((0, 0), np.float32)
        self.z = self.u = self.q = nothing
        self.net_weights = self.ridges = self.lowers = self.uppers = nothing

    def sweep(self, t: float, earlier: int, lag: int = _LAG) -> None:
        """Make `SWEEPS` of them, with Nesterov's momentum after so many, if it has any."""
        self.t = t
        self.step = (_STEP if self.has_momentum else _PLAIN_STEP) / (t * self.square_norm)
        self.earlier = earlier
        self.lag = lag
        self._sweep_stretches(NO_WORK, NO_WORK)
        for middle in self._seams:
            self._sweep_seam(middle)

    def descend(self, t: float, passes: int) -> None:
        """Sweep from p at rest, and find the u of the last p."""
        if passes > PLAIN_PASSES or self.has_momentum:
            self.use_momentum()
        for k in range(passes):
            self.sweep(t, SWEEPS * k, _DESCENT_LAG)
        self.find_u(t)

    @compiled
    def _shrink(self, plane: int, t: float, first: int) -> None:
        """u = the net's prox at u, on a block of one plane. It can be exactly the centre."""
        wide_vectors()
        u = self.u[plane, first:]
        weights = self.net_weights[plane, _place(self.net_weights, first) :]
        ridges = self.ridges[plane, _place(self.ridges, first) :]
        centre = np.float32(self.centre)
        step = np.float32(t)
        for j in range(smaller(_BLOCK, self.points - first)):
            threshold = step * weights[j]
            stiffness = step * ridges[j]
            shrunk = smaller(larger(centre, u[j] - threshold), u[j] + threshold)
            u[j] = shrunk - (shrunk - centre) * (stiffness / (np.float32(1) + stiffness))

    @compiled
    def _find_u(self, dual: SingleMatrix, t: float, first: int) -> None:
        """u = prox(z − t Dᴴ dual), on a block."""
        wide_vectors()
        count = smaller(_BLOCK, self.points - first)
        planes = len(self.u)
        for plane in range(planes):
            u = self.u[plane, first:]
            z = self.z[plane, first:]
            for axis in range(self.strides.size):
                row = dual[axis * planes + plane]
                here = row[self.margin + first :]
                behind = row[self.margin + first - np.int64(self.strides[axis]) :]
                factor = np.float32(t * self.factors[axis])
                if axis == 0:
                    for j in range(count):
                        u[j] = z[j] + factor * (here[j] - behind[j])
                else:
                    for j in range(count):
                        u[j] += factor * (here[j] - behind[j])
            if self.has_net:
                self._shrink(plane, t, first)
            if not self.is_bounded:
                continue
            lowers = self.lowers[plane, _place(self.lowers, first) :]
            uppers = self.uppers[plane, _place(self.uppers, first) :]
            for j in range(count):
                u[j] = smaller(larger(u[j], lowers[j]), uppers[j])

    @compiled
    def _ascend(self, row: int, first: int, squares: SingleVector) -> None:
        """q += σ D u on a block of one row, whose squares are added to `squares`."""
        wide_vectors()
        axis, plane = divmod(row, len(self.u))
        here = self.u[plane, first:]
        ahead = self.u[plane, first + np.int64(self.strides[axis]) :]
        has_neighbour = self.has_neighbour[first:]
        bit = np.uint8(1 << axis)
        q = self.q[row, self.margin + first :]
        factor = np.float32(self.step * self.factors[axis])
        for j in range(smaller(_BLOCK, self.points - first)):
            moved = q[j] + factor * (ahead[j] - here[j])
            moved = moved if has_neighbour[j] & bit else np.float32(0)
            q[j] = moved
            squares[j] += moved * moved

    @compiled
    def _update_group(self, group: int, first: int, squares: SingleVector) -> None:
        """q = p′, on a block of one group's rows."""
        wide_vectors()
        count = smaller(_BLOCK, self.points - first)
        members = len(self.p) // len(self.weights)
        rows = range(group * members, (group + 1) * members)
        weights = self.weights[group, _place(self.weights, first) :]
        shares = squares
        for j in range(count):
            squares[j] = 0
        for row in rows:
            self._ascend(row, first, squares)
        if members == 1:
            q = self.q[group, self.margin + first :]
            for j in range(count):
                q[j] = smaller(larger(q[j], -weights[j]), weights[j])
            return
        for j in range(count):
            shares[j] = weights[j] / larger(np.sqrt(squares[j]), larger(weights[j], _TINY))
        for row in rows:
            q = self.q[row, self.margin + first :]
            for j in range(count):
                q[j] *= shares[j]

    @compiled
    def _extrapolate(self, momentum: float, first: int) -> None:
        """Given q = p′, find the new p and q on a block."""
        wide_vectors()
        beta = np.float32(momentum)
        for row in range(len(self.p)):
            p = self.p[row, self.margin + first :]
            q = self.q[row, self.margin + first :]
            for j in range(smaller(_BLOCK, self.points - first)):
                projected = q[j]
                q[j] = projected + beta * (projected - p[j])
                p[j] = projected

    @compiled
    def _find_q(self, k: int, first: int, squares: SingleVector) -> None:
        """Finish sweep k on a block."""
        for group in range(len(self.weights)):
            self._update_group(group, first, squares)
        if self.has_momentum:
            self._extrapolate((self.earlier + k) / (self.earlier + k + self.lag), first)

    @compiled
    def sweep_stretch(self, start: int, end: int, squares: SingleVector) -> None:
        """Do all that needs no number from outside: each sweep is `margin` shorter at both ends.

        u runs `margin` points ahead, so that it reads the old q and the new q reads it. Each sweep
        follows the one before at that distance too, while its numbers are still in cache.
        """
        for front in range(start, end, _BLOCK):
            for k in range(SWEEPS):
                lowest = larger(start + (k + 1) * self.margin, 0)
                first = front - k * self.margin
                if lowest <= first < self.points:
                    self._find_u(self.q, self.t, first)
                first -= self.margin
                if lowest <= first < self.points:
                    self._find_q(k, first, squares)

    @compiled
    def _sweep_seam(self, middle: int) -> None:
        """Do what the stretches that meet here have left."""
        for k in range(SWEEPS):
            reach = (k + 1) * self.margin
            for first in range(middle - reach + self.margin, middle + reach, _BLOCK):
                self._find_u(self.q, self.t, first)
            for first in range(middle - reach, middle + reach, _BLOCK):
                self._find_q(k, first, self.squares)

    @compiled
    def find_u(self, t: float) -> None:
        """u = prox(z − t Dᴴp)"""
        for first in range(0, self.points, _BLOCK):
            self._find_u(self.p, t, first)

    @compiled
    def measure(self, x: SingleMatrix) -> Variation:
        wide_vectors()
        members = len(self.p) // len(self.weights)
        squares = self.squares
        value = 0.0
        pairing = 0.0
        for first in range(0, self.points, _BLOCK):
            count = smaller(_BLOCK, self.points - first)
            has_neighbour = self.has_neighbour[first:]
            for group in range(len(self.weights)):
                for j in range(count):
                    squares[j] = 0
                for row in range(group * members, (group + 1) * members):
                    axis, plane = divmod(row, len(x))
                    here = x[plane, first:]
                    ahead = x[plane, first + np.int64(self.strides[axis]) :]
                    p = self.p[row, self.margin + first :]
                    bit = np.uint8(1 << axis)
                    factor = self.factors[axis]
                    total = np.float32(0)
                    for j in range(count):
                        change = factor * (ahead[j] - here[j])
                        change = change if has_neighbour[j] & bit else np.float32(0)
                        squares[j] += change * change
                        total += p[j] * change
                    pairing += float(total)
                weights = self.weights[group, _place(self.weights, first) :]
                total = np.float32(0)
                for j in range(count):
                    total += weights[j] * np.sqrt(squares[j])
                value += float(total)
        return Variation(value, pairing)


@entry
def _sweep_stretch(
    x: Array, out: Array, squares: Array, prox: VariationProx, start: int, end: int
) -> None:
    prox.sweep_stretch(start, end, squares)
