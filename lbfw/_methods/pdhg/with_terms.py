"""PDHG with terms h(D x) or components: its start, and when and how it tries for a proof.

A proof needs Aᴴy = Σ Kᴴp exactly. The iterates meet that only in the limit, long after x is good,
so a few rounds of projection close the rest.
"""

import math

import numpy as np

from lbfw._functions.terms.base import Term
from lbfw._kernels.vectors import TINY, dot
from lbfw._methods.pdhg.cycles import RELAXED
from lbfw._methods.pdhg.duals import Duals, Split, TermSplit
from lbfw._methods.pdhg.steps import Pdhg, products_for, square_norm
from lbfw._methods.pdhg.timing import ProofTimer, gap_of_loss, likely_gap
from lbfw._methods.protocol import Job, merit
from lbfw._methods.splitting import Multiplier, copy_for, snapped
from lbfw._monitor.ending import Ending
from lbfw._problem.free import NEAR_BOUND, flattened, knows_all_flats, nearness, nullity
from lbfw._problem.model import Model
from lbfw._problem.problem import Point
from lbfw._problem.structure import as_separable
from lbfw._proof.certificate import FLAT_TOL, certify
from lbfw._proof.dual_feasibility import restore
from lbfw._proof.infeasibility import constraints_exclude_fit
from lbfw._types import Array

# ρ starts at this multiple of a weight over the mean norm of a group.
_FIRST_RHO = 2.0

# That leaves out the weights above this, where a typical one is 1.
_HEAVY = 1e3

# At the start, and in the rounds before a proof, the loss takes this share of the metric.
_LOSS_SHARE = 1 / 8

# The rounds of projection before a proof.
_ROUNDS = 8

# A loss with a domain magnifies what they leave, so then they are this share of the steps so far.
_ROUNDS_SHARE = 1 / 4

# From this step on, products have double precision, in case rounding is what holds the run up; and
# each cycle tries a proof, since only its gap is a true measure of progress.
_LONG_RUN = 640

# If a proof finds this many times the gap that balanced duals would have, a longer step for p would
# only unbalance them more.
_IMBALANCE = 5.0

# An iterate may be heading for no penalty if that has fallen to this share in one cycle.
_VANISHING_SHARE = 0.3


def _first_rho(split: Split, x: Array, usual_entry: float) -> float:
    h = as_separable(split.h)
    image = split.matvec(x)
    value = split.h.value(image)
    if h is None or not h.is_norm:
        return _FIRST_RHO * value / dot(image, image) if value else 1 / usual_entry
    weights = h.weights
    if weights.max() > _HEAVY:  # which only hold their groups at zero
        weights = np.where(weights > _HEAVY, 0.0, weights)
        value = dot(weights, h.norms(image))
    value = value if value else usual_entry * weights.sum()
    return _FIRST_RHO * dot(weights, weights) / value if value else 1.0


def _split_of(term: Term, p: Array) -> TermSplit:
    return TermSplit(term.alone.as_operators(), p, np.empty(p.size), term.entries.start)


def _splits_of_g(model: Model, v: Array) -> list[Split]:
    """Return one for each component whose g is not zero, with its entries of v as its dual."""
    blocks = model.structure.blocks
    members = [model.g] if blocks is None else blocks.members
    pairs = zip(members, [slice(0, v.size)] if blocks is None else blocks.slices, strict=True)
    return [Split(g, v[own], np.empty(g.size), own.start) for g, own in pairs if not g.is_zero]


class PdhgWithTerms(Pdhg):
    """g is a split too, unless it is zero, since the metric is no multiple of I."""

    def __init__(self, job: Job, start: Point) -> None:
        problem = job.problem
        model = problem.model
        A = problem.A
        self._flat = np.zeros(A.n) if problem.free_fit is None else problem.free_fit
        if start.x is None:
            x = self._flat + A.rmatvec(problem.rest) / square_norm(problem)
        else:
            x = start.x.copy()
        is_warm = start.y is not None and (start.p is not None or not model.terms)
        y = np.array(start.y) if is_warm else np.zeros(A.m)
        self._p = np.array(start.p) if is_warm and model.terms else np.zeros(model.p_size)
        self._of_terms = [_split_of(term, self._p[term.part]) for term in model.terms]
        v = model.correlation(y, self._p) if is_warm else np.zeros(A.n)
        self._of_g = _splits_of_g(model, v)
        splits = sorted([*self._of_terms, *self._of_g], key=lambda split: split.gram is None)
        super().__init__(job, x, y, tuple(splits), RELAXED)
        self._lacks_balance = False
        self._last_penalty = model.penalty(x)
        usual_entry = problem.scale / math.sqrt(self.square_norm * A.n)
        self._share_out(self.duals, _first_rho(splits[0], x, usual_entry))
        self._best = self._state()
        self._timer = ProofTimer()
        self.duals.forward, self.duals.adjoint = products_for(job)

    def _share_out(self, duals: Duals, rho: float) -> None:
        """Set the first split's step, and give the others and the loss their shares of M."""
        first, *others = duals.splits
        first.rho = rho
        share = _LOSS_SHARE * rho * first.square_norm
        duals.tau = share / self.square_norm
        for split in others:
            own = share / _LOSS_SHARE if duals.is_leader(split) else share / 2
            split.rho = own / split.square_norm
        duals.update_metric(self.square_norm)

    def best(self) -> Point:
        return self._best

    def _state(self) -> Point:
        return Point(self.x, self.duals.y, self._p if self._of_terms else None)

    def distrust(self) -> None:
        self.duals.forward, self.duals.adjoint = self.problem.A.fast

    def _estimated_gap(self) -> tuple[float, float]:
        """Return the gap that there would be if the duals were in balance, and the penalty."""
        gap = gap_of_loss(self.loss, self.residual, self.y)
        penalty = 0.0
        for split in self.duals.splits:
            image = split.matvec(self.x)
            penalty += split.h.value(image)
            gap -= dot(split.image, image)
            if not split.h.is_norm:
                gap += split.h.conjugate(split.image, 1.0)
        return (gap + penalty) / (penalty + TINY), penalty

    def _better_flat(self, penalty: float, is_vanishing: bool) -> Array | None:
        """Return an x of no penalty that beats the iterate, whose own never quite reaches zero."""
        problem = self.problem
        model = problem.model
        loss = self.loss

        def is_better(residual: Array) -> bool:
            objective = loss.value(self.residual) + penalty
            fits = loss.violation(residual) <= self.violation_tol
            return fits and loss.value(residual) <= objective * (1 + 1e-12)

        if is_better(problem.rest) and model.contains(self._flat):
            return self._flat
        if not model.penalty_terms:
            return None
        has_others = not knows_all_flats(model) or (model.g.bounded and nullity(model) > 1)
        is_unfitted = not (problem.structure.is_euclidean and model.g.is_norm)  # by the free fit
        if is_unfitted and not has_others:  # at a bound, flattening takes hundreds of products
            is_vanishing = is_vanishing and not model.g.at_bound(self.x, nearness(self.x)).any()
        is_near = is_vanishing or penalty < NEAR_BOUND * problem.b_norm
        if model.g.has_free and (has_others or is_unfitted) and is_near:
            flat = flattened(model, self.x)
            is_free = model.g.value(flat) == 0 and model.contains(flat)
            if is_free and is_better(problem.residual(flat)):
                return flat
        return None

    def _snapped_x(self) -> Array:
        model = self.problem.model
        of_terms = [Multiplier(split.p, split.rho) for split in self._of_terms]
        copy = self.x.copy()
        for split in self._of_g:
            own = copy[split.first : split.stop]
            own[:] = copy_for(split.h, own, Multiplier(split.p, split.rho))
        return snapped(model, self.x, of_terms, copy)

    def _attempt(self, flat: Array | None) -> Point:
        """Return the best proof that a few rounds can make of the iterate, or for a flat x."""
        problem = self.problem
        own = self.duals
        x = self._snapped_x() if flat is None else flat
        y = own.y.copy() if self.judges_state else self.y.copy()
        if flat is not None and self.loss.is_smooth:
            y = self.loss.gradient(problem.residual(x))
        p = self._p.copy()
        splits = [
            split.with_dual(p[split.term.part] if isinstance(split, TermSplit) else split.p.copy())
            for split in own.splits
        ]
        for split in splits[len(self._of_terms) :]:
            if split.h.is_indicator:  # only active bounds have multipliers
                split.movable = split.h.at_bound(split.matvec(x)).astype(float)
        for split in splits:
            split.last_p = np.zeros(split.p.size)
        duals = Duals(problem.A.fast, y, splits, own.blocks)
        self._share_out(duals, 1.0)
        rounds = _ROUNDS
        room = self.loss.room(y)
        if room is not None:  # at the edge of its domain, y costs much to move
            duals.movable = (room > NEAR_BOUND * np.abs(y)).astype(float)
            rounds = max(rounds, int(_ROUNDS_SHARE * self.steps))
        duals.project(self.loss, rounds, np.zeros(y.size), np.empty(y.size))
        if not self.judges_state:
            self.loss.prox_conjugate(y, 0.0)
        return restore(problem, Point(x, y, p if self._of_terms else None))

    def _check(self) -> bool:
        """Try for a proof if there is reason to; return whether that succeeded."""
        violation = self.violation_of(self.residual)
        gap, penalty = self._estimated_gap()
        moves = [
            (each.shift, self.duals.descent[each.first : each.stop]) for each in self.duals.metrics
        ]
        square_move = sum(shift * dot(move, move) for shift, move in moves)
        self.monitor.expect(likely_gap(gap, self.steps, square_move / (penalty + TINY)))
        self.merit = min(self.merit, merit(violation / self.scale, self.gap))
        shortfall = max(abs(gap) / self.gap_tol, violation / self.violation_tol)
        is_due = self._timer.calls_for_proof(self.steps, shortfall) or self.monitor.halt
        is_cycle_over = self.steps >= self.cycle_end
        flat = None
        if is_due or is_cycle_over:
            is_vanishing = is_cycle_over and penalty <= _VANISHING_SHARE * self._last_penalty
            flat = self._better_flat(penalty, is_vanishing)
        if is_cycle_over:
            self._last_penalty = penalty
        self._best = self._state()
        if not (is_due or flat is not None or (is_cycle_over and self.steps >= _LONG_RUN)):
            return False
        tol = self.gap_tol if flat is None else min(self.gap_tol, FLAT_TOL)
        proof = certify(self.problem.unrounded(), self._attempt(flat), tol)
        self._best = proof.point
        self.gap = abs(proof.gap)
        self.monitor.confirm(proof.gap)
        self._lacks_balance = flat is None and self.gap > _IMBALANCE * abs(gap)
        shortfall = max(self.gap / tol, proof.violation / self.gap_tol)
        if is_due:
            self._timer.learn_of_failure(self.steps, shortfall)
        return shortfall <= 1 and not proof.unmet

    def advance(self) -> Ending:
        while True:
            if self.steps >= _LONG_RUN:
                self.distrust()
            ending = self.step_with_splits(min(self._timer.next_estimate, self.cycle_end))
            if self._check():
                return Ending.CONVERGED
            if self.steps >= self.cycle_end and constraints_exclude_fit(
                self.problem, self._state()
            ):
                return Ending.INFEASIBLE
            if self.steps >= self.cycle_end:
                self.next_cycle(lengthens=not self._lacks_balance)
            if ending:
                return ending
