"""Minimise a quadratic model of the loss plus the penalty, by L-BFGS on a `Face`.

The model's Hessian is H = Cᵀ diag(h) C. A step goes to the least of the smooth model along its
direction, and is cut back to the corners that it passes, as in Moré and Toraldo, "On the solution
of large quadratic programming problems with bound constraints" (1991). Without corners these are
the steps of conjugate gradients, whose one direction of memory does not survive the cuts.

The preconditioner is at first the diagonal. Once that needs more steps than a `Factor` would cost,
it is one of those. With a fresh factor and the ℓ1 norm, this is the active set method.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import EPSILON, assign, dot, update
from lbfw._methods.lbfgs import Lbfgs, single_dot
from lbfw._methods.newton.columns import Columns
from lbfw._methods.newton.face import Face
from lbfw._methods.newton.factor import Factor
from lbfw._monitor.monitor import Monitor
from lbfw._types import Indices, SingleVector, Vector

# So many pairs outlast the few large eigenvalues that correlated columns have.
_MEMORY = 12

# A model that takes this many steps beyond one for each entry is given up.
_MOST_STEPS = 2000

# A step that raises the objective is shortened by this factor, at most so many times.
_RETREAT = 0.25
_MOST_RETREATS = 20

# A step to a corner is this much longer, so that rounding cannot leave it short.
_PAST_CORNER = 1 + 1e-9

# A factor takes about this many steps beyond one for each change of the face,
_FACTORED_STEPS = 3

# and its making is spread over this many problems.
_SERVED = 8

# It takes in only the entries that have this share of the strongest pull, since each is costly.
_STRONG = 0.5

# It is made anew once the steps that its staleness has caused have cost this many makings.
_PATIENCE = 2.0


@compiled
def _weighted_square(image: SingleVector, weights: SingleVector) -> float:
    wide_vectors()
    total = 0.0
    for i in range(image.size):
        total += np.float64(weights[i] * image[i]) * image[i]
    return total


@struct
class Descent(Lbfgs):
    face: Face
    columns: Columns
    factor: Factor
    monitor: Monitor  # only for its clock
    weights: SingleVector  # h
    squares: Vector  # the diagonal of H, for each entry of the design; negative if unknown

    count: int  # of the steps so far
    is_factored: bool
    debt: float  # the nanoseconds that a stale factor has cost

    # For each entry of the face.
    diagonal: Vector
    z: Vector  # r, preconditioned
    moves: Vector  # 1 if it may, and else 0
    p: Vector
    trial: Vector
    work: Vector
    wanted: Vector
    unknown: Indices

    image: SingleVector  # C p
    moved: SingleVector  # C (trial − x)

    def __init__(self, face: Face, columns: Columns, monitor: Monitor, most_factored: int) -> None:
        super().__init__(_MEMORY, face.entries.size, gamma=1.0)
        self.face = face
        self.columns = columns
        self.factor = Factor(columns, most_factored)
        self.monitor = monitor
        n = face.entries.size
        self.squares, self.diagonal, self.z, self.moves = np.zeros((4, n))
        self.p, self.trial, self.work, self.wanted = np.zeros((4, n))
        self.unknown = np.empty(n, np.uint64)
        self.weights, self.image, self.moved = np.empty((3, columns.height), np.float32)

    @compiled
    def weigh(self, weights: Vector, keeps_diagonal: bool) -> None:
        """Take in h. If it has changed little, the last diagonal is good enough."""
        wide_vectors()
        for i in range(weights.size):
            self.weights[i] = weights[i]
        for j in range(0 if keeps_diagonal else self.squares.size):
            self.squares[j] = -1

    @compiled
    def _find_diagonal(self) -> float:
        """Also return the nanoseconds of a step without a factor."""
        face = self.face
        cost = 0.0
        for i in range(face.size):
            j = face.entries[i]
            cost += 2 * self.columns.costs[j] + _costs.FACE_ENTRY
            self.diagonal[i] = self.squares[j]
        unknown = 0
        for i in range(face.size):
            if self.diagonal[i] < 0:
                self.unknown[unknown] = face.entries[i]
                unknown += 1
        self.columns.squares(self.work, self.unknown[:unknown], self.weights)
        for k in range(unknown):
            self.squares[self.unknown[k]] = larger(self.work[k], 0.0)
        for i in range(face.size):
            self.diagonal[i] = self.squares[face.entries[i]]
        return cost

    @compiled
    def _apply_factor(self) -> int:
        """Improve z. Entries that would go the wrong way stay behind. Count the changes."""
        face = self.face
        entries = face.entries[: face.size]
        strongest = 0.0
        for i in range(face.size):
            strongest = larger(strongest, self.z[i] * face.r[i])
        for i in range(face.size):
            if not face.is_inside[i] and self.z[i] * face.r[i] < _STRONG * _STRONG * strongest:
                self.z[i] = 0 if face.radii[i] == 0 or face.bends[i] > 0 else self.z[i]
            is_round = face.radii[i] > 0 and not 0 < face.bends[i] < self.diagonal[i]
            moves = face.is_inside[i] > 0 or self.z[i] != 0
            self.wanted[i] = moves and not is_round and self.diagonal[i] > 0
            self.work[i] = face.ridges[i] + face.bends[i]
        changes = 0
        is_wrong = True
        while is_wrong:
            changes += self.factor.follow(entries, self.wanted, self.work, self.weights)
            self.factor.solve(self.z, entries, face.r)
            is_wrong = False
            for i in range(face.size):
                if self.wanted[i] and not face.is_inside[i] and self.z[i] * face.r[i] <= 0:
                    self.wanted[i] = self.z[i] = 0
                    is_wrong = True
        return changes

    @compiled
    def precondition(self, size: int) -> None:
        wide_vectors()
        face = self.face
        for i in range(size):
            self.work[i] = self.direction[i] * self.moves[i]
        face.divide(self.p, self.work, self.diagonal)
        if self.is_factored:
            self.factor.solve(self.p, face.entries[:size], self.work)
        for i in range(size):
            self.direction[i] = self.p[i] * self.moves[i]

    @compiled
    def _turn(self) -> float:
        """Find p from z and the pairs, but for what points into a corner. Return its slope."""
        wide_vectors()
        face = self.face
        size = face.size
        for i in range(size):
            self.moves[i] = (face.is_inside[i] > 0) | (self.z[i] != 0)
            self.direction[i] = face.r[i] * self.moves[i]
        if self.pairs:
            self.two_loop(size)
        slope = 0.0
        for i in range(size):
            is_zero_group = (face.radii[i] > 0) & (face.bends[i] == 0)  # which must go along r
            p = (
                self.z[i]
                if is_zero_group | (self.pairs == 0)
                else self.direction[i] * self.moves[i]
            )
            self.p[i] = p = p if (face.is_inside[i] > 0) | (p * face.r[i] > 0) else 0.0
            slope += p * face.r[i]
        return slope

    @compiled
    def _try(self, t: float) -> float:
        """Find the trial at this length and its image, and return the change in the objective."""
        wide_vectors()
        face = self.face
        change = face.cut(self.trial, self.p, t)
        for i in range(face.size):
            uncut = face.x[i] + t * self.p[i]
            is_cut = abs(self.trial[i] - uncut) > 4 * EPSILON * (abs(face.x[i]) + abs(uncut))
            self.work[i] = self.trial[i] - uncut if is_cut else 0.0
        for i in range(self.moved.size):
            self.moved[i] = np.float32(t) * self.image[i]
        self.columns.add(self.moved, face.entries[: face.size], self.work)
        return change + _weighted_square(self.moved, self.weights) / 2

    @compiled
    def _find_trial(self, slope: float) -> bool:
        """Look along p; return whether any trial lowers the objective."""
        wide_vectors()
        if not slope > 0:
            return False
        face = self.face
        entries = face.entries[: face.size]
        for i in range(self.image.size):
            self.image[i] = 0
        self.columns.add(self.image, entries, self.p)
        t = slope / (_weighted_square(self.image, self.weights) + face.curvature(self.p))
        corner = _PAST_CORNER * face.first_corner(self.p)
        t = t if 0 < t < math.inf else corner
        for _ in range(_MOST_RETREATS):
            if self._try(t) < 0:
                return True
            self.pairs = 0  # they have misled
            t = larger(corner, 0.0 if self.is_factored else _RETREAT * t) if t > corner else t / 2
        return False

    @compiled
    def _move(self) -> int:
        """Go to the trial and learn its pair. Count the entries that leave or reach zero."""
        wide_vectors()
        face = self.face
        size = face.size
        row = self.pairs % self.memory
        step = self.steps[row]
        change = self.changes[row]
        for i in range(self.moved.size):
            self.moved[i] *= self.weights[i]
        self.columns.correlate(self.work, face.entries[:size], self.moved)
        count = 0
        for i in range(size):
            count += (face.x[i] != 0) != (self.trial[i] != 0)
            step[i] = self.trial[i] - face.x[i]
        assign(face.x[:size], 1.0, self.trial)
        update(face.v[:size], 1.0, -1.0, self.work)
        assign(self.work[:size], 1.0, face.pull)
        face.linearise()
        for i in range(size):
            change[i] = self.work[i] - face.pull[i]
        self.curvatures[row] = single_dot(size, step, change)
        self.pairs += 1
        return count

    @compiled
    def _weigh_factor(self, step_cost: float, changes: int, is_idle: bool) -> None:
        """Decide whether to begin a factor, or to make it anew."""
        size = self.face.size
        solve = self.factor.solve_cost(size)
        making = size * (step_cost + solve) / 5
        # A factor has only the diagonal of a group's curvature, too little beyond the rank of C.
        is_possible = dot(self.moves[:size], self.moves) <= self.factor.entries.size
        is_possible &= not (self.face.groups and size > self.columns.height)
        if not (self.is_factored and is_possible):
            cost = (changes + _FACTORED_STEPS) * (step_cost + solve) + making / _SERVED
            self.is_factored = is_possible and self.count * step_cost > cost
        elif is_idle:
            self.debt += step_cost + solve
            if self.debt > _PATIENCE * making:
                self.debt = 0.0
                self.factor.forget()

    @compiled
    def minimise(self, aim: float) -> bool:
        """Move the face's x and v until its error is within the aim; return whether it is."""
        self.count = 0
        face = self.face
        size = face.size
        step_cost = self._find_diagonal()
        changes = self.pairs = 0
        face.linearise()
        while not face.error() <= aim:
            if self.count >= _MOST_STEPS + size or self.monitor.should_halt():
                return False
            face.divide(self.z, face.r, self.diagonal)
            face.hold_back(self.z)
            if self.is_factored and self._apply_factor():
                self.pairs = 0
            self._weigh_factor(step_cost, changes, self.pairs > 0)
            self.count += 1
            had_pairs = self.pairs > 0
            if self._find_trial(self._turn()):
                changes += self._move()
            elif had_pairs:
                self.pairs = 0
            else:
                return False
        return True
