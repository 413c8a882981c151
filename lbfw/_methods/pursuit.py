"""Guess a very sparse solution of A x = b by stagewise pursuit.

Donoho, Tsaig, Drori and Starck, "Sparse solution of underdetermined systems of linear equations
by stagewise orthogonal matching pursuit" (2012); Blumensath and Davies, "Gradient pursuits"
(2008).

While the paper's iteration stagnates, the entries of x that are about to become nonzero are those
where Aᴴr is large. A kick brings in the first; this brings in all that stand out of the noise, and
takes conjugate gradient steps on those that are in. Nothing makes the result the ℓ1 minimiser. It
is a guess, to be proven by `dual_search` or dropped, and it gives up early on a harder problem.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.restrictable import Restrictable, span
from lbfw._kernels.vectors import assign, dot, gather, scatter, update
from lbfw._methods.dual_search import find_dual
from lbfw._methods.protocol import SETTLED_GAP, Candidate, Job, Method, Run
from lbfw._methods.working_set import WorkingSet, working_set
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._types import Vector

# Gaussian noise passes this many deviations about once in 700 times.
_STANDS_OUT = 2.96

# A certificate touches fewer than m columns; the rest is room for those that nearly matter.
_ENTRIES_PER_ROW = 2

# When progress is slow and nothing stands out, entries within this share of the largest enter.
_NEAR_LARGEST = 0.8

# A step is slow if it leaves this share of the residual.
_SLOW_STEP = 0.7

# Stored columns are spent, and all of A is scanned, once a slow step gains only this share of the
# best one since the last scan.
_SPENT_GAIN = 0.3

# The guess is dropped unless this many steps halve the residual,
_HALVING_STEPS = 7

# or this many, if they are on stored columns.
_STORED_HALVING_STEPS = 21

# So it is once it has this many unknowns for each equation, more than ℓ1 can usually recover.
_DENSEST = 0.6

# An entry within this many times the typical error of an entry is taken for zero.
_ZERO_WITHIN = 4.0


@struct
class Pursuit(Struct):
    monitor: Monitor
    columns: WorkingSet
    b: Vector
    x: Vector
    residual: Vector
    image: Vector  # A direction

    # These have the working set's entries only.
    z: Vector  # x
    gradient: Vector  # Aᴴr
    last_gradient: Vector
    direction: Vector
    last_square: float  # ‖last_gradient‖²; infinite to forget the direction
    stretch: float  # ‖A direction‖ / ‖direction‖

    def __init__(self, job: Job, columns: WorkingSet, start: Point) -> None:
        problem = job.problem
        self.monitor = job.monitor
        self.columns = columns
        self.b = problem.b
        self.x = problem.start_x(start)
        self.residual = problem.b.copy()
        self.image = np.empty(problem.A.m)
        capacity = min(int(_DENSEST * problem.A.m), columns.entries.size)
        self.z, self.gradient, self.last_gradient, self.direction = np.zeros((4, capacity))
        self.last_square = math.inf

    @compiled
    def _measure(self) -> float:
        """Compute the residual afresh, and return its norm."""
        self.columns.forward(self.z, self.residual)
        return math.sqrt(update(self.residual, -1.0, 1.0, self.b))

    @compiled
    def _threshold(self, slow: bool) -> float:
        """Return the correlation at which a group outside the working set enters."""
        wide_vectors()
        whole = self.columns.whole
        norms = self.columns.outside
        total = largest = 0.0
        for k in range(whole.count):
            total += norms[k] * norms[k]
            largest = larger(largest, norms[k])
        noise = total / larger(whole.count - self.columns.g.count, 1)
        if whole.lower == 0:  # then the norms leave out half of it
            noise *= 2
        # Wilson and Hilferty's quantile of χ², for groups of the average size.
        variance = 2 / 9 * whole.count / whole.size
        root = 1 - variance + _STANDS_OUT * math.sqrt(variance)
        threshold = math.sqrt(noise * root * root * root)
        return smaller(threshold, _NEAR_LARGEST * largest) if slow else threshold

    @compiled
    def _step(self) -> float:
        """Take a conjugate gradient step, and return the residual norm; −1 if there is none.

        It is Polak and Ribière's, which forgets the old direction when new columns matter.
        """
        size = self.columns.size
        gradient = self.gradient[:size]
        square = dot(gradient, gradient)
        beta = larger(square - dot(gradient, self.last_gradient), 0.0) / self.last_square
        length_square = update(self.direction[:size], beta, 1.0, gradient)
        assign(self.last_gradient[:size], 1.0, gradient)
        self.last_square = square
        self.columns.forward(self.direction, self.image)
        curvature = dot(self.image, self.image)
        if not curvature > 0:
            return -1.0
        self.stretch = math.sqrt(curvature / length_square)
        step = dot(self.residual, self.image) / curvature
        update(self.z[:size], 1.0, step, self.direction)
        return math.sqrt(update(self.residual, 1.0, -step, self.image))

    @compiled
    def _prune(self, residual_norm: float) -> None:
        """Clear the groups that entered by chance, and now hold only error."""
        g = self.columns.g
        error = residual_norm / self.stretch / math.sqrt(g.count)
        g.measure(g.last_norms, self.z)
        for k in range(g.count):
            first, last = span(g, k)
            stays = g.last_norms[k] > _ZERO_WITHIN * error
            for i in range(first, last):
                self.z[i] = larger(self.z[i], g.lower) if stays else 0.0
        self.last_square = math.inf

    @compiled
    def pursue(self, target: float) -> float:
        """Go on from x, whose support is the working set; return the residual norm reached."""
        columns = self.columns
        gather(self.z, self.x, columns.entries[: columns.size])
        residual_norm = self._measure() if columns.size else math.sqrt(dot(self.b, self.b))
        checkpoint = residual_norm
        patience = _STORED_HALVING_STEPS if columns.is_stored else _HALVING_STEPS
        next_pruning = target
        best_gain = 0.0
        slow = spent = True
        found = residual_norm <= target
        steps = 0
        while not found:
            if (slow and spent) or not columns.is_stored:
                columns.scan(self.residual)
                columns.find_violations(columns.full_gradient, 0.0, 0.0)
                if not columns.grow(self._threshold(slow), 0.0, self.z.size):
                    break
                gather(self.gradient, columns.full_gradient, columns.entries[: columns.size])
                best_gain = 0.0
            else:
                columns.adjoint(self.residual, self.gradient)
            after = self._step()
            if after < 0:
                break
            gain = residual_norm - after
            best_gain = larger(best_gain, gain)
            slow = after > _SLOW_STEP * residual_norm
            spent = gain < _SPENT_GAIN * best_gain
            residual_norm = after
            if residual_norm <= next_pruning:
                self._prune(residual_norm)
                next_pruning = residual_norm / 2
                residual_norm = self._measure()
                found = residual_norm <= target
            if self.monitor.observed:
                scatter(self.x, self.z, columns.entries[: columns.size])
            if self.monitor.tick(self.x, self.residual, residual_norm, math.inf, False):
                break
            steps += 1
            if steps % patience == 0:
                if residual_norm > checkpoint / 2:
                    break
                checkpoint = residual_norm
        scatter(self.x, self.z, columns.entries[: columns.size])
        return residual_norm


def _supports(problem: Problem) -> bool:
    g = problem.structure.restrictable
    return problem.structure.is_exact and g is not None and (g.is_norm or bool(g.weights.any()))


def _is_plausible(g: Restrictable, x: Vector) -> bool:
    """Whether x is within the bounds, and owes most of its penalty to the part that is sparse."""
    return g.is_norm or (g.contains(x) and g.value(x) <= 2 * dot(g.weights, g.norms(x)))


def _run(job: Job, start: Point) -> Run:
    """Guess x and try to prove it. A guess that does not fit is no candidate."""
    problem, tolerances, monitor = job
    first = monitor.nit
    accuracy = min(tolerances.gap, tolerances.violation / problem.scale)
    columns = working_set(problem.model, accuracy, _ENTRIES_PER_ROW * problem.A.m)
    pursuit = Pursuit(job, columns, start)
    columns.empty()
    if start.x is not None and not (
        columns.add_support(pursuit.x) and columns.size <= pursuit.z.size
    ):
        return Ending.STALLED
    residual_norm = pursuit.pursue(tolerances.violation)
    if monitor.halt:
        yield Candidate(Point(pursuit.x, pursuit.residual))
    if residual_norm <= tolerances.violation and _is_plausible(columns.whole, pursuit.x):
        guess = Point(pursuit.x, start.y)
        y, gap = find_dual(problem, monitor, guess, pursuit.residual, tolerances.gap, columns)
        yield Candidate(
            Point(pursuit.x, y),
            work=(monitor.nit - first) * problem.A.properties.product_cost,
            ready=abs(gap) <= tolerances.gap,
            settled=abs(gap) < SETTLED_GAP,
        )
    return Ending.STALLED


PURSUIT = Method("pursuit", _supports, _run)
