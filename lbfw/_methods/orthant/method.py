"""Quasi-Newton steps on the groups that are awake: the method for noisy data.

It minimises ½‖A x − b‖² + λ J(x) for a J that is a sum over groups. A shrink tells which groups
are awake, and in which directions u. There the objective is smooth, with the gradient λ w u − g,
g = Aᴴ(b − A x). L-BFGS learns the curvature of the first term, and that of J is known. A group
that a step would turn around falls asleep instead. Andrew and Gao, "Scalable training of
L1-regularized log-linear models" (2007), do this for real entries.

λ starts high and falls. Under ‖A x − b‖ ≤ σ, each step takes the λ at which the model expects
the residual to be σ, as in sequential quadratic programming.

All the work is on a set of chosen columns. If A is stored, a product with those is cheap, and
all of A is scanned only now and then.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger, smaller
from lbfw._kernels.vectors import add, assign, dot, spread
from lbfw._methods.dual_search import polish_dual
from lbfw._methods.iteration import Goal, Iteration, iterate
from lbfw._methods.orthant import scales
from lbfw._methods.orthant.choice import FALL, STATE, Whole, choose_afresh, recruit
from lbfw._methods.orthant.face import Face, aim, arrive, propose, wake
from lbfw._methods.runs import CONVERGED, GOING, PAUSED, ROUNDING, STALLED, Job, Run, shortfall
from lbfw._penalties.norm import Norm, dual_norm, value
from lbfw._problem.columns import (
    FULL,
    Columns,
    restricted,
    whole_operator,
    working_set,
)
from lbfw._problem.fit import Fit, excess, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.store import ENTRIES
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Array

# If the last step left the pulls within this factor of λ, it may fall twice over.
_SETTLED = 1.15

# If λ falls this far below its start, σ is out of reach or as good as zero.
_COLLAPSED = 1e-9

# The residual aims inside σ by what costs this share of the gap allowed.
_INSET = 0.2

# While the few chosen of a stored A hold λ up, they are solved to this gap before the next scan.
_ROUGH = 0.1

# After this many tries in a row with no way down, only rounding can be in the way.
_MOST_FAILURES = 60

# A run keeps the last one's columns if they are at most twice its own, and this many more.
_SPARE_ENTRIES = 100

# Nanoseconds of a step for each chosen entry.
_ENTRY_COST = 8.0


@inner
def _step(
    task: Task, columns: Columns, whole: Whole, face: Face, state: Any, square: float, tol: float
) -> float:
    """Move z, the residual and g; return the new ‖r‖², or −1 if no move leads down."""
    norm, noise, lam = restricted(task.norm, columns), task.fit.noise, state.lam
    fall = FALL * FALL if state.top < _SETTLED * lam else FALL
    least = larger(smaller(lam, fall * larger(state.top, lam)), state.least_lam)
    if not noise:
        state.lam = lam = larger(task.fit.lam, least)
    state.awake, reach, gain = wake(norm, face, lam, state.gamma)
    state.steps += 1
    state.gamma, more = aim(norm, face, columns.span[ENTRIES], state.pairs, state.gamma)
    if noise:
        radius = noise - tol * smaller(_INSET * lam * value(norm, face.z) / noise, noise)
        surplus = radius * radius - (square - gain - more)
        wanted = math.sqrt(larger(lam * lam + surplus / (state.gamma * reach + 1e-300), 0.0))
        state.lam = smaller(larger(wanted, least), lam / FALL)
    slope, trust = 0.0, 1.0
    while not slope > 0 and trust >= 0:
        slope = propose(norm, face, trust, (state.lam - lam) * state.gamma, state.lam)
        trust = 0.3 if trust == 1 else trust - 0.3
    if not slope > 0:
        state.pairs = 0
        return -1.0

    call(columns.forward, face.move, whole.image)
    stretch = dot(whole.image, whole.image)
    share = 1.0 if slope > stretch / 2 else slope / stretch
    square = add(whole.residual, -share, whole.image)
    call(columns.adjoint, whole.residual, face.new_g)
    arrive(norm, face, share, state.pairs)
    state.pairs += 1
    return square


@inner
def _is_spent(
    task: Task, norm: Norm, face: Face, state: Any, misfit: float, gain: float, goal: Goal
) -> bool:
    """Whether it is time to look beyond the chosen columns of a stored A."""
    penalty, state.top = value(norm, face.z), dual_norm(norm, face.g, state.lam)
    held = state.lam <= state.least_lam
    fit = Fit(0.0, state.lam) if held else task.fit
    gap = abs(relative_gap(fit, penalty, misfit, gain, misfit, state.top))
    done = excess(fit, misfit) <= goal.slack and gap <= (_ROUGH if held else goal.below)
    return done or state.credit >= state.patience


@loop
def _iterate(
    task: Task,
    columns: Columns,
    whole: Whole,
    face: Face,
    state: Any,
    record: Any,
    goal: Goal,
    watch: Any,
) -> int:
    fit, r, stored = task.fit, whole.residual, not columns.whole.size
    if state.first_lam == 0:
        if not choose_afresh(task.norm, columns, whole, face, state):
            return FULL
        assign(r, 1.0, task.b)
        if dot(whole.x, whole.x) > 0:
            call(columns.forward, face.z, whole.image)
            add(r, -1.0, whole.image)
    square, ended, failures, stepped = dot(r, r), GOING, 0, False
    while ended == GOING:
        misfit, gain, gap = math.sqrt(square), dot(task.b, r), math.inf
        beyond = excess(fit, misfit)
        record.least_excess = smaller(record.least_excess, larger(beyond, goal.slack))
        due = state.first_lam == 0 or failures > 0
        if stepped and stored:
            due = _is_spent(task, restricted(task.norm, columns), face, state, misfit, gain, goal)
        if due:
            call(columns.scan, r, whole.scores)
        if due or (stepped and not stored):  # there each step has scanned
            outside = recruit(task, columns, whole, face, state, misfit)
            if outside < 0:
                return FULL
            norm = restricted(task.norm, columns)
            state.top = larger(outside, dual_norm(norm, face.g, state.lam))
            gap = relative_gap(fit, value(norm, face.z), misfit, gain, misfit, state.top)
            record.shortfall = smaller(record.shortfall, shortfall(beyond / task.scale, gap))
            record.gap = gap
            if beyond <= goal.slack and -goal.below <= gap <= goal.above:
                ended = CONVERGED
        if stepped:
            spread(
                whole.x, face.z, columns.entries[: columns.span[ENTRIES] if watch.observer else 0]
            )
            halted = tick(watch, whole.x, r, misfit, gap, False)
            ended = PAUSED if ended == GOING and (halted or watch.nit >= goal.until) else ended
        if ended == GOING:
            after = _step(task, columns, whole, face, state, square, goal.below)
            stepped, square = after >= 0, after if after >= 0 else square
            failures = 0 if stepped else failures + 1
            state.credit += columns.span[ENTRIES] / whole.x.size
            if fit.noise and state.lam < _COLLAPSED * state.first_lam:
                ended = STALLED
            elif failures > _MOST_FAILURES:
                ended = ROUNDING
    spread(whole.x, face.z, columns.entries[: columns.span[ENTRIES]])
    return ended


class Orthant(Iteration):
    """A run that can be paused and resumed."""

    def __init__(self, problem: Problem, x: Array | None, accuracy: float) -> None:
        super().__init__()
        self._problem, model = problem, problem.model
        if "units" not in model.cache:
            model.cache["units"] = scales.units(model)
        self._x = np.zeros(problem.survey.n) if x is None else x.copy()
        self._begin(working_set(model, accuracy))

    def _begin(self, columns: Columns) -> None:
        """Start from x, with nothing learned."""
        problem, cache = self._problem, self._problem.model.cache
        scores = columns.whole if columns.whole.size else np.empty(self._x.size)
        self._columns, self._face = columns, Face.allocate(columns.entries.size)
        self._whole = Whole(self._x, scores, cache["units"], *np.empty((2, problem.survey.m)))
        self._state: Any = np.zeros((), STATE)[()]
        # Along a path the same data come again, and copying their columns would be most of a run.
        last_columns, last_b = cache.get("last run", (None, None))
        keeps = columns.copy and last_columns is columns and last_b is problem.task.b
        crowded = keeps and columns.span[ENTRIES] > 2 * np.count_nonzero(self._x) + _SPARE_ENTRIES
        self._state["gamma"], self._state["keeps"] = 1, keeps and not crowded
        cache["last run"] = columns, problem.task.b

    def advance(self, goal: Goal, watch: Any) -> int:
        columns, task, survey = self._columns, self._problem.task, self._problem.survey
        ended = _iterate(
            task, columns, self._whole, self._face, self._state, self.record, goal, watch
        )
        size = int(columns.span[ENTRIES])
        if ended == FULL:
            if self._state["first_lam"]:
                self._x[columns.entries[:size]] = self._face.z[:size]
            self._begin(whole_operator(self._problem.model))
            return self.advance(goal, watch)
        share = 1.0 if columns.whole.size else size / survey.n / (2 if columns.copy else 1)
        self.step_cost = (
            2 * share * survey.product_cost
            + _ENTRY_COST * size
            + columns.whole.size
            + survey.m
            + 500
        )
        self.best = Point(self._x, self._whole.residual / self._state["lam"])
        return ended

    def distrust(self) -> None:
        self._begin(working_set(self._problem.model, 0.0))


def orthant(job: Job, start: Point) -> Run:
    """Solve a problem with noise and a separable penalty."""
    method = Orthant(job.problem, start.x, job.aims.tol)
    return iterate(job, method, polish_dual if job.problem.survey.matrix is None else None)
