"""Minimise a quadratic model of the loss plus the penalty, by conjugate gradients on a `Face`.

The model's Hessian is H = Cᵀ diag(h) C. A step goes to the least of the smooth model along its
direction, and is cut back to the corners that it passes, as in Moré and Toraldo, "On the solution
of large quadratic programming problems with bound constraints" (1991).

The preconditioner is at first the diagonal. Once that needs more steps than a `Factor` would cost,
it is one of those. With a fresh factor and the ℓ1 norm, this is the active set method.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import assign, dot, update
from lbfw._methods.newton.columns import Columns
from lbfw._methods.newton.face import Face
from lbfw._methods.newton.factor import Factor
from lbfw._monitor.monitor import Monitor
from lbfw._types import Indices, SingleVector, Vector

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
class Descent(Struct):
    face: Face
    columns: Columns
    factor: Factor
    monitor: Monitor  # only for its clock
    weights: SingleVector  # h
    squares: Vector  # the diagonal of H, for each entry of the design; negative if unknown

    steps: int  # of the last call
    is_factored: bool
    debt: float  # the nanoseconds that a stale factor has cost

    # For each entry of the face.
    diagonal: Vector
    z: Vector  # r, preconditioned
    last_r: Vector
    p: Vector
    trial: Vector
    work: Vector
    wanted: Vector
    unknown: Indices

    image: SingleVector  # C p
    moved: SingleVector  # C (trial − x)

    def __init__(self, face: Face, columns: Columns, monitor: Monitor, most_factored: int) -> None:
        self.face = face
        self.columns = columns
        self.factor = Factor(columns, most_factored)
        self.monitor = monitor
        n = face.entries.size
        self.squares, self.diagonal, self.z, self.last_r = np.zeros((4, n))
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
    def _turn(self, beta: float) -> float:
        """p = z + β p, but for what points into a corner. Return the slope along it."""
        wide_vectors()
        face = self.face
        slope = 0.0
        for i in range(face.size):
            p = self.z[i] + beta * self.p[i] * face.is_inside[i]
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
            is_cut = abs(self.trial[i] - uncut) > 1e-12 * abs(face.x[i]) + 1e-12 * abs(uncut)
            self.work[i] = self.trial[i] - uncut if is_cut else 0.0
        for i in range(self.moved.size):
            self.moved[i] = np.float32(t) * self.image[i]
        self.columns.add(self.moved, face.entries[: face.size], self.work)
        return change + _weighted_square(self.moved, self.weights) / 2

    @compiled
    def _step(self, slope: float) -> bool:
        """Move along p; return whether that lowered the objective."""
        wide_vectors()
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
                assign(face.x[: face.size], 1.0, self.trial)
                for i in range(self.moved.size):
                    self.moved[i] *= self.weights[i]
                self.columns.correlate(self.work, entries, self.moved)
                update(face.v[: face.size], 1.0, -1.0, self.work)
                return True
            t = larger(corner, 0.0 if self.is_factored else _RETREAT * t) if t > corner else t / 2
        return False

    @compiled
    def _weigh_factor(self, step_cost: float, changes: int, is_idle: bool) -> None:
        """Decide whether to begin a factor, or to make it anew."""
        size = self.face.size
        solve = self.factor.solve_cost(size)
        making = size * (step_cost + solve) / 5
        # A factor has only the diagonal of a group's curvature, on which more columns than rows rely.
        is_possible = size <= self.factor.entries.size
        is_possible &= not (self.face.groups and size > self.columns.height)
        if not (self.is_factored and is_possible):
            cost = (changes + _FACTORED_STEPS) * (step_cost + solve) + making / _SERVED
            self.is_factored = is_possible and self.steps * step_cost > cost
        elif is_idle:
            self.debt += step_cost + solve
            if self.debt > _PATIENCE * making:
                self.debt = 0.0
                self.factor.forget()

    @compiled
    def minimise(self, aim: float) -> bool:
        """Move the face's x and v until its error is within the aim; return whether it is."""
        self.steps = 0
        face = self.face
        size = face.size
        step_cost = self._find_diagonal()
        last_square = math.inf
        changes = 0
        while True:
            face.linearise()
            if face.error() <= aim:
                return True
            if self.steps >= _MOST_STEPS + size or self.monitor.should_halt():
                return False
            face.divide(self.z, self.diagonal)
            is_changed = self.is_factored and self._apply_factor() > 0
            square = dot(self.z[:size], face.r)
            beta = 0.0 if is_changed else (square - dot(self.z[:size], self.last_r)) / last_square
            slope = self._turn(larger(beta, 0.0))
            if not slope > square / 2:
                slope = self._turn(0.0)
            self._weigh_factor(step_cost, changes, last_square < math.inf and not is_changed)
            assign(self.last_r[:size], 1.0, face.r)
            last_square = square
            self.steps += 1
            if not self._step(slope):
                return False
            for i in range(size):
                changes += face.is_inside[i] != (face.x[i] != 0) and face.sizes[i] > 0
