"""The least loss F(x) with J(x) ≤ τ, by a search for the λ whose minimiser has that penalty.

If the duals of some λ bound F / λ + J from below by B, no x within the budget has an F / λ under
B − τ. So the gap of such an x is that of the λ problem, plus the budget that it leaves, τ − J(x).

Where OWL-QN applies, it finds λ in the course of one run. Otherwise there are several solves, rough
at first, and finer as J nears τ. The last answer is then moved along a line through an earlier one
until J = τ, which costs only the square of what λ is off by.
"""

import math
from functools import cached_property

import numpy as np

from lbfw._estimation.extent import loss_gradient
from lbfw._estimation.limit import least_loss
from lbfw._estimation.trials import Trial, Trials
from lbfw._kernels.vectors import norm
from lbfw._methods.owlqn.budget import steered
from lbfw._methods.protocol import Job, Tolerances
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.free import knows_all_free
from lbfw._problem.free_part import free_part
from lbfw._problem.problem import EXPLAINED, Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._proof.measures import Dual, ratio
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem

# The first solves have this tolerance. Later ones have this share of what the last J missed τ by,
_ROUGHEST = 0.03
_MISS_SHARE = 0.1

# until the move to τ would cost under this many tolerances. They then have this share of one.
_NEAR = 30.0
_FINAL_SHARE = 0.8

# From this factor under the first λ, the closest fit may be the answer; as far over it, a free x.
_FAR = 1e3

# No λ is tried beyond this factor under the first,
_RANGE = 1e14

# nor more than so many. The chord halves their range, so rounding has set in long before.
_MOST_SOLVES = 80

# It ends after this many solves that miss their tolerance, or that many once λ is as good as they.
_MOST_FAILURES = 8
_FEW_FAILURES = 3

# No x is within the budget if any would have this many times a loss of the data's own size.
_HOPELESS = 1e6

_Answer = tuple[Problem, Outcome]


def _likely_lam(scaled: ScaledProblem) -> float:
    """Return the λ at which a steepest step from the free x gains what its penalty costs."""
    problem = scaled.problem
    v = problem.A.rmatvec(loss_gradient(scaled))
    length = norm(v)
    size = problem.A.properties.column_norm * length
    step = problem.scale / size if size else 0.0
    lam = ratio(step * length**2, problem.model.penalty(problem.g.project(step * v)))
    return scaled.data_term.lam_unit * (lam if 1 / _RANGE < lam < _RANGE else 1.0)


class _Search:
    """λ is in the caller's units, and τ in ours."""

    def __init__(self, scaled: ScaledProblem, monitor: Monitor, tol: float, tau: float) -> None:
        self._scaled = scaled
        self._model = scaled.problem.model
        self._monitor = monitor
        self._tol = tol
        self._tau = tau
        self._spare = tau - self._model.g.least_value
        self._trials = Trials(scaled.problem, tau, tol)
        self._best: tuple[Problem, Certificate] | None = None
        self._has_tried_limit = False

    @cached_property
    def _first(self) -> float:
        return _likely_lam(self._scaled)

    def _used(self, proof: Certificate) -> float:
        """Return the caller's penalty. That of a flat x is only its rounding."""
        penalty = self._model.g.least_value if proof.is_free else proof.penalty
        return penalty + self._model.neglected(proof.x)

    def _offer(self, problem: Problem, proof: Certificate, lam: float) -> bool:
        """Measure an answer at λ against the budget, and return whether that proves it."""
        left = self._tau - self._used(proof)
        share = ratio(left, proof.gap_unit)
        is_measured = left == 0 if proof.is_free else left >= 0  # a share of the loss will not do
        error = proof.error + share if is_measured else math.inf
        proof = proof._replace(gap=proof.gap + share, error=error)
        proof = proof._replace(lam=lam / self._scaled.data_term.lam_unit)
        if self._best is None or self._rank(proof) <= self._rank(self._best[1]):
            self._best = problem, proof
        return error <= self._tol

    def _rank(self, proof: Certificate) -> tuple[float, float, float]:
        excess = max(self._used(proof) - self._tau, 0.0)
        return excess, min(proof.error, 1.0), proof.lam * (proof.objective - proof.penalty)

    def _offer_moved(self, problem: Problem, duals: Point, lam: float) -> bool:
        moved = (certify(problem, duals._replace(x=x), self._tol) for x in self._trials.on_budget())
        return any(self._offer(problem, proof, lam) for proof in moved)

    def _answer(self, ending: Ending) -> _Answer:
        assert self._best is not None
        problem, proof = self._best
        self._monitor.confirm(proof.gap)
        if proof.error <= self._tol:
            return problem, Outcome(proof, Ending.CONVERGED)
        return problem, Outcome(proof, Ending.STALLED if ending is Ending.CONVERGED else ending)

    def _add_free_x(self) -> None:
        """Begin with an x that is likely to be within the budget, whenever the run may end."""
        problem = self._scaled.problem
        x = problem.g.project(problem.start_x(problem.baseline))
        term = self._scaled.data_term
        residual = problem.residual(x) if x.any() else problem.b
        loss = math.inf if term.unweighed.violation(residual) else term.unweighed.value(residual)
        penalty = self._model.penalty(x) + self._model.neglected(x)
        self._trials.add(Trial(math.inf, x, penalty, loss * term.lam_unit, math.inf))

    def _closest_fit(self, start: Point) -> _Answer | None:
        """Return the answer of λ = 0, if it is within the budget."""
        problem, outcome = least_loss(self._scaled, self._monitor, self._tol, start)
        used = outcome.proof.penalty + self._model.neglected(outcome.proof.x)
        return None if used > self._tau else (problem, outcome)

    def _best_free_x(self, problem: Problem) -> _Answer | None:
        """Return the answer with no budget to spare, where as under a ridge no λ leads to it."""
        g = self._model.g
        x = g.project(np.zeros(g.size))
        error = 0.0  # without free directions, there is no other x
        ending = Ending.CONVERGED
        if g.has_free:
            part = free_part(self._scaled.problem.with_loss(self._scaled.data_term.unweighed))
            if part is None or not knows_all_free(self._model):
                return None
            with self._monitor.showing(None):
                found, ending = search(part.problem, self._monitor, self._tol, Point())
            x = part.lift(found.x)
            error = found.error
        proof = certify(problem, Point(x), self._tol)
        is_allowed = self._model.contains(x) and proof.is_free and self._used(proof) <= self._tau
        if not (is_allowed and proof.objective < math.inf and not proof.violation):
            return None
        proof = proof._replace(y=0 * proof.y, gap=error, error=error, lam=math.inf)
        return problem, Outcome(proof, ending)

    def _is_hopeless(self, problem: Problem, proof: Certificate) -> bool:
        """Whether the bound, which any x within the budget leaves to its loss, is far too high."""
        if problem.model.constraints is not None:  # without y, the bound is one on the penalty
            alone = Dual(problem, proof.point._replace(y=0 * proof.y))
            if alone.is_feasible and (1 - self._tol) * alone.bound.value > self._tau:
                return True
        loss = problem.loss
        least_cost = proof.objective - proof.error * proof.gap_unit - self._tau
        of_data = loss.curvature / loss.lam * (problem.b_norm**2 + proof.residual_norm**2)
        expected = proof.objective - proof.penalty + of_data
        return self._trials.within is None and least_cost > _HOPELESS * expected

    def _at_limit(self, problem: Problem, following: float, ending: Ending) -> _Answer | None:
        """Once, try the end of the path that the search seems to be heading for."""
        if self._has_tried_limit:
            return None
        if not self._spare:
            self._has_tried_limit = following > _FAR * self._first or ending is not Ending.CONVERGED
            return self._best_free_x(problem) if self._has_tried_limit else None
        fall = self._first / following
        self._has_tried_limit = fall > _FAR and (self._trials.has_levelled_off() or fall > _FAR**2)
        return self._closest_fit(Point(self._trials.last.x)) if self._has_tried_limit else None

    def resumed(self, start: Point, lam: float | None) -> _Answer | None:
        """Return the answer if it takes no search for λ."""
        if self._tau == math.inf:
            return self._closest_fit(start)
        if start.x is None or start.y is None or lam is None or not lam < math.inf:
            return None
        if lam == 0:
            return self._closest_fit(start) if self._model.penalty(start.x) <= self._tau else None
        problem = self._scaled.fitted(lam=lam)
        is_proven = self._offer(problem, certify(problem, start, self._tol), lam)
        return self._answer(Ending.CONVERGED) if is_proven else None

    def _solve(self, problem: Problem, lam: float, accuracy: float, start: Point) -> Outcome:
        proof, _ = outcome = search(problem, self._monitor, accuracy, start)
        loss = lam * (proof.objective - proof.penalty)
        self._trials.add(Trial(lam, proof.x, self._used(proof), loss, min(abs(proof.gap), 1.0)))
        return outcome

    def from_start(self, start: Point, lam: float | None) -> _Answer:
        """Search from a start, with its λ if that is known. Without one, let OWL-QN find both."""
        self._add_free_x()
        lam = min(max(lam or self._first, self._first / _FAR), self._first * _FAR)
        problem = self._scaled.fitted(lam=lam)
        job = Job(problem, Tolerances.of(problem, self._tol), self._monitor)
        found = steered(job, self._tau) if start.x is None and self._spare else None
        if found is None:
            return self._along_lam(start, lam, _ROUGHEST)
        lam *= found.factor
        if found.gap <= self._tol:
            problem = self._scaled.fitted(lam=lam)
            x = self._trials.on_line(problem.start_x(found.point), np.zeros(problem.A.n))
            if self._offer(problem, certify(problem, found.point._replace(x=x), self._tol), lam):
                return self._answer(Ending.CONVERGED)
        return self._along_lam(found.point, lam, min(_ROUGHEST, _MISS_SHARE * found.gap))

    def _along_lam(self, start: Point, lam: float, accuracy: float) -> _Answer:
        trials = self._trials
        monitor = self._monitor
        tol = self._tol
        final = _FINAL_SHARE * tol
        failures = 0
        for _ in range(_MOST_SOLVES):
            problem = self._scaled.fitted(lam=lam)
            proof, ending = self._solve(problem, lam, max(accuracy, final), start)
            if self._offer(problem, proof, lam):
                return self._answer(Ending.CONVERGED)
            if ending is Ending.INFEASIBLE or self._is_hopeless(problem, proof):
                return self._answer(Ending.INFEASIBLE)

            start = proof.point
            following = trials.next_lam()
            miss = ratio(abs(trials.last.penalty - self._tau), self._spare)
            off = miss * abs(following / lam - 1) / 2  # about the gap that the move to τ adds
            failures += ending is not Ending.CONVERGED
            is_near = not off > min(proof.error, _ROUGHEST**2)
            is_over = monitor.halt or failures >= (_FEW_FAILURES if is_near else _MOST_FAILURES)
            if is_over or proof.error + off / 2 <= tol:
                if self._offer_moved(problem, start, lam) or is_over:
                    return self._answer(monitor.halt or ending)
                final *= _FINAL_SHARE
            if answer := self._at_limit(problem, following, ending):
                return answer
            if following < self._first / _RANGE:  # x is now a better start for the least penalty
                return self._closest_fit(Point(proof.x)) or self._answer(Ending.PRECISION)
            accuracy = min(accuracy, _MISS_SHARE * miss) if off > _NEAR * tol else 0.0
            lam = following if miss else lam
        return self._answer(Ending.PRECISION)


def within_budget(
    scaled: ScaledProblem,
    monitor: Monitor,
    tol: float,
    max_penalty: float,
    start: Point,
    lam: float | None,
) -> _Answer:
    """Return the problem that the answer is judged by, and the answer. `lam` is the start's."""
    tau = max_penalty / scaled.data_term.penalty_unit
    least = scaled.problem.g.least_value
    is_least = tau <= least * (1 + EXPLAINED)
    finder = _Search(scaled, monitor, tol, least if is_least else tau)
    problem, outcome = finder.resumed(start, lam) or finder.from_start(start, lam)
    if tau < least * (1 - EXPLAINED):
        outcome = Outcome(outcome.proof._replace(error=math.inf), Ending.INFEASIBLE)
    return problem, outcome
