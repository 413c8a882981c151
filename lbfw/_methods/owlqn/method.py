"""Orthant-wise quasi-Newton steps with continuation, for F(b − A x) + λ g(x) and a sparse x.

Andrew and Gao, "Scalable training of L1-regularized log-linear models" (2007), here for groups
too. A prox step tells which groups are active, and in which directions u. There the objective is
smooth, with the gradient λ w u − Aᴴy, where y = ∇F. L-BFGS learns the curvature of the loss, and
that of g is known. A group that a step would turn around goes to zero instead.

λ starts high and falls. Under 2 F ≤ σ², such as ‖A x − b‖ ≤ σ, each step takes the λ at which the
model expects to meet that, as in sequential quadratic programming.

All the work is on a working set. If A is stored, a product with that is cheap, and all of A is
scanned only now and then.
"""

import math
import sys

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller
from lbfw._functions.regularisers.restrictable import span
from lbfw._kernels.vectors import SINGLE_EPSILON, TINY, dot, norm
from lbfw._methods.dual_search import polish
from lbfw._methods.iteration import Iteration, iterate
from lbfw._methods.owlqn.face import MEMORY, Face
from lbfw._methods.owlqn.faces import face_for
from lbfw._methods.owlqn.fit import Fit, SmoothFit
from lbfw._methods.owlqn.scaling import column_curvatures
from lbfw._methods.protocol import LIKELY_SPARSITY, Job, Method, Run, merit
from lbfw._methods.working_set import WorkingSet, unstored_set, working_set
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._types import Vector

#: λ stays above this share of the dual norm, so that few groups enter by mistake.
CONTINUATION = 0.5

# If the last step left the dual norm within this factor of λ, it may fall twice over.
_NEARLY_OPTIMAL = 1.15

# Under a constraint, λ is about the right one once the residual is within this factor of σ.
_NEAR_RADIUS = 1.01

# Where nothing correlates at all, λ starts here, which keeps r / λ within range.
_LEAST_LAM = 1e-100

# If λ falls this far below its start, σ is out of reach or as good as zero.
_COLLAPSED = 1e-9

# After this many tries in a row with no way down, only rounding can be in the way.
_MOST_FAILURES = 60

# With a prox that is not exact, a run without progress is left to PDHG after this many steps.
_INEXACT_TRIAL_STEPS = 100

# A group joins the working set at this share of the correlation that would make it active.
_ENTRY_SHARE = 0.9

# A scan of a stored A adds at most this many groups, or else as many as are active.
_FIRST_GROUPS = 100

# While those few hold λ up, they are solved to a dual norm of this many λ before the next scan.
_STAGE_DUAL_NORM = 1.1

# The working set is chosen afresh if this share of it is inactive, and at least so many groups.
_INACTIVE_SHARE = 0.3
_MANY_INACTIVE = 200

# That forgets the pairs, so it waits for this many steps, and then for as many as have been taken.
_FIRST_WAIT = 12

# Columns are scaled to the loss's curvature after this many steps, and again as those double.
_FIRST_RESCALE = 20

# The error of a product with single precision copies, over the typical size of its terms.
_SINGLE_ERROR = 2 * SINGLE_EPSILON

# After this many steps, the conditioning is what holds a run back. It then gets up to so many
# pairs, as long as they add under half to a step, at these nanoseconds for an entry of each.
_LONG_RUN = 150
_LONG_MEMORY = 24
_PAIR_COST = 1.0

# The share of a product that a scan of a dense matrix takes.
_ROUGH_SCAN_SHARE = 0.25

# Each product with an operator gives the full gradient. To search it takes longer than the rest of
# a step if the working set has under this share of x, and is then done once in so many steps.
_SMALL_SHARE = 0.05
_SEARCH_STEPS = 4


@struct
class OwlQn(Iteration):
    fit: Fit
    columns: WorkingSet
    face: Face
    x: Vector  # up to date only between turns
    units: Vector
    is_norm: bool  # whether g is one

    lam: float  # zero until the first scan
    first_lam: float
    ridge_lam: float  # the last λ, over the loss's curvature
    least_lam: float  # until the next scan
    violation: float  # at the last scan
    dual_norm: float  # of Aᴴy
    steps: int
    last_restart: int  # the step at which the working set was last chosen afresh
    work_since_scan: float  # in scans
    scan_interval: float

    # In estimated nanoseconds. A step's cost grows with the working set, so work ends a turn too.
    product_cost: float
    work: float
    until_work: float

    def __init__(self, job: Job, start: Point, accuracy: float) -> None:
        super().__init__(job)
        problem = job.problem
        self.fit = (Fit if problem.structure.is_euclidean else SmoothFit)(problem.loss)
        self.is_norm = problem.g.is_norm
        self.ridge_lam = problem.loss.lam / problem.loss.curvature
        self.x = problem.start_x(start)
        self.units = problem.model.group_units
        if problem.structure.groupwise is None:  # its prox takes one step for all entries
            self.units = np.array([1 / problem.A.properties.column_norm])
        self.product_cost = problem.A.properties.product_cost
        self._first_step = self.monitor.nit
        self._next_rescale = self._first_step + _FIRST_RESCALE
        if problem.structure.is_euclidean or problem.structure.groupwise is None:
            self._next_rescale = sys.maxsize
        self._use(working_set(problem.model, accuracy))
        self._is_rough = accuracy > 0 and self.columns.copies.dtype.char in "fF"

    def _use(self, columns: WorkingSet) -> None:
        """Start from x on this working set, with nothing learned."""
        self.columns = columns
        self.face = face_for(self.problem.model, columns)
        self.face.set_memory(MEMORY)
        self.fit.image[:] = 0
        self.face.gamma = 1 / self.loss.curvature
        self.lam = self.least_lam = 0.0
        self.steps = 0
        columns.resume(self.problem.b, 2 * int(np.count_nonzero(self.x)) + _FIRST_GROUPS)
        if not columns.has_copies:
            columns.empty()

    def _rescale(self) -> None:
        """Start again in units that suit the loss's curvature here, if that is uneven."""
        curvatures = column_curvatures(self.problem, self.x, self.fit.residual)
        if curvatures is not None:
            self.units = self.problem.model.group_units * np.sqrt(self.loss.curvature / curvatures)
            self._use(self.columns)

    def _adapt(self) -> None:
        """Between turns, take more precision or more pairs if the run has come to need them."""
        A = self.problem.A
        error = _SINGLE_ERROR * norm(self.fit.y) * A.properties.column_norm / math.sqrt(A.m)
        if self._is_rough and error > self.gap_tol * self.lam:
            self.distrust()
        elif self.steps >= _LONG_RUN and self.face.memory == MEMORY:
            affordable = self.step_cost / (_PAIR_COST * self.columns.size + 1)
            self.face.set_memory(int(np.clip(affordable, MEMORY, _LONG_MEMORY)))

    def advance(self) -> Ending:
        if self.lam:
            self._adapt()
        before = self.work
        first = self.monitor.nit
        self.until_work = before + self.turn_work if self.columns.is_stored else math.inf
        ending = self._advance_and_rescale()
        self.step_cost = (self.work - before) / max(self.monitor.nit - first, 1)
        has_own_lam = (
            self.lam <= self.loss.lam or 2 * self.fit.cost <= (_NEAR_RADIUS * self.loss.radius) ** 2
        )
        self.on_target = has_own_lam and CONTINUATION * self.dual_norm < self.lam
        return ending

    def _advance_and_rescale(self) -> Ending:
        until = self.until
        while self._next_rescale < until:
            self.until = self._next_rescale
            ending = self._advance()
            self.until = until
            if ending is not Ending.PAUSED or self.monitor.halt or self.work >= self.until_work:
                return ending
            self._next_rescale += self.monitor.nit - self._first_step
            self._rescale()
        return self._advance()

    def _advance(self) -> Ending:
        ending = Ending.RUNNING if self.lam else self._start()
        if not ending:
            ending = self._iterate()
        if self.lam:
            self._write_x()
        if ending is Ending.NO_ROOM:
            self._use(unstored_set(self.problem.model))
            return self._advance()
        return ending

    def best(self) -> Point:
        return Point(self.x, self.fit.y / self.lam)

    def distrust(self) -> None:
        self._is_rough = False
        self._use(working_set(self.problem.model, accuracy=0.0))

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
        face.enrol(first_group, self.ridge_lam)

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
        if dot(self.x, self.x) > 0:
            columns.forward(self.face.z, self.fit.image)
        self.fit.begin()
        columns.scan(self.fit.y)
        self._enrol(0)
        lam = columns.whole.dual_norm_at(self.x, columns.full_gradient, self.loss.lam) + _LEAST_LAM
        own_lam = self.loss.lam
        if penalty > 0:
            lam *= CONTINUATION
            if self.loss.radius > 0:
                own_lam = dot(self.face.z[: columns.size], self.face.correlation) / penalty
        self.lam = self.first_lam = larger(lam, own_lam)
        if not self._grow():
            return Ending.NO_ROOM
        self.scan_interval = 1.0
        return Ending.CONVERGED if self._has_converged() else Ending.RUNNING

    @compiled
    def _target_lam(self) -> float:
        """Return about the λ that the run will end at."""
        if self.loss.radius > 0:
            return self.lam * smaller(self.loss.radius / math.sqrt(2 * self.fit.cost), 1.0)
        return self.loss.lam

    @compiled
    def _grow(self) -> bool:
        """From a new scan, grow the working set; return False if there is no room."""
        columns = self.columns
        face = self.face
        inactive = columns.g.count - face.active
        is_crowded = inactive > larger(_MANY_INACTIVE, _INACTIVE_SHARE * columns.g.count)
        if is_crowded and self.steps > 2 * self.last_restart + _FIRST_WAIT:
            self._write_x()
            columns.empty()
            self._restart()
        count = columns.g.count
        target = self._target_lam()
        most = larger(_FIRST_GROUPS, face.active)
        if not columns.is_stored:
            target = larger(target, CONTINUATION * self.lam)
            most = math.inf
        elif not columns.has_copies:  # then a needless group costs far less than another scan
            most = larger(most, LIKELY_SPARSITY * smaller(self.fit.y.size, columns.whole.count))
        columns.find_violations(columns.full_gradient, self.lam, _ENTRY_SHARE * target)
        if not columns.admit(_ENTRY_SHARE * target, most):
            return False
        if columns.is_stored:
            self.least_lam = CONTINUATION * columns.level
            is_violated = columns.worst_violation() > self.lam
            self.scan_interval = 1.0 if is_violated else 2 * self.scan_interval
        self._enrol(count)
        if columns.has_copies and (columns.g.count > count or face.pairs == 0):
            columns.adjoint(self.fit.y, face.correlation)  # the scan may have been rough
        self.work_since_scan = 0.0
        return True

    @compiled
    def _find_dual_norm(self, outside: float) -> float:
        """Set it, given that of the groups outside the set. Return what y must be divided by."""
        g = self.columns.g
        face = self.face
        divisor = larger(g.relaxed_dual_norm(face.correlation, self.lam), outside)
        self.dual_norm = divisor
        if not self.is_norm:
            self.dual_norm = larger(divisor, g.dual_norm_at(face.z, face.correlation, self.lam))
        return divisor

    @compiled
    def _gap(self, divisor: float) -> float:
        g = self.columns.g
        face = self.face
        y = self.fit.y
        bound = g.lower_bound(self.loss, face.z, y, face.correlation, divisor, self.lam)
        return self.loss.relative_gap(self.fit.residual, face.penalty(), y, bound)

    @compiled
    def _has_converged(self) -> bool:
        """Measure the gap just after a scan."""
        self.violation = self.violation_of(self.fit.residual)
        self.gap = self._gap(self._find_dual_norm(self.columns.level))
        self.merit = smaller(self.merit, merit(self.violation / self.scale, self.gap))
        return self.meets_goal(self.violation, self.gap)

    @compiled
    def _is_scan_due(self) -> bool:
        """Whether it is time to look beyond the working set."""
        if not self.columns.is_stored:
            is_small = self.columns.size < _SMALL_SHARE * self.x.size
            return not is_small or self.steps < _FIRST_WAIT or self.steps % _SEARCH_STEPS == 0
        violation = self.violation_of(self.fit.residual)
        divisor = self._find_dual_norm(0.0)
        if self.work_since_scan >= self.scan_interval:
            return True
        if self.lam <= self.least_lam:
            return self.dual_norm <= _STAGE_DUAL_NORM * self.lam
        return violation <= self.violation_tol and abs(self._gap(divisor)) <= self.gap_tol

    @compiled
    def _lam_for_radius(self, predicted_square: float) -> float:
        """Return the λ at which the model's ‖r‖², which is this at the present λ, is σ²."""
        radius = self.loss.radius
        growth = self.face.gamma * self.face.weight_square + TINY  # of ‖r‖² with λ²
        square = self.lam * self.lam + (radius * radius - predicted_square) / growth
        return math.sqrt(larger(square, 0.0))

    @compiled
    def _choose_lam(self, least: float) -> float:
        """Set the face's direction, and the next λ. Return the λ that the direction is for."""
        if self.loss.radius == 0:
            self.lam = larger(self.loss.lam, least)
        lam = self.lam
        decrease = self.face.activate(lam)
        decrease += self.face.choose_direction()
        if self.loss.radius > 0:
            wanted = self._lam_for_radius(2 * self.fit.cost - decrease)
            self.lam = smaller(larger(wanted, least), lam / CONTINUATION)
        return lam

    @compiled
    def _step(self) -> bool:
        """Move λ, z and the residual; return False if no move leads down."""
        face = self.face
        continuation = CONTINUATION
        if self.dual_norm < _NEARLY_OPTIMAL * self.lam:
            continuation *= CONTINUATION
        least = smaller(self.lam, continuation * larger(self.dual_norm, self.lam))
        lam = self._choose_lam(larger(least, self.least_lam))
        self.steps += 1
        retreat = (self.lam - lam) * face.gamma
        slope = face.propose(1.0, retreat, self.lam)
        if not slope > 0:
            slope = face.propose(0.0, retreat, self.lam)
        share = 0.0
        if slope > 0:
            self.columns.forward(face.move, self.fit.image)
            share = self.fit.search(slope)
        if not share > 0:
            face.pairs = 0
            return False
        self.columns.adjoint(self.fit.y, face.new_correlation)
        face.accept(share)
        return True

    @compiled
    def _count_work(self, has_scanned: bool, new_entries: int) -> None:
        columns = self.columns
        m = self.fit.y.size
        products = 2.0
        if columns.has_copies:  # which are in single precision or in cache, as a scan's matrix is
            products = columns.size / self.x.size + _ROUGH_SCAN_SHARE * has_scanned
            self.work += _costs.COPY * m * new_entries
        elif columns.is_stored:
            products = 2 * columns.size / self.x.size + has_scanned
        self.work += products * self.product_cost + has_scanned * _costs.SCAN * self.x.size
        self.work += _costs.OWLQN_ENTRY * columns.size + m + _costs.STEP

    @compiled
    def _iterate(self) -> Ending:
        columns = self.columns
        monitor = self.monitor
        residual = self.fit.residual
        failures = 0
        while True:
            stepped = self._step()
            failures = 0 if stepped else failures + 1
            if self.loss.radius > 0 and self.lam < _COLLAPSED * self.first_lam:
                return Ending.STALLED
            if failures > _MOST_FAILURES:
                return Ending.PRECISION
            self.work_since_scan += columns.size / self.x.size

            size = columns.size
            has_scanned = not stepped or self._is_scan_due()
            if has_scanned and (columns.is_stored or not stepped):
                columns.scan(self.fit.y)
            if has_scanned and not self._grow():
                return Ending.NO_ROOM
            self._count_work(has_scanned, larger(columns.size - size, 0))
            converged = has_scanned and self._has_converged()
            halted = False
            if stepped:
                if monitor.observed:
                    self._write_x()
                gap = self.gap if has_scanned else math.inf
                halted = monitor.tick(self.x, residual, norm(residual), gap, False)
            if converged:
                return Ending.CONVERGED
            if not self.loss.is_constraint and self.violation > self.violation_tol:
                return Ending.STALLED  # at the edge of the loss's domain, where it is not smooth
            if halted or monitor.nit >= self.until or self.work >= self.until_work:
                return Ending.PAUSED


def _supports(problem: Problem) -> bool:
    g = problem.structure.restrictable
    if g is None or not problem.loss.is_smooth:
        return False
    return (
        g.is_norm or not problem.loss.is_constraint or bool(g.weights.any())
    )  # which give a first λ


def finite_start(problem: Problem, start: Point) -> Point | None:
    """Return a start within the bounds at which the loss is finite, if one is at hand."""
    if problem.g.is_norm and problem.structure.is_euclidean:
        return start
    x = problem.g.project(problem.start_x(start))
    if problem.structure.is_euclidean:
        return Point(x)
    if problem.loss.value(problem.residual(x) if x.any() else problem.b) < math.inf:
        return Point(x)
    x = problem.g.project(x + problem.backprojection())
    return Point(x) if problem.loss.value(problem.residual(x)) < math.inf else None


def _run(job: Job, start: Point) -> Run:
    problem = job.problem
    finite = finite_start(problem, start)
    if finite is None:
        return Ending.STALLED
    method = OwlQn(job, finite, job.tolerances.gap)
    is_stored = problem.A.properties.matrix is not None  # then its own steps are far cheaper
    has_exact_prox = problem.g.is_norm or problem.structure.groupwise is not None
    if not has_exact_prox:
        method.trial_steps = _INEXACT_TRIAL_STEPS
    return (yield from iterate(job, method, polish if has_exact_prox and not is_stored else None))


OWLQN = Method("owlqn", _supports, _run)
