"""The exact finish for real entries: an active-set method on an updated QR factorisation.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Osborne, Presnell and
Turlach, "A new approach to variable selection in least squares problems" (2000).

A real x is a non-negative combination z of *atoms*: columns of A, each with a sign. With the
chosen atoms B = Q R, the minimiser of ‖B z − b‖² / 2λ + wᵀz is

    z = R⁻¹(Qᵀb − λ R⁻ᵀw),    y = (b − B z) / λ = b⊥ / λ + Q R⁻ᵀw,

where b⊥ is the part of b outside their span. Atoms enter where |Aᴴy| > w and leave where z
reaches zero. When none wants to, λ falls, until it is the fit's own, the residual is down to the
noise, or λ = 0 changes no sign. Every step lowers a convex function, so unlike a homotopy there
is no path to lose, and any x can be the start.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.jit import in_python, inner, loop
from lbfw._compiled.system import one_core
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, assign, dot
from lbfw._methods.active_set import atoms as basis
from lbfw._methods.active_set import pricing
from lbfw._methods.active_set.atoms import Atoms
from lbfw._methods.active_set.pricing import Space
from lbfw._methods.runs import (
    CONVERGED,
    EXHAUSTED,
    GOING,
    HOPELESS,
    INFEASIBLE,
    PAUSED,
    ROUNDING,
    STALLED,
    Job,
    Offer,
    Run,
    shortfall,
)
from lbfw._penalties.norm import value
from lbfw._problem.columns import room_beside
from lbfw._problem.fit import Fit, excess, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.survey import Survey
from lbfw._problem.task import Task
from lbfw._problem.watch import STOPPED, out_of_time
from lbfw._types import Array

# Two more outcomes: Q has no room, and b lies outside A's range by less than the tolerance.
_FULL, _BARELY_MISSES = -2, -3

# λ falls by this factor while atoms are entering, and ever faster while none is.
_FALL = 0.5
_FASTEST_FALL = 1e-3

# λ stays above this, far below rounding in a problem whose scale is near 1.
_LOWEST = 1e-40

# A start that fits b exactly is treated as if it missed by this share.
_LEAST_MISFIT = 1e-8

# The violation allowed is at most this, and at most `_LOOSE_SHARE` of the gap that λ leaves.
_LOOSEST = 0.03
_LOOSE_SHARE = 0.1

# The gap aimed at, as a share of the tolerance; the violation allowed at the end is half that.
_AIM = 1 / 4

# The residual aimed at, as a share of the slack: exact, for little more work.
_EXACT = 1e-3

# At λ = 0, entries that add less than this share of the residual aimed at are rounding.
_NEGLIGIBLE = 1e-4

# More entries than this for each atom, at one λ, can only be a cycle that rounding has made.
_CYCLE = 40

# Stale candidates allowed before a new product, if a column is cheap to read; else one.
_MISSES = 4

# Q and R start within this size in bytes, and double up to `_MOST_BYTES`.
_FIRST_BYTES = 8 << 20
_MOST_BYTES = 512 << 20

# Even from a good start, it takes this many products, and this many nanoseconds in Python.
_LEAST_SCANS = 10
_SETUP_COST = 2e5

# The nanoseconds of the first turn. Each later one has a quarter of all before it.
_FIRST_WORK = 1e6

# Without max_iter, the method gets this many nanoseconds, and this many entries for each row.
_MOST_WORK = 1e11
_MOST_ENTRIES = 300

# For a proof, Aᴴy keeps this many of its roundings away from each weight.
_MARGIN = 4.0


class _Targets(NamedTuple):
    tol: float  # for the gap
    slack: float  # of the residual norm over the noise
    exact: float  # the same, where rounding allows

    @classmethod
    def of(cls, job: Job) -> "_Targets":
        tol, slack, rounding = job.aims
        # Any finer, and it would only be fitting the rounding in b.
        finest = rounding * (2.0 if job.problem.model.rounded else 0.25)
        return cls(tol, slack, min(max(_EXACT * slack, finest), slack / 4))


@inner
def _keep(space: Space, state: Any, rank: float) -> None:
    if rank <= state.best:
        state.best = rank
        assign(space.best_x, 1.0, space.x)
        assign(space.best_y, 1.0, space.y)


@inner
def _limit_gap(
    task: Task, atoms: Atoms, space: Space, state: Any, exact: float, top: float
) -> float:
    """Write the x of λ = 0 on these atoms; return its gap if it fits, and else infinity."""
    outside, y = math.sqrt(dot(atoms.outside, atoms.outside)), space.y
    if outside > task.fit.noise + exact:
        return math.inf
    change = basis.write_x(atoms, state.k, True, _NEGLIGIBLE * exact, space.x)
    if outside + change > task.fit.noise + 2 * exact:
        return math.inf
    limit = value(task.norm, space.x)
    return limit and abs(
        relative_gap(task.fit, limit, 0.0, dot(task.b, y), math.sqrt(dot(y, y)), top)
    )


@inner
def _out_of_digits(
    task: Task, atoms: Atoms, state: Any, misfit: float, bound: float, aims: _Targets
) -> int:
    """Say why the residual is what it is, given that λ can fall no further."""
    outside, noise = math.sqrt(dot(atoms.outside, atoms.outside)), task.fit.noise
    if task.fit.lam or outside <= max(noise + aims.exact, misfit / 2):
        return ROUNDING
    if misfit <= noise + aims.tol * task.scale:
        return _BARELY_MISSES
    # Single precision products cannot show a bound of HOPELESS; they can show this one.
    hopeless = min(HOPELESS, state.rounding**-0.4)
    return INFEASIBLE if bound > hopeless * basis.penalty(atoms, state.k) else ROUNDING


@inner
def _lower(task: Task, atoms: Atoms, state: Any, distance: float, aims: _Targets) -> None:
    """Set the next λ, when the present one leaves about this gap."""
    state.loose = max(min(state.loose, _LOOSE_SHARE * distance), _AIM / 2 * aims.tol)
    state.fall = _FALL if state.level_entries else max(state.fall * state.fall, _FASTEST_FALL)
    # Far below the λ that is enough, b⊥ / λ would be all rounding.
    enough = aims.exact / math.sqrt(dot(atoms.dual, atoms.dual))
    state.level = max(state.fall * state.level, _FALL * min(state.level, enough), task.fit.lam)


@inner
def _conclude(task: Task, atoms: Atoms, space: Space, state: Any, aims: _Targets) -> int:
    """With the minimiser for this λ in hand, return an outcome, or prepare the next round."""
    fit, misfit = task.fit, math.sqrt(dot(space.residual, space.residual))
    y_norm, gain, penalty = misfit / state.lam, dot(task.b, space.y), value(task.norm, space.x)
    held = state.lam > state.level or state.level <= fit.lam  # the fit lets λ fall no further
    beyond = excess(fit, misfit) if held or not fit.lam else math.inf
    gap = relative_gap(fit, penalty, misfit, gain, y_norm, state.top)
    gap = 0.0 if beyond <= aims.exact and not (penalty or fit.lam) else gap
    bound = (gain - fit.noise * y_norm) / max(state.top, 1.0)
    state.bound = 0.0 if fit.lam else max(state.bound, bound)

    # If A is too ill-conditioned for an exact answer, the last one that can be proven stands.
    blur = y_norm * basis.strength(atoms, state.k)  # of the gap, for each rounding of y
    sharp = state.y_rounding * blur <= aims.tol
    if state.best == 0 and not sharp:
        return CONVERGED
    proven = beyond <= aims.slack and sharp and abs(gap) <= aims.tol
    _keep(space, state, 0.0 if proven else shortfall(excess(fit, misfit) / task.scale, gap))
    if (
        not (held or fit.lam)
        and _limit_gap(task, atoms, space, state, aims.exact, state.top) <= _AIM * aims.tol
    ):
        _keep(space, state, -1.0)
        return CONVERGED
    if beyond <= aims.exact and abs(gap) <= _AIM * aims.tol:
        return CONVERGED
    if state.rounding * blur > (aims.tol if beyond <= aims.slack else 0.1) or state.level < _LOWEST:
        return _out_of_digits(task, atoms, state, misfit, bound, aims)

    tight = _AIM / 2 * aims.tol
    low_enough = held or beyond <= aims.exact
    if state.loose > tight and (
        low_enough
        or (not fit.lam and _limit_gap(task, atoms, space, state, aims.exact, 1.0) <= tight)
    ):
        state.loose = tight
    elif held:
        return ROUNDING
    else:
        _lower(
            task, atoms, state, (misfit - fit.noise) * y_norm / penalty if penalty else 1.0, aims
        )
    state.level_entries = 0
    return GOING


@loop
def _descend(
    task: Task, atoms: Atoms, space: Space, state: Any, aims: _Targets, until: float, watch: Any
) -> int:
    """Go from λ to λ until there is an outcome, or the work done reaches `until`."""
    ended = GOING
    while ended == GOING:
        basis.refresh(atoms, state.k)
        pricing.settle(task, atoms, space, state)
        entered, cycling = 1, False
        while entered > 0 and state.work < until and not (cycling or out_of_time(watch, space.x)):
            entered = pricing.admit(task, atoms, space, state, watch)
            state.level_entries += max(entered, 0)
            cycling = state.level_entries > _CYCLE * (state.k + 10)
        basis.write_x(atoms, state.k, False, 0.0, space.x)
        if entered or watch.halt:
            beyond = excess(task.fit, math.sqrt(dot(space.residual, space.residual)))
            _keep(
                space,
                state,
                -1.0 if watch.halt == STOPPED else shortfall(beyond / task.scale, math.inf),
            )
            if cycling:
                return ROUNDING if beyond <= aims.slack else STALLED
            return _FULL if entered == basis.FULL else PAUSED
        ended = _conclude(task, atoms, space, state, aims)
    return ended


def _capacity(problem: Problem) -> int:
    """The most atoms that there is memory for."""
    m, room = problem.survey.m, room_beside(problem.model) or _MOST_BYTES
    return min(m, problem.survey.n, int((math.sqrt(m * m + room / 2) - m) / 2))


def forecast(problem: Problem, nonzeros: int) -> float:
    """Roughly the least nanoseconds that an answer with this many nonzeros can take."""
    survey = problem.survey
    k = min(max(nonzeros, 1), survey.m)
    if k > _capacity(problem):
        return math.inf
    scans = _LEAST_SCANS + k / _MISSES if survey.operator._stores else 2 * k
    return _seed_cost(survey, k) + scans * survey.product_cost + _SETUP_COST


def _seed_cost(survey: Survey, k: int) -> float:
    fetch = 4 * survey.m + survey.n if survey.operator._stores else survey.product_cost
    return k * (in_python(pricing.entry_cost)(survey.m, k // 2) + fetch)


class _ActiveSet:
    """A run that can be paused and resumed."""

    def __init__(self, job: Job, start: Array | None) -> None:
        problem, self._job, self._aims = job.problem, job, _Targets.of(job)
        task, survey, model = problem.task, problem.survey, problem.model
        m, n, norms = survey.m, survey.n, survey.column_norms
        sizes = np.zeros(1) if start is None else np.abs(start) * norms
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        self._rooms = [_capacity(problem)]
        while self._rooms[-1] > max(2 * order.size, _FIRST_BYTES // (8 * m), 4):
            self._rooms.append(self._rooms[-1] // 2)
        self._atoms = Atoms.allocate(task.b, n, self._rooms.pop())
        self.space = Space._make((*np.zeros((3, n)), *np.zeros((3, m)), np.empty(n), norms))
        self.best = Point(self.space.best_x, self.space.best_y)

        if "column" not in model.cache:
            with one_core():  # a single column is too little work to share
                model.cache["column"] = survey.bind()
            model.count(*model.cache["column"])
        self._state: Any = np.zeros((), pricing.STATE)[()]
        state = self._state
        state["column"] = model.cache["column"][0].address
        state["misses"] = _MISSES if survey.operator._stores else 1
        state["rounding"] = model.rounding
        state["y_rounding"] = max(model.rounding, model.single * SINGLE_EPSILON / 8)
        state["product_cost"], state["best"] = survey.product_cost, math.inf
        state["fall"], state["loose"] = _FALL, _LOOSEST
        self._task = task._replace(forward=model.exact[0].address, adjoint=model.exact[1].address)

        level = 0.0
        if start is not None and order.size:
            pricing.seed(task, self._atoms, state, start, order, job.monitor.watch)
            state["work"] = _seed_cost(survey, min(order.size, m))
            # The λ at which these atoms would leave the residual that the start has.
            misfit = max(problem.misfit(start), _LEAST_MISFIT * task.scale)
            level = misfit / float(np.linalg.norm(self._atoms.dual) or math.inf)
        if not level:  # the λ at which the first atom enters
            level = problem.groups.dual_norm(np.abs(model.rmatvec(task.b)))
        level = _FALL * max(level, EPSILON * task.scale * survey.column_norm)
        state["level"] = max(level, task.fit.lam)

    def run(self) -> Run:
        """Offer the best iterate after each turn."""
        state, monitor, before = self._state, self._job.monitor, 0.0
        while True:
            until = state["work"] + max(before / 4, _FIRST_WORK)
            ended = _descend(
                self._task, self._atoms, self.space, state, self._aims, until, monitor.watch
            )
            if ended == _FULL and self._rooms:
                self._atoms, ended = self._atoms.enlarged(self._rooms.pop()), PAUSED
            yield Offer(self.best, state["work"] - before, ended != PAUSED)
            before = float(state["work"])
            if ended != PAUSED:
                return {_FULL: STALLED, CONVERGED: ROUNDING}.get(ended, ended)
            spent = (
                state["work"] > _MOST_WORK or state["entries"] > _MOST_ENTRIES * self._task.b.size
            )
            if spent and not monitor.limited:
                return EXHAUSTED


def active_set(job: Job, start: Point) -> Run:
    """Solve a problem whose groups are single real entries."""
    problem, method = job.problem, _ActiveSet(job, start.x)
    task, ended = problem.task, (yield from method.run())
    if start.x is not None and ended != EXHAUSTED:  # the start may have misled it
        return (yield from active_set(job, Point()))
    if ended == _BARELY_MISSES:  # solve for the nearest b that does not
        problem = problem.changed(b=problem.model.matvec(method.space.x), fit=Fit())
        yield from _ActiveSet(job._replace(problem=problem), method.space.x).run()
    elif ended == ROUNDING:  # perhaps only a strong column's bound is in doubt: stay clear of it
        doubts = problem.model.rounding * np.linalg.norm(method.space.best_y) * method.space.norms
        weights = np.maximum(task.norm.weights - _MARGIN * doubts, task.norm.weights / 2)
        if (weights < (1 - job.aims.tol) * task.norm.weights).any():
            problem = problem.changed(norm=task.norm._replace(weights=weights))
            yield from _ActiveSet(job._replace(problem=problem), None).run()
    return ROUNDING if ended == _BARELY_MISSES else ended
