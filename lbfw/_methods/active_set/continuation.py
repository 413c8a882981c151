"""Continuation: lower λ until the active set solves the problem itself. See `method`."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import SINGLE_EPSILON, assign, norm
from lbfw._methods.active_set.basis import Basis
from lbfw._methods.active_set.pricing import Pricing
from lbfw._methods.protocol import Job, merit
from lbfw._monitor.ending import Ending
from lbfw._proof.infeasibility import proves_infeasible
from lbfw._types import Vector

#: λ falls by this factor while atoms are entering,
CONTINUATION = 0.5

# and ever faster while none is, down to this one.
_FASTEST_CONTINUATION = 1e-3

# λ stays above this, far below rounding in a problem whose scale is near 1.
_LEAST_LAM = 1e-40

# The gap aimed at, as a share of the tolerance; Aᴴy may exceed w by half that.
_GAP_SHARE = 1 / 4

# The residual aimed at, as a share of its tolerance: exact, for little more work.
_RESIDUAL_SHARE = 1e-3

# At λ = 0, entries that add less than this share of the residual aimed at are rounding.
_NEGLIGIBLE_EFFECT = 1e-4

# More entries than this for each atom, at one λ, can only be a cycle that rounding has made.
_CYCLE = 40

# Once rounding could hide this much of the gap, y no longer guides the choice of atoms.
_MEANINGLESS_GAP = 0.1

# The merits of an iterate that looks proven, and of one that is to be kept whatever went before.
_PROVEN = 0.0
_FINAL = -1.0


@struct
class Continuation(Pricing):
    scale: float
    gap_tol: float
    violation_tol: float  # of the loss's constraint
    exact_tol: float  # the same, where rounding allows
    y_rounding: float  # as the caller will have it

    factor: float  # from one λ to the next
    entered_at_lam: int
    best_merit: float
    best_x: Vector
    best_y: Vector

    def __init__(self, job: Job, g: Separable, basis: Basis) -> None:
        problem, tolerances, monitor = job
        super().__init__(problem, g, monitor, basis)
        model = problem.model
        self.scale = problem.scale
        self.gap_tol = tolerances.gap
        self.violation_tol = tolerances.violation
        # Any finer, and it would only be fitting the rounding in b.
        finest = tolerances.rounding * (2.0 if model.rounded else 0.25)
        exact = max(_RESIDUAL_SHARE * tolerances.violation, finest)
        self.exact_tol = min(exact, tolerances.violation / 4)
        self.y_rounding = max(model.rounding, SINGLE_EPSILON / 8 if model.single else 0.0)
        self.factor = CONTINUATION
        self.allowed_violation = _GAP_SHARE / 2 * tolerances.gap
        self.best_merit = math.inf
        self.best_x = np.zeros(problem.A.n)
        self.best_y = np.zeros(problem.A.m)

    @compiled
    def _keep(self, rank: float) -> None:
        if rank <= self.best_merit:
            self.best_merit = rank
            assign(self.best_x, 1.0, self.x)
            assign(self.best_y, 1.0, self.y)

    @compiled
    def _gap_at_limit(self) -> float:
        """Write the x of λ = 0 on these atoms; return its gap if it fits, and else infinity."""
        violation = norm(self.basis.b_outside) - self.loss.radius
        if self.loss.lam > 0 or violation > self.exact_tol:
            return math.inf
        violation += self.basis.write_limit(self.x, _NEGLIGIBLE_EFFECT * self.exact_tol)
        if violation > 2 * self.exact_tol:
            return math.inf
        penalty = self.g.value(self.x)
        if penalty == 0:
            return 0.0
        bound = self.loss.lower_bound(self.y, self.dual_norm)
        return abs(self.loss.relative_gap(self.basis.b_outside, penalty, self.y, bound))

    @compiled
    def _out_of_digits(self) -> Ending:
        """Say why the residual is what it is, given that λ can fall no further."""
        loss = self.loss
        outside = norm(self.basis.b_outside)
        if loss.lam > 0 or outside <= larger(loss.radius + self.exact_tol, norm(self.residual) / 2):
            return Ending.PRECISION
        if loss.violation(self.residual) <= self.gap_tol * self.scale:
            return Ending.NEARLY_FEASIBLE
        bound = loss.lower_bound(self.y, larger(self.dual_norm, 1.0))
        if proves_infeasible(bound.value, self.basis.penalty(), self.rounding):
            return Ending.INFEASIBLE
        return Ending.PRECISION

    @compiled
    def _lower_lam(self) -> None:
        if self.entered_at_lam:
            self.factor = CONTINUATION
        else:
            self.factor = larger(self.factor * self.factor, _FASTEST_CONTINUATION)
        # Far below the λ that is enough, b⊥ / λ would be all rounding.
        enough = self.exact_tol / norm(self.basis.least_y)
        least = larger(CONTINUATION * smaller(self.target_lam, enough), self.loss.lam)
        self.target_lam = larger(self.factor * self.target_lam, least)

    @compiled
    def _conclude(self) -> Ending:
        """With the minimiser for this λ in hand, end the run or prepare the next round."""
        loss = self.loss
        penalty = self.g.value(self.x)
        is_last_lam = self.lam > self.target_lam or self.target_lam <= loss.lam
        violation = loss.violation(self.residual)
        bound = loss.lower_bound(self.y, self.dual_norm)
        gap = loss.relative_gap(self.residual, penalty, self.y, bound)
        rank = merit(violation / self.scale, gap)
        if loss.lam > 0:
            violation = 0.0 if is_last_lam else math.inf
            self.monitor.gap = gap  # an estimate for the steps until the next λ is solved
        else:
            bound = loss.lower_bound(self.y, larger(self.dual_norm, 1.0))
            self.lower_bound = larger(self.lower_bound, bound.value)
            gap = 0.0 if penalty == 0 and violation <= self.exact_tol else gap

        # If A is too ill-conditioned for an exact answer, the last one that can be proven stands.
        y_norm = norm(self.y)
        sensitivity = y_norm * self.basis.norm_per_weight()  # of the gap to the rounding of y
        is_provable = self.y_rounding * sensitivity <= self.gap_tol
        if self.best_merit == _PROVEN and not is_provable:
            return Ending.CONVERGED
        fits = violation <= self.violation_tol
        self._keep(_PROVEN if fits and is_provable and abs(gap) <= self.gap_tol else rank)
        aim = _GAP_SHARE * self.gap_tol
        if not is_last_lam and self._gap_at_limit() <= aim:
            self._keep(_FINAL)
            return Ending.CONVERGED
        if violation <= self.exact_tol and abs(gap) <= aim:
            return Ending.CONVERGED
        most_rounding = self.gap_tol if fits else _MEANINGLESS_GAP
        if self.rounding * sensitivity > most_rounding or self.target_lam < _LEAST_LAM:
            return self._out_of_digits()

        if is_last_lam:
            return Ending.PRECISION
        self._lower_lam()
        self.entered_at_lam = 0
        return Ending.RUNNING

    @compiled
    def _solve_at_lam(self, until: float) -> Ending:
        """Let atoms enter until none wants to, and then return `RUNNING`."""
        self.basis.refresh()
        self.minimise()
        while self.work < until and not self.monitor.should_halt():
            entered = self.admit()
            self.entered_at_lam += entered
            if self.basis.is_full:
                return Ending.NO_ROOM
            if self.entered_at_lam > _CYCLE * (self.basis.k + 10):
                fits = self.loss.violation(self.residual) <= self.violation_tol
                return Ending.PRECISION if fits else Ending.STALLED
            if entered == 0 and self.monitor.halt == Ending.RUNNING:
                return Ending.RUNNING
        return Ending.PAUSED

    @compiled
    def descend(self, until: float) -> Ending:
        """Go from λ to λ until the run ends, or the work done reaches `until`."""
        ending = Ending.RUNNING
        while ending == Ending.RUNNING:
            ending = self._solve_at_lam(until)
            self.basis.write_x(self.x)
            if ending == Ending.RUNNING:
                ending = self._conclude()
            elif self.monitor.halt == Ending.STOPPED:
                self._keep(_FINAL)
            else:
                self._keep(merit(self.loss.violation(self.residual) / self.scale, math.inf))
        return ending
