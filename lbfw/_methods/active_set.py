"""The exact finish: an active-set method on an updated QR factorisation.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Osborne, Presnell and
Turlach, "A new approach to variable selection in least squares problems" (2000).

x is a non-negative combination z of *atoms*: columns of A, each with a sign or a phase. So one
method serves real, non-negative and complex unknowns. With the chosen atoms B = Q R, the
minimiser of ‖B z − b‖² / 2λ + wᵀz is

    z = R⁻¹(Qᵀb − λ R⁻ᵀw),    y = (b − B z) / λ = b⊥ / λ + Q R⁻ᵀw,

where b⊥ is the part of b outside their span. Atoms enter where |Aᴴy| > w and leave where z
reaches zero. When none wants to, λ falls, until the residual is down to the noise or λ = 0
changes no sign. Every step lowers a convex function, so unlike a homotopy there is no path to
lose, and any x can be the start.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import one_core
from lbfw._kernels import atoms as basis
from lbfw._kernels import pricing
from lbfw._kernels.atoms import Atoms
from lbfw._kernels.pricing import Space
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import EPSILON, assign, dot, dual_norm, penalty, relative_gap
from lbfw._kernels.watch import STOPPED, out_of_time
from lbfw._methods.aims import Aims
from lbfw._methods.outcome import (
    BARELY_MISSES,
    CONVERGED,
    GOING,
    HOPELESS,
    INFEASIBLE,
    PAUSED,
    ROUNDING,
    STALLED,
    shortfall,
)
from lbfw._problem.columns import room_beside
from lbfw._problem.problem import SINGLE_EPSILON, Problem
from lbfw._types import Array

_FULL = -2

# λ falls by the first factor while atoms are entering, and ever faster while none is.
_FALL, _FASTEST_FALL = 0.5, 1e-3

# λ stays above this, far below rounding in a problem whose scale is near 1.
_LOWEST = 1e-30

# A start that fits b exactly is treated as if it missed by this share.
_LEAST_MISFIT = 1e-8

# The violation allowed is at most the first, and the second share of the gap that λ leaves.
_LOOSEST, _LOOSE_SHARE = 0.03, 0.1

# Shares of the tolerance: for the gap, and for the violation allowed at the end.
_AIM, _TIGHT = 1 / 4, 1 / 8

# At λ = 0, entries that add less than this share of the residual aimed at are rounding.
_NEGLIGIBLE = 1e-4

# More entries than this for each atom, at one λ, can only be a cycle that rounding has made.
_CYCLE = 40

# Stale candidates allowed before a new product, when a column is cheap and when it is not.
_MISSES = 4, 1

# Q and R start within the first of these sizes in bytes, and double up to the second.
_FIRST_BYTES, _MOST_BYTES = 8 << 20, 512 << 20


@inner
def _keep(space: Space, state: Any, rank: float) -> None:
    if rank <= state.best:
        state.best = rank
        assign(space.best_x, 1.0, space.x)
        assign(space.best_y, 1.0, space.y)


@inner
def _conclude(task: Task, atoms: Atoms, space: Space, state: Any, aims: Aims) -> int:
    """With the minimiser for this λ in hand, return an outcome, or set the next λ."""
    x, w, width, noise = space.x, task.weights, task.width, task.noise
    misfit = math.sqrt(dot(space.residual, space.residual))
    y_norm, outside = misfit / state.lam, math.sqrt(dot(atoms.outside, atoms.outside))
    gain = dot(task.b, space.y) - noise * y_norm
    primal, top = penalty(x, w, width), dual_norm(space.v, w, width, task.nonneg, 0.0)
    fits, exact = misfit <= noise + aims.slack, misfit <= noise + aims.exact
    gap = 0.0 if exact and primal == 0 else relative_gap(primal, gain, top)
    state.bound = max(state.bound, gain / top) if top > 0 else state.bound

    # If A is too ill-conditioned for an exact answer, the last one that can be proven stands.
    sharp = state.y_rounding * y_norm * state.strength <= aims.tol
    if state.best == 0 and not sharp:
        return CONVERGED
    proven = fits and sharp and abs(gap) <= aims.tol
    _keep(space, state, 0.0 if proven else shortfall((misfit - noise) / task.b_norm, gap))

    held, tight = state.lam > state.level, _TIGHT * aims.tol
    low_enough = held or exact
    if outside <= noise + aims.exact and not held:  # try λ = 0 on these atoms
        change = basis.write_x(atoms, state.k, width, True, _NEGLIGIBLE * aims.exact, x)
        if outside + change <= noise + 2 * aims.exact:
            limit = penalty(x, w, width)
            if limit == 0 or abs(relative_gap(limit, gain, top)) <= _AIM * aims.tol:
                _keep(space, state, -1.0)
                return CONVERGED
            low_enough = low_enough or abs(relative_gap(limit, gain, 1.0)) <= tight
    if exact and abs(gap) <= _AIM * aims.tol:
        return CONVERGED
    error = state.rounding * y_norm * state.strength  # in Aᴴy
    if error > (aims.tol if fits else 0.1) or state.level < _LOWEST:
        if outside <= max(noise + aims.exact, misfit / 2):
            return ROUNDING
        if misfit <= noise + aims.tol * task.b_norm:
            return BARELY_MISSES
        # Single precision products cannot show a bound of HOPELESS; they can show this one.
        hopeless = min(HOPELESS, state.rounding**-0.4)
        return INFEASIBLE if gain > hopeless * primal * top else ROUNDING

    if low_enough and state.loose > tight:
        state.loose = tight
    elif held:
        return ROUNDING
    else:
        distance = (misfit - noise) * y_norm / primal if primal > 0 else 1.0
        state.loose = max(min(state.loose, _LOOSE_SHARE * distance), tight)
        state.fall = _FALL if state.level_entries else max(state.fall**2, _FASTEST_FALL)
        # Far below the λ that is enough, b⊥ / λ would be all rounding.
        enough = aims.exact / math.sqrt(dot(atoms.dual, atoms.dual))
        state.level = max(state.fall * state.level, _FALL * min(state.level, enough))
    state.level_entries = 0
    return GOING


@loop
def _descend(
    task: Task, atoms: Atoms, space: Space, state: Any, aims: Aims, until: float, watch: Any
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
            cycling = state.level_entries > _CYCLE * task.width * (state.k + 10)
        basis.write_x(atoms, state.k, task.width, False, 0.0, space.x)
        if entered or watch.halt:
            excess = (math.sqrt(dot(space.residual, space.residual)) - task.noise) / task.b_norm
            _keep(space, state, -1.0 if watch.halt == STOPPED else shortfall(excess, 1.0))
            if cycling:
                return ROUNDING if excess * task.b_norm <= aims.slack else STALLED
            return _FULL if entered == basis.FULL else PAUSED
        ended = _conclude(task, atoms, space, state, aims)
    return ended


def capacity(problem: Problem) -> int:
    """The most atoms that there is memory for."""
    m, room = problem.survey.m, room_beside(problem.operator) or _MOST_BYTES
    return min(m, problem.survey.n, int((math.sqrt(m * m + room / 2) - m) / 2))


def cost(problem: Problem, k: int) -> float:
    """Roughly the nanoseconds that factorising k atoms takes."""
    return k * (pricing.entry_cost(problem.survey.m, k // 2) + problem.survey.product_cost)


class ActiveSet:
    """A run that can be paused and resumed; `x` and `y` are its best iterate."""

    def __init__(self, problem: Problem, task: Task, start: Array | None, watch: Any) -> None:
        survey, self._task, self.warm = problem.survey, task, start is not None
        m, n, groups = survey.m, survey.n, task.weights.size
        sizes = np.zeros(1) if start is None else problem.lengths(start) * survey.column_norms
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        self._rooms = [capacity(problem)]
        while self._rooms[-1] > max(2 * order.size, _FIRST_BYTES // (8 * m), 4):
            self._rooms.append(self._rooms[-1] // 2)
        self._atoms = Atoms.allocate(task.b, n, self._rooms.pop())
        vectors = *np.zeros((3, n)), *np.zeros((3, m)), np.empty(groups), survey.column_norms
        self._space = Space(*vectors)
        self.x, self.y, self.latest = self._space.best_x, self._space.best_y, self._space.x

        with one_core():  # a single column is too little work to share
            self._column = survey.bind()[0]
        problem.forwards.append(self._column.counter)
        self._state: Any = np.zeros((), pricing.STATE)[()]
        state = self._state
        state["column"], state["misses"] = (
            self._column.address,
            _MISSES[not survey.operator._stores],
        )
        state["rounding"], state["strength"] = problem.rounding, problem.strengths[0]
        state["y_rounding"] = max(problem.rounding, problem.single * SINGLE_EPSILON / 8)
        state["product_cost"], state["best"] = survey.product_cost, math.inf
        state["fall"], state["loose"] = _FALL, _LOOSEST

        level = 0.0
        if start is not None and order.size:
            pricing.seed(task, self._atoms, state, start, order, watch)
            # The λ at which these atoms would leave the residual that the start has.
            misfit = max(problem.misfit(start), _LEAST_MISFIT * task.b_norm)
            level = misfit / float(np.linalg.norm(self._atoms.dual) or math.inf)
        if not level:  # the λ at which the first atom enters
            weights = np.where(task.weights > 0, task.weights, np.inf)
            level = np.max(problem.lengths(problem.rmatvec(task.b)) / weights)
        state["level"] = _FALL * max(level, EPSILON * task.b_norm * survey.column_norm)

    @property
    def effort(self) -> tuple[int, float]:
        """How many atoms have entered, and the work so far."""
        return int(self._state["entries"]), float(self._state["work"])

    def run(self, work: float, aims: Aims, watch: Any) -> int:
        """Work for about `work` nanoseconds; return an outcome."""
        until = self.effort[1] + work
        while True:
            ended = _descend(self._task, self._atoms, self._space, self._state, aims, until, watch)
            if ended != _FULL or not self._rooms:
                return STALLED if ended == _FULL else ended
            self._atoms = self._atoms.enlarged(self._rooms.pop())
