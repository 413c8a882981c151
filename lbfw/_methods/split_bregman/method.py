"""A run of split Bregman iteration: its start, its step sizes, and when it tries for a proof."""

import math
from typing import Any

import numpy as np

from lbfw._kernels.vectors import SINGLE_EPSILON
from lbfw._methods.iteration import Goal, Iteration, iterate
from lbfw._methods.runs import CONVERGED, PAUSED, Job, Offer, Run
from lbfw._methods.split_bregman.chain import solve_chain
from lbfw._methods.split_bregman.steps import STATE, Duals, Maps, Space, take_steps, tighten
from lbfw._problem.free import least_squares
from lbfw._problem.problem import Point, Problem
from lbfw._problem.task import Task
from lbfw._proof.certificate import certify
from lbfw._proof.mend import mend
from lbfw._types import Array

# The step sizes are first balanced after this many steps, and then whenever the count has doubled.
_FIRST_BALANCE = 5

# Each then moves this far, on a log scale, toward its ratio, by at most `_MOST_CHANGE`.
_FOLLOW = 0.7
_MOST_CHANGE = 5.0

# ρ is kept at the first multiple of its ratio, and τ and ν at the second of theirs.
_PENALTY_BIAS, _FIT_BIAS = 1.25, 0.9

# ρ starts at this multiple of a weight over the mean length of a group.
_FIRST_RHO = 2.0

# The step of y along itself takes this share of the metric. It diverges near 1.
_OUTWARD = 0.2

# At the start, and in the rounds before a proof, the fit weighs this share of ‖D‖².
_FIT_SHARE = 1 / 8

# After a failed proof the steps grow by a factor within this range before the next.
_LEAST_WAIT, _MOST_WAIT = 1.2, 2.0

# That factor assumes that the gap falls as this power of the steps.
_FALL = 3.0

# Steps use single precision transforms if the tolerance is over this share of all of b,
# and for at most this many steps, in case their rounding is what holds the run up.
_NARROW_AIM, _NARROW_STEPS = 2e-5, 1280

# A claimed bound on ‖A‖ is used if it is within this factor of a typical singular value.
_TIGHT_BOUND = 2.5

# From this step on, each balance tries a proof, since only its gap is a true measure of progress.
_AUDIT_AFTER = 640

# From this step on, an answer of no penalty is considered.
_FLAT_AFTER = 40

# It wins if its residual is within this share of a tie.
_TIE = 1e-12

# An iterate may be heading for one if its penalty has fallen this much between two balances,
# and its entries under this share of the largest may be heading for zero.
_VANISHING, _NEAR_FLOOR = 0.3, 1e-6


def _square_norm(problem: Problem) -> float:
    """Return an upper bound on ‖A‖²."""
    survey = problem.survey
    bound = (survey.operator.norm_bound or math.inf) * survey.gain
    return (bound if bound <= _TIGHT_BOUND * survey.spectrum.typical else 1.01 * survey.norm) ** 2


def _follow(size: float, dual: Array, primal: Array, bias: float = 1.0) -> float:
    """Move a step size toward the ratio of these two moves."""
    ratio = bias * math.sqrt((dual @ dual) / ((primal @ primal) or math.inf)) or size
    return size * min(max((ratio / size) ** _FOLLOW, 1 / _MOST_CHANGE), _MOST_CHANGE)


def _flattened(problem: Problem, x: Array) -> Array:
    """Return the nearest x of no penalty that keeps this one's entries at the floor."""
    analysis, counted = problem.model.analysis, problem.groups.counted
    assert analysis is not None
    loose = x > (_NEAR_FLOOR * x.max(initial=0.0) if analysis.nonneg else -math.inf)

    def forward(x: Array) -> Array:
        return counted * analysis.matvec(loose * x)

    def adjoint(z: Array) -> Array:
        return loose * analysis.rmatvec(counted * z)

    for _ in range(2):  # the second pass clears the first one's rounding
        x = loose * x - least_squares(forward, adjoint, forward(x), x.size)
    return x


class SplitBregman(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, start: Point) -> None:
        super().__init__()
        model, survey, analysis = problem.model, problem.survey, problem.model.analysis
        assert analysis is not None
        basis = [call.address for call in analysis.fast_basis or ()] or [0, 0]
        products = analysis.forward.address, analysis.adjoint.address
        self._problem, self._maps = problem, Maps._make((*products, *basis, analysis.eigenvalues))
        self._shift, square_norm = _FIT_SHARE * analysis.square_norm, _square_norm(problem)
        self._flat = np.zeros(survey.n) if problem.free_fit is None else problem.free_fit
        #: Whether other x of no penalty than that one could be the answer.
        self._has_other_flats = not (analysis.known and problem.groups.weights.all()) or (
            analysis.nonneg and len(analysis.null_space) > 1
        )

        if start.x is None:
            start = start._replace(x=self._flat + model.rmatvec(problem.rest) / square_norm)
        if start.y is None or start.p is None:
            start = Point(start.x, np.zeros(survey.m), np.zeros(analysis.m))
        x, y, p = self.best = Point(*map(np.copy, start))
        dx, spares = analysis.matvec(x), map(np.empty, (analysis.m, survey.m, survey.n, survey.n))
        self._space = Space(x, dx, model.matvec(x), x.copy(), *spares)
        self._duals = Duals(y, p, np.zeros(survey.n * analysis.nonneg))
        self._marks = [each.copy() for each in (x, dx, *self._duals)]

        usual = problem.task.scale / math.sqrt(square_norm * survey.n)  # an entry of x
        weights, self._penalty = problem.groups.weights, problem.groups.value(dx)
        rho = (
            _FIRST_RHO * weights @ weights / (self._penalty or usual * weights.sum() or 1.0) or 1.0
        )
        tau, nu = rho * self._shift / square_norm, rho * self._shift / 2 * analysis.nonneg
        self._state: Any = np.array(
            (rho, tau, nu, square_norm, _OUTWARD * (problem.task.fit.noise > 0), 0, 0), STATE
        )[()]
        self._next_balance = _FIRST_BALANCE
        passes = analysis.m + survey.m + survey.n
        self.step_cost = (
            2 * (survey.product_cost + analysis.cost + analysis.basis_cost + passes) + 500
        )

    def _task(self, goal: Goal) -> Task:
        """Return the task to step on: with single precision transforms, if they cannot matter."""
        task, model = self._problem.task, self._problem.model
        coarse = goal.below * task.scale >= _NARROW_AIM * self._problem.b_norm
        coarse &= bool(task.fit.lam) or goal.slack >= SINGLE_EPSILON * self._problem.b_norm
        if not coarse or self._state["steps"] >= _NARROW_STEPS:
            return task
        if "narrow" not in model.cache and model.survey.narrowed is not model.survey.operator:
            model.cache["narrow"] = model.survey.bind(narrow=True)
            model.count(*model.cache["narrow"])
        forward, adjoint = model.cache.get("narrow", model.fast)
        return task._replace(forward=forward.address, adjoint=adjoint.address)

    def _balance(self) -> None:
        state, now = self._state, (self._space.x, self._space.dx, *self._duals)
        x, dx, y, p, pressure = (new - old for new, old in zip(now, self._marks, strict=True))
        if state["boost"] and (square := now[2] @ now[2]):
            y -= (y @ now[2]) / square * now[2]  # that part has a step of its own
        state["rho"] = _follow(state["rho"], p, dx, _PENALTY_BIAS)
        state["tau"] = _follow(state["tau"], y, x, _FIT_BIAS / math.sqrt(state["square_norm"]))
        state["nu"] = state["nu"] and _follow(state["nu"], pressure, x, _FIT_BIAS)
        self._marks, self._next_balance = (
            [each.copy() for each in now],
            2 * self._next_balance,
        )

    def _attempt(self, flat: Array | None) -> Point:
        """Return the best proof that a few rounds can make of the iterate, or for a flat x."""
        problem, lam, x = self._problem, self._problem.task.fit.lam, self._space.new_x
        duals, last = Duals(*map(np.copy, self._duals)), Duals(*map(np.zeros_like, self._duals))
        tau = self._shift / self._state["square_norm"]
        shift = self._shift * (1.5 if duals.pressure.size else 1.0)
        if flat is not None:
            x = flat
            duals.y[:] = (problem.task.b - problem.model.matvec(x)) / (lam or math.inf)
        tighten(problem.task, self._maps, duals, last, self._space, tau, shift)
        return mend(
            problem.model, Point(np.maximum(x, 0) if duals.pressure.size else x, *duals[:2])
        )

    def _better_flat(self, balancing: bool, slack: float) -> Array | None:
        """Return an x of no penalty that beats the iterate, whose own never quite reaches zero."""
        problem, space, fit = self._problem, self._space, self._problem.task.fit
        penalty, vanishing = problem.groups.value(space.new_dx), False
        if balancing:
            vanishing, self._penalty = penalty <= _VANISHING * self._penalty, penalty
            if self._state["steps"] < _FLAT_AFTER:
                return None
        cost = space.residual @ space.residual / 2 + fit.lam * penalty
        allowed = math.sqrt(2 * cost) * (1 + _TIE) if fit.lam else fit.noise + slack
        if problem.task.scale <= allowed:
            return self._flat
        if self._has_other_flats and (vanishing or penalty < _NEAR_FLOOR * problem.b_norm):
            flat = _flattened(problem, space.new_x)
            return flat if problem.misfit(flat) <= allowed else None
        return None

    def advance(self, goal: Goal, watch: Any) -> int:
        problem, state, record = self._problem, self._state, self.record
        while True:
            until = min(goal.until, watch["nit"] + self._next_balance - int(state["steps"]))
            arguments = self._maps, self._duals, self._space, state, record
            ended = take_steps(self._task(goal), *arguments, goal._replace(until=int(until)), watch)
            self.best = Point(self._space.new_x, self._duals.y, self._duals.p)
            balancing = state["steps"] >= self._next_balance
            due = ended == CONVERGED or watch["halt"]
            flat = self._better_flat(balancing, goal.slack) if balancing or due else None
            if due or flat is not None or (balancing and state["steps"] >= _AUDIT_AFTER):
                proof = certify(problem, self._attempt(flat), goal.below)
                self.best, record["gap"] = proof.point, abs(proof.gap)
                if (shortage := max(abs(proof.gap), proof.excess) / goal.below) <= 1:
                    return CONVERGED
                wait = min(max(shortage ** (1 / _FALL), _LEAST_WAIT), _MOST_WAIT)
                state["due"] = state["steps"] * wait if due else state["due"]
            if balancing:
                self._balance()
            if watch["halt"] or watch["nit"] >= goal.until:
                return PAUSED


def split_bregman(job: Job, start: Point) -> Run:
    """Solve a problem whose penalty is a sum over groups of D x."""
    if (exact := solve_chain(job.problem)) is not None:
        yield Offer(start := exact, 0.0, ready=True)
    return (yield from iterate(job, SplitBregman(job.problem, start)))
