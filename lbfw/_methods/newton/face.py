"""The penalty near an x, on the few entries that may move:

    λ g(x) = Σ a |x| + Σ ρ x² / 2 + Σ w ‖x_g‖,    lower ≤ x ≤ upper.

That covers every sum over groups. Between its corners it is smooth. An entry that is on a corner
stays there unless the gradient pulls it off, and a step that passes a corner is cut back to it.
"""

import math

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.restrictable import member, span
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY, clear, dot
from lbfw._types import Array, Indices, Matrix, Vector

# The rows of `Face.numbers`, at a λ of 1.
_SIZE, _RIDGE, _RADIUS, _LOWER, _UPPER, _SCALE = range(6)

# An entry may move if it lacks only this share of the pull that would make it.
_NEAR = 0.04

# A pull on a free entry counts as on a column of its length with this share of the least weight.
_FREE_SHARE = 0.3


@inner
def _run(face: "Face", g: int) -> tuple[int, int]:
    return face.starts[g], face.starts[g + 1]


def share_of_pull(g: Separable, lacking: float) -> float:
    """Return 1 less a margin. The pull on a group is a mean over its entries, and so steadier."""
    return 1 - lacking * math.sqrt(g.count / g.size)


def _scales(g: Separable, ridges: Array, norms: Array) -> Array:
    """Return what a pull on each entry is measured against; zero if it has only a ridge."""
    weights = g.spread_out(g.weights)
    is_charged = (weights > 0) & (norms > 0)
    of_ridges = np.sqrt(ridges[ridges > 0]).min(initial=1.0)
    least = np.min(weights[is_charged] / norms[is_charged]) if is_charged.any() else of_ridges
    return np.where(weights + ridges > 0, weights, _FREE_SHARE * least * norms + TINY)


@struct
class Face(Struct):
    """Its vectors have a number for each of the first `size` of `entries`."""

    g: Separable
    numbers: Matrix  # with a column for each entry of the design
    nearness: float  # the share of the pull that would move a group, at which it is taken in
    violations: Vector  # work space, for each group of g

    size: int
    entries: Indices
    groups: int  # how many there are, unless g is entrywise
    starts: Indices

    sizes: Vector  # a
    ridges: Vector  # ρ
    radii: Vector  # the w of its group
    lowers: Vector
    uppers: Vector
    scales: Vector

    x: Vector
    v: Vector  # the loss's gradient, negated

    # What `linearise` finds of those two.
    pull: Vector  # v less the gradient of the ridge and of the groups' lengths
    r: Vector  # the steepest way down
    is_inside: Vector  # 1 off the corners, and else 0
    least: Vector  # the corners on either side
    most: Vector
    bends: Vector  # w / ‖x_g‖, or zero
    axes: Vector  # the direction of x_g, or else that of r_g

    def __init__(self, g: Separable, norms: Array) -> None:
        self.g = g
        of_sizes, ridges, radii = (np.full(g.size, each) for each in g.coefficients())
        lowers, uppers = (np.full(g.size, end) for end in g.bounds)
        self.numbers = np.array(
            [of_sizes, ridges, radii, lowers, uppers, _scales(g, ridges, norms)]
        )
        self.bounds = lowers, uppers
        self.nearness = share_of_pull(g, _NEAR)
        self.violations = np.empty(g.count)
        self.entries = np.empty(g.size, np.uint64)
        self.starts = np.zeros(g.count + 1, np.uint64)
        self.sizes, self.ridges, self.radii, self.lowers, self.uppers = np.empty((5, g.size))
        self.scales, self.x, self.v, self.r, self.is_inside, self.pull = np.empty((6, g.size))
        self.least, self.most, self.bends, self.axes = np.zeros((4, g.size))

    @compiled
    def choose(self, x: Vector, v: Vector, lam: float, groups: Indices) -> None:
        """Take in those of these groups that are nonzero, or nearly pulled from zero."""
        g = self.g
        numbers = self.numbers
        level = self.nearness * lam
        g.violations(self.violations, v, lam, level)
        size = count = 0
        for k in groups:
            first, last = span(g, k)
            is_near = self.violations[k] >= level * g.weights[k]
            for place in range(first, last):
                self.entries[size + np.int64(place - first)] = member(g, place)
                is_near |= x[member(g, place)] != 0
            size += is_near * np.int64(last - first)
            count += is_near
            self.starts[count] = size
        self.size = size
        self.groups = 0 if g.length == 1 else count
        for i in range(size):
            j = self.entries[i]
            self.x[i] = x[j]
            self.v[i] = v[j]
            self.sizes[i] = lam * numbers[_SIZE, j]
            self.ridges[i] = lam * numbers[_RIDGE, j]
            self.radii[i] = lam * numbers[_RADIUS, j]
            self.scales[i] = lam * numbers[_SCALE, j]
            self.lowers[i] = numbers[_LOWER, j]
            self.uppers[i] = numbers[_UPPER, j]

    @compiled
    def _find_bends(self) -> None:
        for g in range(self.groups):
            first, last = _run(self, g)
            square = 0.0
            for k in range(first, last):
                square += self.x[k] * self.x[k]
            inverse = 1 / math.sqrt(square) if square > 0 else 0.0
            for k in range(first, last):
                self.bends[k] = self.radii[k] * inverse
                self.axes[k] = self.x[k] * inverse

    @compiled
    def _shrink_zero_groups(self) -> None:
        """Such a group is a corner, whose slopes take up to w of r."""
        for g in range(self.groups):
            first, last = _run(self, g)
            if self.bends[first] == 0 and self.radii[first] > 0:
                length = math.sqrt(dot(self.r[first:last], self.r[first:last])) + TINY
                for k in range(first, last):
                    self.axes[k] = self.r[k] / length
                    self.r[k] *= larger(1 - self.radii[k] / length, 0.0)
                    self.pull[k] -= smaller(self.radii[k], length) * self.axes[k]
                    self.is_inside[k] = 0

    @compiled
    def linearise(self) -> None:
        wide_vectors()
        self._find_bends()
        size = self.size
        for i in range(size):
            x = self.x[i]
            a = self.sizes[i]
            self.pull[i] = pull = self.v[i] - (self.ridges[i] + self.bends[i]) * x
            up = larger(pull - (a if x >= 0 else -a), 0.0)
            down = smaller(pull + (a if x <= 0 else -a), 0.0)
            self.r[i] = (up if x < self.uppers[i] else 0.0) + (down if x > self.lowers[i] else 0.0)
        for i in range(size):
            x = self.x[i]
            is_smooth = (x != 0) | (self.sizes[i] == 0)
            self.is_inside[i] = is_smooth & (x > self.lowers[i]) & (x < self.uppers[i])
        for i in range(size):
            side = (self.x[i] if self.x[i] != 0 else self.r[i]) * self.sizes[i]
            self.least[i] = larger(self.lowers[i], 0.0 if side > 0 else -math.inf)
            self.most[i] = smaller(self.uppers[i], 0.0 if side < 0 else math.inf)
        self._shrink_zero_groups()

    @compiled
    def error(self) -> float:
        """Return about the gap that r leaves, over the penalty.

        A y that is scaled to be feasible loses the largest share by which a pull exceeds its
        weight. Under a ridge it needs no scaling, and loses only the squares of r.
        """
        wide_vectors()
        of_all = of_others = of_ridges = along = 0.0
        penalty = TINY
        for i in range(self.size):
            x = self.x[i]
            r = self.r[i]
            ridge = self.ridges[i]
            share = abs(r) / (self.scales[i] + TINY)
            of_all = larger(of_all, share)
            of_others = larger(of_others, 0.0 if ridge > 0 else share)
            of_ridges += r * r / (2 * ridge) if ridge > 0 else 0.0
            along += r * x if self.sizes[i] + self.radii[i] > 0 else 0.0
            penalty += self.sizes[i] * abs(x) + (ridge / 2 + self.bends[i]) * x * x
        for g in range(self.groups):
            first, last = _run(self, g)
            length = math.sqrt(dot(self.r[first:last], self.r[first:last]))
            of_all = of_others = larger(of_others, length / self.scales[first])
        return smaller(of_all, of_others + of_ridges / penalty) + abs(along) / penalty

    @compiled
    def divide(self, z: Vector, u: Vector, diagonal: Vector) -> None:
        """z = u over the curvature, where the loss has this one and a group has its mean."""
        wide_vectors()
        for i in range(self.size):
            z[i] = u[i] / (diagonal[i] + self.ridges[i] + TINY)
        for g in range(self.groups):
            first, last = _run(self, g)
            if self.radii[first] > 0:
                mean = TINY
                along = 0.0
                for k in range(first, last):
                    mean += diagonal[k] / (last - first)
                    along += self.axes[k] * u[k]
                for k in range(first, last):
                    z[k] = (u[k] + along * self.axes[k] * self.bends[k] / mean) / (
                        mean + self.bends[k]
                    )

    @compiled
    def hold_back(self, z: Vector) -> None:
        """Clear z in each zero group that would gain less by it than some other group.

        While those are far from their best, its pull may be only their error.
        """
        strongest = 0.0
        for g in range(self.groups):
            first, last = _run(self, g)
            if self.bends[first] > 0:
                strongest = larger(strongest, dot(z[first:last], self.r[first:last]))
        for g in range(self.groups):
            first, last = _run(self, g)
            is_zero = self.bends[first] == 0 and self.radii[first] > 0
            if is_zero and dot(z[first:last], self.r[first:last]) < strongest:
                clear(z[first:last])

    @compiled
    def curvature(self, p: Vector) -> float:
        """Return the penalty's second derivative along p."""
        wide_vectors()
        total = 0.0
        for i in range(self.size):
            total += (self.ridges[i] + self.bends[i]) * p[i] * p[i]
        for g in range(self.groups):
            first, last = _run(self, g)
            total -= self.bends[first] * dot(self.axes[first:last], p[first:last]) ** 2
        return total

    @compiled
    def first_corner(self, p: Vector) -> float:
        """Return the least t at which x + t p meets one."""
        wide_vectors()
        t = math.inf
        for i in range(self.size):
            room = (self.most[i] if p[i] > 0 else self.least[i]) - self.x[i]
            t = smaller(t, room / p[i] if p[i] != 0 else math.inf)
        for g in range(self.groups):
            first, last = _run(self, g)
            along = dot(self.axes[first:last], p[first:last])
            if along < 0 < self.bends[first]:
                t = smaller(t, self.radii[first] / self.bends[first] / -along)
        return t

    @compiled
    def cut(self, trial: Vector, p: Vector, t: float) -> float:
        """trial = x + t p, cut back to the corners. Return the change in the objective, but for
        the loss's curvature, in a form in which nothing cancels.
        """
        wide_vectors()
        for i in range(self.size):
            trial[i] = larger(smaller(self.x[i] + t * p[i], self.most[i]), self.least[i])
        change = 0.0
        for g in range(self.groups):
            first, last = _run(self, g)
            along = dot(self.axes[first:last], trial[first:last])
            across = square = 0.0
            for k in range(first, last if self.radii[first] > 0 else first):
                trial[k] = trial[k] if along > 0 else 0.0
                across += (trial[k] - larger(along, 0.0) * self.axes[k]) ** 2
                square += trial[k] * trial[k]
            change += self.radii[first] * across / (math.sqrt(square) + abs(along) + TINY)
        for i in range(self.size):
            move = trial[i] - self.x[i]
            change += move * (self.ridges[i] * move / 2 - self.r[i])
        return change
