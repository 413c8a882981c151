"""The driver of the first-order methods: when a run pauses, what it yields, and when it ends."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller
from lbfw._functions.losses.base import LowerBound, Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import EPSILON, assign, norm
from lbfw._methods.protocol import SETTLED_GAP, TURN_GROWTH, Candidate, Job, Run, merit
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.free import is_free
from lbfw._problem.problem import Point, Problem
from lbfw._proof.infeasibility import proves_infeasible
from lbfw._types import Array, Vector

#: A run that is this many times as long should have made clear progress,
PROGRESS_SPAN = 4

# which means leaving less than this share of its merit or of its violation.
_PROGRESS = 0.85

# A turn may always take as long as this many products.
_TURN_PRODUCTS = 10

# Without max_iter, a method gets this many steps.
_MOST_STEPS = 50_000

# Without progress it ends at once if its merit is within this many roundings of zero.
_NEAR_ROUNDING = 1e4

# Each time that the certificate rejects an answer, the tolerances are cut to this share,
_TIGHTENING = 0.25

# down to this one.
_TIGHTEST = 1e-3

# An x with the least penalty must be right to rounding, so then they are cut to this, down to that.
_FREE_TIGHTENING = 0.01

# Polishing y is first tried at this multiple of the tolerance,
_POLISHABLE = 12.0

# and again when the gap has fallen by at least this factor.
_POLISH_RETRY = 1.5

# An iterate is copied only if its merit is under this share of the best, so that few are.
_IMPROVEMENT = 0.9


@struct
class Iteration(Struct):
    """The state of a first-order method, which can be paused and resumed."""

    loss: Misfit
    monitor: Monitor
    scale: float  # of residuals
    rounding: float  # of products

    # The goal of this turn: a small violation and −gap_tol ≤ gap ≤ gap_ceiling, or step `until`.
    violation_tol: float
    gap_tol: float
    gap_ceiling: float
    until: int

    # What has been reached.
    merit: float
    gap: float
    least_violation: float  # in this turn

    #: Roughly the nanoseconds of a step in the last turn.
    step_cost = 0.0

    #: The steps of the first turn.
    turn_steps = 40

    #: Without progress, it ends after this many steps.
    trial_steps = 3000

    #: A method whose steps differ much in cost also ends its turn after these nanoseconds.
    turn_work = math.inf

    #: Of the turns in which the gap made no progress.
    least_objective = math.inf

    #: See `Candidate`.
    on_target = False

    def __init__(self, job: Job) -> None:
        self.problem = job.problem
        self.loss = job.problem.loss
        self.monitor = job.monitor
        self.scale = job.problem.scale
        self.rounding = job.problem.model.rounding
        self.merit = self.gap = self.least_violation = math.inf
        self.gap_tol = self.gap_ceiling = -math.inf  # a run without a goal ends only at `until`

    def advance(self) -> Ending:
        """Step toward the goal; return `CONVERGED`, `PAUSED` or why the run is over."""
        raise NotImplementedError

    def best(self) -> Point:
        """Return the point whose `gap` that is."""
        raise NotImplementedError

    def distrust(self) -> None:
        """Learn that the certificate disagreed with this method's own measures."""

    @compiled
    def violation_of(self, residual: Vector) -> float:
        """Return the violation of the loss's constraint, and record it."""
        violation = self.loss.violation(residual)
        self.least_violation = smaller(self.least_violation, larger(violation, self.violation_tol))
        return violation

    @compiled
    def meets_goal(self, violation: float, gap: float) -> bool:
        return violation <= self.violation_tol and -self.gap_tol <= gap <= self.gap_ceiling


class Scales(NamedTuple):
    """What Aᴴb tells a dual method of a problem without terms."""

    y: Array  # a multiple of b that is on the boundary of the dual's domain
    move: float  # about how far x moves for a change in Aᴴy as large as the weights
    penalty: float  # about what any x that fits b costs

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        singular_value = problem.A.properties.spectrum.typical
        v = problem.A.rmatvec(problem.rest)
        if not v.any():
            return cls(y=problem.rest, move=1.0, penalty=problem.scale / singular_value)
        g = problem.structure.group_norm
        if g is None:
            value = problem.g.value(v / singular_value**2) * singular_value**2
            value = value if 0 < value < math.inf else np.abs(v).sum()
            typical = v @ v / value
            largest = max(problem.g.dual_norm(v), typical)
            penalty_per_norm = value / norm(v)
        else:
            norms = g.norms(np.abs(v))
            largest = norms.max()
            typical = norms.mean()
            penalty_per_norm = 1.0
        return cls(
            y=problem.rest / largest,
            move=typical / singular_value**2,
            penalty=penalty_per_norm * problem.scale / singular_value,
        )


@struct
class DualIteration(Iteration):
    """A method whose merit does not fall at every step, so that it keeps its best iterate."""

    g: Regulariser
    best_x: Vector
    best_y: Vector
    plausible_penalty: float
    has_cheap_dual_norm: bool

    def begin(self, start: Point, scales: Scales) -> None:
        self.best_x = self.problem.start_x(start)
        has_y = start.y is not None and start.y.any()
        self.best_y = np.array(start.y if has_y else scales.y)
        self.plausible_penalty = scales.penalty
        self.g = self.problem.g
        self.has_cheap_dual_norm = self.problem.structure.groupwise is not None

    def best(self) -> Point:
        return Point(self.best_x, self.best_y)

    @compiled
    def dual_bound(self, x: Vector, residual: Vector, y: Vector, v: Vector) -> LowerBound:
        """Return the bound of y, where v = Aᴴy. A plugin's is dear, so it waits until x fits."""
        if not self.has_cheap_dual_norm and self.loss.violation(residual) > self.violation_tol:
            return LowerBound(0.0, 0.0)
        return self.g.lower_bound(self.loss, x, y, v, self.g.relaxed_dual_norm(v, 1.0), 1.0)

    @compiled
    def judge(
        self,
        x: Vector,
        residual: Vector,
        penalty: float,
        y: Vector,
        bound: LowerBound,
        kicked: bool,
    ) -> Ending:
        """Count a step, and keep it if it is the best."""
        monitor = self.monitor
        violation = self.violation_of(residual)
        gap = self.loss.relative_gap(residual, penalty, y, bound)
        if penalty == 0 and violation <= self.violation_tol and self.loss.value(residual) == 0:
            gap = 0.0
        halted = monitor.tick(x, residual, norm(residual), gap, kicked)
        converged = self.meets_goal(violation, gap)
        has_gap = self.has_cheap_dual_norm or violation <= self.violation_tol
        rank = merit(violation / self.scale, gap if has_gap else 0.0)
        if converged or rank < _IMPROVEMENT * self.merit or monitor.halt == Ending.STOPPED:
            self.merit = rank
            self.gap = gap
            assign(self.best_x, 1.0, x)
            assign(self.best_y, 1.0, y)
        if converged:
            return Ending.CONVERGED
        if gap < 0:  # the lower bound is above this x's objective
            plausible = penalty + self.loss.value(residual) + self.plausible_penalty
            if proves_infeasible(bound.value, plausible, self.rounding):
                return Ending.INFEASIBLE
        return Ending.PAUSED if halted or monitor.nit >= self.until else Ending.RUNNING


class _Checkpoint(NamedTuple):
    steps: int
    merit: float
    violation: float


def _has_lowered_objective(method: Iteration) -> bool:
    """Whether it has since this was last asked. At a small λ, a large gap hides such progress."""
    problem = method.problem
    x = problem.start_x(method.best())
    cost = problem.loss.value(problem.residual(x))
    penalty = problem.model.penalty(x)
    fall = method.least_objective - cost - penalty
    method.least_objective = min(method.least_objective, cost + penalty)
    return fall > method.gap_tol * (penalty or cost)


def _ending_without_progress(method: Iteration, steps: int) -> Ending:
    if method.merit < _NEAR_ROUNDING * method.rounding:
        return Ending.PRECISION
    if steps <= method.trial_steps:
        return Ending.PAUSED
    goes_on = not method.loss.is_constraint and _has_lowered_objective(method)
    return Ending.PAUSED if goes_on else Ending.STALLED


#: Given a point and a tolerance, return a better y for the same x, and their gap.
Polish = Callable[[Job, Point, float], tuple[Array, float]]


def iterate(job: Job, method: Iteration, polish: Polish | None = None) -> Run:
    """Run a method in turns of growing length."""
    _, tolerances, monitor = job
    first = monitor.nit
    product_cost = job.problem.A.properties.product_cost
    spent = 0.0
    tightening = 1.0
    polishable = 1.0 if polish is None else _POLISHABLE  # as a multiple of the tolerance
    settled = False
    checkpoints = [_Checkpoint(steps=0, merit=math.inf, violation=math.inf)]
    while True:
        before = monitor.nit
        tol = tolerances.gap * tightening
        method.gap_tol = tol
        method.gap_ceiling = tol * polishable if before > first else tol  # quick runs need none
        method.violation_tol = tolerances.violation * tightening
        method.until = before + max(method.turn_steps, int(TURN_GROWTH * (before - first)))
        method.turn_work = max(TURN_GROWTH * spent, _TURN_PRODUCTS * product_cost)
        method.least_violation = math.inf
        ending = method.advance()

        point = method.best()
        gap = method.gap
        if polish and ending is Ending.CONVERGED and gap > tol and not monitor.halt:
            y, polished = polish(job, point, tol)
            polishable = max(gap / max(polished, _POLISH_RETRY * tol), 1.0)
            settled = settled or abs(polished) < SETTLED_GAP
            if abs(polished) < gap:
                point = point._replace(y=y)
                gap = polished
        ready = ending is Ending.CONVERGED and abs(gap) <= tol

        now = _Checkpoint(monitor.nit - first, method.merit, method.least_violation)
        then = [each for each in checkpoints if each.steps * PROGRESS_SPAN <= now.steps][-1]
        checkpoints.append(now)
        fits_no_better = now.violation > _PROGRESS * then.violation
        if ending is Ending.PAUSED and fits_no_better and now.merit > _PROGRESS * then.merit:
            ending = _ending_without_progress(method, now.steps)
        if ending is Ending.PAUSED and now.steps >= _MOST_STEPS and not monitor.limited:
            ending = Ending.MAX_ITER
        is_over = ending not in (Ending.CONVERGED, Ending.PAUSED)
        work = max(monitor.nit - before, 1) * method.step_cost + (
            0.0 if spent else _costs.FIRST_ORDER_START
        )
        spent += work
        yield Candidate(
            point,
            work,
            ready=ready or is_over,
            stuck=(fits_no_better or is_over) and now.violation > tolerances.violation,
            on_target=method.on_target,
            settled=settled or now.merit < merit(0.0, SETTLED_GAP),
        )
        if is_over:
            # If it has met its tolerances before, only rounding kept that from being a proof.
            return (
                Ending.PRECISION if tightening < 1 and ending is not Ending.INFEASIBLE else ending
            )
        if ready:  # and yet the certificate disagreed
            method.distrust()
            if is_free(job.problem.model, job.problem.start_x(point)):
                tightening *= _FREE_TIGHTENING
                if tol < EPSILON:
                    return Ending.PRECISION
            else:
                tightening *= _TIGHTENING
                if tightening < _TIGHTEST:
                    return Ending.PRECISION
