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
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import one_core, wide_vectors
from lbfw._kernels import atoms as basis
from lbfw._kernels.atoms import Atoms
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import (
    assign,
    combine,
    dot,
    dual_norm,
    larger,
    length,
    penalty,
    pull,
    relative_gap,
)
from lbfw._kernels.watch import STOPPED, out_of_time, tick
from lbfw._methods.outcome import CONVERGED, INFEASIBLE, PAUSED, ROUNDING, STALLED, shortfall
from lbfw._operators.stored import Dense
from lbfw._problem.columns import LARGE_MATRIX, MATRIX_SHARE
from lbfw._problem.problem import EPSILON, SINGLE_EPSILON, Problem
from lbfw._types import Array

# λ falls by this factor while atoms are entering, and ever faster while none is.
_FALL = 0.5
_FASTEST_FALL = 1e-3

# Far from the end, an atom need not enter for a violation below this share of its weight.
_LOOSEST = 0.03

# A candidate from an earlier product enters if it has kept this share of its violation.
_STILL_WANTED = 0.4

# Candidates that may fail that test before a new product, when a column is cheap and when not.
_MISSES = 4, 1

# Entries between two refreshes of the updated vectors.
_REFRESH = 32

# A column this close to the span, in units of the products' rounding, is taken to lie in it.
_DEPENDENT = 1e3

# From a start, which may be far from the answer, only clearly independent columns are taken.
_SEED_DEPENDENT = 1e-5

# b⊥ is orthogonal to the atoms' true span only within this, which b⊥ / λ magnifies.
_OUTSIDE_FUZZ = 100 * EPSILON

# A column of weight zero enters unless it is orthogonal to y within this.
_FREE_FUZZ = 1e3 * EPSILON

# Q and R may take this many bytes, except beside a large matrix.
_FACTOR_BYTES = 512 << 20

_STATE = np.dtype(
    [(name, "i8") for name in ("k", "entries", "level_entries", "misses", "column", "cycled")]
    + [(name, "f8") for name in ("level", "lam", "fall", "loose", "best", "work")]
    + [(name, "f8") for name in ("rounding", "strength", "product_cost", "blur")]
)


class _Space(NamedTuple):
    x: Array
    v: Array  # Aᴴy
    scores: Array
    best_x: Array
    y: Array
    residual: Array
    best_y: Array
    norms: Array  # of the columns, roughly


@inner
def _settle(task: Task, atoms: Atoms, space: _Space, state: Any) -> float:
    """Minimise over the present atoms and update y; return the residual norm."""
    before = state.k
    state.k, state.lam = basis.settle(atoms, before, state.level, task.noise)
    state.work += _pivot_cost(task.b.size, before) * (before - state.k) / 2
    square = combine(space.residual, 1.0, atoms.outside, state.lam, atoms.dual)
    assign(space.y, 1 / state.lam, space.residual)
    return math.sqrt(square)


@loop
def _pivot_cost(m: int, k: int) -> float:
    """Roughly the nanoseconds that one atom's entry takes, products aside."""
    return 0.4 * m * k + 2.0 * m + 1000


@inner
def _admit(task: Task, atoms: Atoms, space: _Space, state: Any, watch: Any) -> int:
    """Take one product Aᴴy and let in the atoms that it favours; return how many, or FULL."""
    wide_vectors()
    width, v, scores, weights = task.width, space.v, space.scores, task.weights
    call(task.adjoint, space.y, v)
    state.work += state.product_cost
    y_norm = math.sqrt(dot(space.y, space.y))
    outside = math.sqrt(dot(atoms.outside, atoms.outside)) / state.lam
    fuzz = 2 * state.rounding * y_norm + _OUTSIDE_FUZZ * outside
    free_fuzz = max(state.rounding, _FREE_FUZZ) * y_norm
    for j in range(weights.size):
        allowed = weights[j] * (1 + state.loose) + fuzz * space.norms[j]
        allowed = allowed if weights[j] > 0 else free_fuzz * space.norms[j]
        scores[j] = (pull(v, j, width, task.nonneg) - allowed) / larger(weights[j], 1e-100)
    entered = misses = 0
    while misses < state.misses or not entered:
        top = 0.0
        for j in range(scores.size):
            top = larger(top, scores[j])
        if not top > 0:
            break
        j = 0
        while scores[j] != top:
            j += 1
        scores[j] = 0.0
        size = length(v, j, width)
        cosine, sine = v[j * width] / size, v[2 * j + 1] / size if width == 2 else 0.0
        basis.fetch(atoms, state.column, width, j, cosine, sine)
        wanted = dot(atoms.column, space.y) - weights[j] * (1 + state.loose)
        misses += 1
        if wanted <= _STILL_WANTED * (size - weights[j] * (1 + state.loose)):
            continue
        rounding = min(_DEPENDENT * state.rounding, _SEED_DEPENDENT)
        k = basis.enter(atoms, state.k, j, cosine, sine, weights[j], task.nonneg, 0.0, rounding)
        if k == basis.FULL:
            return k
        if k != basis.REFUSED:
            state.k = k
            state.entries += 1
            state.work += _pivot_cost(task.b.size, k)
            if state.entries % _REFRESH == 0:
                basis.refresh(atoms, k)
            misfit = _settle(task, atoms, space, state)
            if basis.is_last(atoms, state.k, j, cosine, sine):  # else rounding called it in
                entered, misses = entered + 1, misses - 1
            if watch.observer:
                basis.write_x(atoms, state.k, width, False, 0.0, space.x)
            if tick(watch, space.x, space.residual, misfit, math.inf, False):
                break
        if misses > 8 * state.misses:
            break
    return entered


@inner
def _keep(space: _Space, state: Any, rank: float) -> None:
    if rank <= state.best:
        state.best = rank
        assign(space.best_x, 1.0, space.x)
        assign(space.best_y, 1.0, space.y)


@loop
def _descend(
    task: Task,
    atoms: Atoms,
    space: _Space,
    state: Any,
    slack: float,
    tol: float,
    exact: float,
    budget: float,
    watch: Any,
) -> int:
    """Lower λ until the residual is within `exact` of the noise; return an outcome."""
    x, y, w, width, noise = space.x, space.y, task.weights, task.width, task.noise
    aim, limit = tol / 4, state.work + budget
    while True:
        basis.refresh(atoms, state.k)
        _settle(task, atoms, space, state)
        entered = 1
        while entered > 0 and state.work < limit and not out_of_time(watch, x):
            entered = _admit(task, atoms, space, state, watch)
            state.level_entries += max(entered, 0)
            if state.level_entries > 40 * width * (state.k + 10):  # rounding has made a cycle
                entered, state.cycled = 0, 1

        misfit = math.sqrt(dot(space.residual, space.residual))
        basis.write_x(atoms, state.k, width, False, 0.0, x)
        if entered or watch.halt:
            rank = shortfall((misfit - noise) / task.b_norm, 1.0)
            _keep(space, state, -1.0 if watch.halt == STOPPED else rank)
            return STALLED if entered == basis.FULL else PAUSED

        y_norm, outside = misfit / state.lam, math.sqrt(dot(atoms.outside, atoms.outside))
        gain, top = dot(task.b, y) - noise * y_norm, dual_norm(space.v, w, width, task.nonneg, 0.0)
        primal = penalty(x, w, width)
        gap = relative_gap(primal, gain, top) if primal > 0 or misfit > noise + exact else 0.0
        blur = state.rounding * y_norm * state.strength  # the error in Aᴴy
        sharp = state.blur * y_norm * state.strength <= tol  # y survives the caller's dtype
        proven = misfit <= noise + slack and abs(gap) <= tol and sharp
        if state.best == 0 and not sharp:
            return CONVERGED
        _keep(space, state, 0.0 if proven else shortfall((misfit - noise) / task.b_norm, gap))
        done = misfit <= noise + exact and abs(gap) <= aim
        last = state.lam > state.level
        if outside <= noise + exact and not last:
            change = basis.write_x(atoms, state.k, width, True, exact * 1e-4, x)
            if outside + change <= noise + 2 * exact:
                primal = penalty(x, w, width)
                if abs(relative_gap(primal, gain, top)) <= aim or primal == 0:
                    _keep(space, state, -1.0)
                    return CONVERGED
        if done:
            return CONVERGED
        if blur > (tol if misfit <= noise + slack else 0.1) or state.level < 1e-30:
            if state.cycled:
                return STALLED
            return INFEASIBLE if outside > noise + exact and outside > misfit / 2 else ROUNDING

        tight = aim / 2
        if last and state.loose <= tight:
            return ROUNDING
        distance = (misfit - noise) * y_norm / primal if primal > 0 else 1.0
        state.loose = max(min(state.loose, distance / 10), tight)
        state.fall = _FALL if state.level_entries else max(state.fall**2, _FASTEST_FALL)
        state.level *= 1.0 if last else state.fall
        state.level_entries = 0


@loop
def _seed(task: Task, atoms: Atoms, state: Any, x: Array, order: Array, watch: Any) -> None:
    """Enter x's groups in this order, as far as they are independent."""
    for j in order:
        size = length(x, j, task.width)
        cosine, sine = x[j * task.width] / size, x[2 * j + 1] / size if task.width == 2 else 0.0
        basis.fetch(atoms, state.column, task.width, j, cosine, sine)
        k = basis.enter(
            atoms, state.k, j, cosine, sine, task.weights[j], task.nonneg, size, _SEED_DEPENDENT
        )
        state.k = max(state.k, k)
        if state.k == len(atoms.q) or out_of_time(watch, x):
            break


def capacity(problem: Problem) -> int:
    """The most atoms that there is memory for."""
    m, matrix, room = problem.survey.m, problem.operator, float(_FACTOR_BYTES)
    if isinstance(matrix, Dense) and matrix._stored.nbytes >= LARGE_MATRIX:
        room = MATRIX_SHARE * matrix._stored.nbytes
    return min(m, problem.survey.n, int((math.sqrt(m * m + room / 2) - m) / 2))


def cost(problem: Problem, k: int) -> float:
    """Roughly the nanoseconds that factorising k atoms takes."""
    return k * (_pivot_cost(problem.survey.m, k // 2) + problem.survey.product_cost)


class ActiveSet:
    """A run that can be paused and resumed; `x` and `y` are its best iterate."""

    def __init__(self, problem: Problem, task: Task, start: Array | None, watch: Any) -> None:
        survey, self._task = problem.survey, task
        m, n, groups = survey.m, survey.n, task.weights.size
        with one_core():  # a single column is too little work to share
            self._column = column = survey.bind()[0]
        problem.forwards.append(column.counter)
        self._atoms = atoms = Atoms.allocate(task.b, n, capacity(problem))
        x, v, self.x = np.zeros((3, n))
        y, residual, self.y = np.zeros((3, m))
        norms = survey.column_norms
        self._space = _Space(x, v, np.empty(groups), self.x, y, residual, self.y, norms)
        self._state = state = np.zeros((), _STATE)[()]
        state["column"], state["misses"] = column.address, _MISSES[not problem.operator._stores]
        state["rounding"], state["strength"] = problem.rounding, problem.strengths[0]
        state["blur"] = max(problem.rounding, problem.single * SINGLE_EPSILON / 8)
        state["product_cost"], state["best"] = survey.product_cost, math.inf
        state["fall"], state["loose"] = _FALL, _LOOSEST

        level, self.warm = 0.0, start is not None
        if start is not None and start.any():
            sizes = np.linalg.norm(start.reshape(groups, -1), axis=1) * norms
            order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
            _seed(task, atoms, state, start, order, watch)
            # The λ at which these atoms would leave the residual that the start has.
            misfit = max(np.linalg.norm(task.b - problem.matvec(start)), 1e-8 * task.b_norm)
            level = misfit / (np.linalg.norm(atoms.dual) or math.inf)
        if not level:
            sizes = np.linalg.norm(problem.rmatvec(task.b).reshape(groups, -1), axis=1)
            level = np.max(sizes / np.where(task.weights > 0, task.weights, np.inf))
        state["level"] = _FALL * max(level, EPSILON * task.b_norm * survey.column_norm, 1e-29)

    @property
    def entries(self) -> int:
        """How many atoms have entered."""
        return int(self._state["entries"])

    def run(self, work: float, slack: float, tol: float, exact: float, watch: Any) -> int:
        """Work for about `work` nanoseconds, toward a residual within `exact` of the noise.

        If rounding forbids that, the best iterate is the last within `slack` and `tol`.
        """
        arguments = self._task, self._atoms, self._space, self._state
        return _descend(*arguments, slack, tol, exact, work, watch)
