"""Orthant-wise quasi-Newton steps with continuation, for ½‖A x − b‖² + λ g(x) and a separable g.

Andrew and Gao, "Scalable training of L1-regularized log-linear models" (2007), here for groups
too. A prox step tells which groups are active, and in which directions u. There the objective is
smooth, with the gradient λ w u − Aᴴ(b − A x). L-BFGS learns the curvature of the loss, and that of
g is known. A group that a step would turn around goes to zero instead.

λ starts high and falls. Under ‖A x − b‖ ≤ σ, each step takes the λ at which the model expects
the residual to be σ, as in sequential quadratic programming.

All the work is on a working set. If A is stored, a product with that is cheap, and all of A is
scanned only now and then.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.loss import Euclidean
from lbfw._functions.separable import span
from lbfw._functions.squares import Squares
from lbfw._kernels.vectors import TINY, assign, dot, norm, update
from lbfw._methods.dual_search import polish
from lbfw._methods.iteration import STEP_OVERHEAD, Iteration, iterate
from lbfw._methods.owlqn.face import Face
from lbfw._methods.owlqn.group_face import face_for
from lbfw._methods.protocol import Job, Method, Run, merit
from lbfw._methods.working_set import WorkingSet, unstored_set, working_set
from lbfw._problem.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._types import Vector

# λ stays above this share of the dual norm, so that few groups enter by mistake.
_CONTINUATION = 0.5

# If the last step left the dual norm within this factor of λ, it may fall twice over.
_NEARLY_OPTIMAL = 1.15

# Where nothing correlates at all, λ starts here, which keeps r / λ within range.
_LEAST_LAM = 1e-100

# If λ falls this far below its start, σ is out of reach or as good as zero.
_COLLAPSED = 1e-9

# After this many tries in a row with no way down, only rounding can be in the way.
_MOST_FAILURES = 60

# A group joins the working set at this share of the correlation that would make it active.
_ENTRY_SHARE = 0.9

# A scan of a stored A adds at most this many groups, or else as many as are active.
_FIRST_GROUPS = 100

# While those few hold λ up, they are solved to this gap before the next scan.
_STAGE_GAP = 0.1

# The working set is chosen afresh if this share of it is inactive, and at least so many groups.
_INACTIVE_SHARE = 0.3
_MANY_INACTIVE = 200

# That forgets the pairs, so it waits for this many steps, and then for as many as have been taken.
_FIRST_WAIT = 12

# Nanoseconds of a step for each entry in the working set.
_ENTRY_COST = 8.0


@struct
class OwlQn(Iteration):
    loss: Euclidean
    stage: Squares  # the loss at the present λ
    columns: WorkingSet
    face: Face
    x: Vector  # up to date only between turns
    units: Vector
    residual: Vector
    image: Vector  # A move

    lam: float  # zero until the first scan
    first_lam: float
    least_lam: float  # until the next scan
    dual_norm: float  # of Aᴴr
    steps: int
    last_restart: int  # the step at which the working set was last chosen afresh
    work_since_scan: float  # in scans
    scan_interval: float

    def __init__(self, job: Job, start: Point, accuracy: float) -> None:
        super().__init__(job)
        problem = job.problem
        self.stage = Squares(problem.b, 1.0)
        self.x = problem.start_x(start)
        self.units = problem.model.group_units
        self.residual = np.empty(problem.A.m)
        self.image = np.empty(problem.A.m)
        self._use(working_set(problem.model, accuracy))

    def _use(self, columns: WorkingSet) -> None:
        """Start from x on this working set, with nothing learned."""
        self.columns = columns
        self.face = face_for(self.problem.model, columns)
        self.face.gamma = 1.0
        self.lam = self.least_lam = 0.0
        self.steps = 0
        # Along a path the same data come again, and copying their columns would be most of a run.
        is_reusable = columns.has_copies and columns.chosen_for is self.problem.b
        if not is_reusable or columns.size > 2 * np.count_nonzero(self.x) + _FIRST_GROUPS:
            columns.empty()
        columns.chosen_for = self.problem.b

    def advance(self) -> Ending:
        ending = Ending.RUNNING if self.lam else self._start()
        if not ending:
            ending = self._iterate()
        if self.lam:
            self._write_x()
        if ending is Ending.NO_ROOM:
            self._use(unstored_set(self.problem.model))
            return self.advance()
        self.step_cost = self._step_cost()
        return ending

    def best(self) -> Point:
        return Point(self.x, self.residual / self.lam)

    def distrust(self) -> None:
        self._use(working_set(self.problem.model, accuracy=0.0))

    def _step_cost(self) -> float:
        A = self.problem.A
        columns = self.columns
        cost = _ENTRY_COST * columns.size + A.m + STEP_OVERHEAD
        if not columns.is_stored:
            return cost + 2 * A.properties.product_cost + A.n
        products = 1 if columns.has_copies else 2  # copies are in single precision, or in cache
        return cost + products * A.properties.product_cost * columns.size / A.n

    @compiled
    def _write_x(self) -> None:
        for k in range(self.columns.size):
            self.x[self.columns.entries[k]] = self.face.z[k]

    @compiled
    def _enrol(self, first_group: int) -> None:
        """Fill the face's vectors for the working set's groups from this one on."""
        columns = self.columns
        face = self.face
        for k in range(first_group, columns.g.count):
            unit = self.units[columns.groups[k]] if self.units.size > 1 else self.units[0]
            first, last = span(columns.g, k)
            for i in range(first, last):
                face.z[i] = self.x[columns.entries[i]]
                face.correlation[i] = columns.full_gradient[columns.entries[i]]
                face.units[i] = unit
                for row in range(face.memory):
                    face.steps[row, i] = face.raw_changes[row, i] = 0.0

    @compiled
    def _restart(self) -> bool:
        """Add x's support to the working set, and forget the pairs; False if there is no room."""
        if not self.columns.add_support(self.x):
            return False
        self._enrol(0)
        self.face.pairs = 0
        self.face.active = self.columns.g.count
        self.last_restart = self.steps
        return True

    @compiled
    def _start(self) -> Ending:
        """Find the residual of x, and the first λ, which a warm start shows by its correlations."""
        columns = self.columns
        if not self._restart():
            return Ending.NO_ROOM
        penalty = columns.g.value(self.face.z)
        assign(self.residual, 1.0, self.loss.b)
        if dot(self.x, self.x) > 0:
            columns.forward(self.face.z, self.image)
            update(self.residual, 1.0, -1.0, self.image)
        columns.scan(self.residual)
        self._enrol(0)
        lam = columns.whole.relaxed_dual_norm(columns.full_gradient, 0.0) + _LEAST_LAM
        own_lam = self.loss.lam
        if penalty > 0:
            lam *= _CONTINUATION
            if self.loss.radius > 0:
                own_lam = dot(self.face.z[: columns.size], self.face.correlation) / penalty
        self.lam = self.first_lam = larger(lam, own_lam)
        if not self._grow():
            return Ending.NO_ROOM
        self.scan_interval = 1.0
        return Ending.CONVERGED if self._has_converged() else Ending.RUNNING

    @compiled
    def _entry_level(self, low: float, high: float, most: float) -> float:
        """Return a correlation per weight, from `low` up, that about `most` groups exceed."""
        wide_vectors()
        columns = self.columns
        level = low
        for trial in range(20):
            count = 0
            for k in range(columns.whole.count):
                count += columns.outside[k] > level * columns.whole.weights[k]
            if count <= most and (trial == 0 or count >= 0.75 * most):
                return level
            if count > most:
                low = level
            else:
                high = level
            level = (low + high) / 2
        return low

    @compiled
    def _grow(self) -> bool:
        """From a new scan, grow the working set and find the dual norm; False without room."""
        columns = self.columns
        face = self.face
        inactive = columns.g.count - face.active
        is_crowded = inactive > larger(_MANY_INACTIVE, _INACTIVE_SHARE * columns.g.count)
        if is_crowded and self.steps > 2 * self.last_restart + _FIRST_WAIT:
            self._write_x()
            columns.empty()
            self._restart()
        count = columns.g.count
        columns.measure_outside(columns.full_gradient)
        target = self.loss.lam
        if self.loss.radius > 0:
            target = self.lam * smaller(self.loss.radius / norm(self.residual), 1.0)
        if columns.is_stored:
            outside = columns.whole.largest_ratio(columns.outside, 0.0)
            most = larger(_FIRST_GROUPS, face.active)
            level = self._entry_level(_ENTRY_SHARE * target, outside, most)
            self.least_lam = _CONTINUATION * level
            self.scan_interval = 1.0 if outside > self.lam else 2 * self.scan_interval
        else:
            level = _ENTRY_SHARE * larger(target, _CONTINUATION * self.lam)
        if not columns.grow(0.0, level, columns.entries.size):
            return False
        self._enrol(count)
        if columns.has_copies and (columns.g.count > count or face.pairs == 0):
            columns.adjoint(self.residual, face.correlation)  # the scan may have been rough
        self.work_since_scan = 0.0
        inside = columns.g.relaxed_dual_norm(face.correlation, self.lam)
        self.dual_norm = larger(inside, level)  # no group outside is above that
        return True

    @compiled
    def _has_converged(self) -> bool:
        """Measure the gap just after a scan, with the residual as y."""
        penalty = self.columns.g.value(self.face.z)
        violation = self.violation_of(self.residual)
        self.gap = self.loss.relative_gap(self.residual, penalty, self.residual, self.dual_norm)
        self.merit = smaller(self.merit, merit(violation / self.scale, self.gap))
        return self.meets_goal(violation, self.gap)

    @compiled
    def _is_scan_due(self) -> bool:
        """Whether it is time to look beyond the working set of a stored A."""
        g = self.columns.g
        residual = self.residual
        penalty = g.value(self.face.z)
        self.dual_norm = g.relaxed_dual_norm(self.face.correlation, self.lam)
        violation = self.violation_of(residual)
        if self.work_since_scan >= self.scan_interval:
            return True
        if self.lam <= self.least_lam:
            self.stage.lam = self.lam
            gap = self.stage.relative_gap(residual, penalty, residual, self.dual_norm)
            return abs(gap) <= _STAGE_GAP
        gap = self.loss.relative_gap(residual, penalty, residual, self.dual_norm)
        return violation <= self.violation_tol and abs(gap) <= self.gap_tol

    @compiled
    def _lam_for_radius(self, predicted_square: float) -> float:
        """Return the λ at which the model's ‖r‖², which is this at the present λ, is σ²."""
        radius = self.loss.radius
        growth = self.face.gamma * self.face.weight_square + TINY  # of ‖r‖² with λ²
        square = self.lam * self.lam + (radius * radius - predicted_square) / growth
        return math.sqrt(larger(square, 0.0))

    @compiled
    def _step(self) -> bool:
        """Move λ, z and the residual; return False if no move leads down."""
        face = self.face
        continuation = _CONTINUATION
        if self.dual_norm < _NEARLY_OPTIMAL * self.lam:
            continuation *= _CONTINUATION
        least = smaller(self.lam, continuation * larger(self.dual_norm, self.lam))
        least = larger(least, self.least_lam)
        if self.loss.radius == 0:
            self.lam = larger(self.loss.lam, least)
        lam = self.lam
        decrease = face.activate(lam)
        decrease += face.choose_direction()
        self.steps += 1
        if self.loss.radius > 0:
            wanted = self._lam_for_radius(dot(self.residual, self.residual) - decrease)
            self.lam = smaller(larger(wanted, least), lam / _CONTINUATION)
        retreat = (self.lam - lam) * face.gamma
        slope = face.propose(1.0, retreat, self.lam)
        if not slope > 0:
            slope = face.propose(0.0, retreat, self.lam)
        if not slope > 0:
            face.pairs = 0
            return False

        self.columns.forward(face.move, self.image)
        curvature = dot(self.image, self.image)
        share = 1.0 if slope > curvature / 2 else slope / curvature
        update(self.residual, 1.0, -share, self.image)
        self.columns.adjoint(self.residual, face.new_correlation)
        face.accept(share)
        return True

    @compiled
    def _iterate(self) -> Ending:
        columns = self.columns
        monitor = self.monitor
        failures = 0
        while True:
            stepped = self._step()
            failures = 0 if stepped else failures + 1
            if self.loss.radius > 0 and self.lam < _COLLAPSED * self.first_lam:
                return Ending.STALLED
            if failures > _MOST_FAILURES:
                return Ending.PRECISION
            self.work_since_scan += columns.size / self.x.size

            has_scanned = stepped and not columns.is_stored
            if not has_scanned and (not stepped or self._is_scan_due()):
                columns.scan(self.residual)
                has_scanned = True
            if has_scanned and not self._grow():
                return Ending.NO_ROOM
            converged = has_scanned and self._has_converged()
            halted = False
            if stepped:
                if monitor.observed:
                    self._write_x()
                gap = self.gap if has_scanned else math.inf
                halted = monitor.tick(self.x, self.residual, norm(self.residual), gap, False)
            if converged:
                return Ending.CONVERGED
            if halted or monitor.nit >= self.until:
                return Ending.PAUSED


def _supports(problem: Problem) -> bool:
    is_noisy = isinstance(problem.loss, Euclidean) and not problem.is_exact
    return is_noisy and problem.model.separable is not None


def _run(job: Job, start: Point) -> Run:
    method = OwlQn(job, start, job.tolerances.gap)
    is_stored = job.problem.A.properties.matrix is not None  # then its own steps are far cheaper
    return iterate(job, method, None if is_stored else polish)


OWLQN = Method("owlqn", _supports, _run)
