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
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import add, dot, spread
from lbfw._methods.dual_search import polish_dual
from lbfw._methods.iteration import Goal, Iteration, iterate
from lbfw._methods.orthant import scales
from lbfw._methods.orthant.face import MEMORY, Face, aim, arrive, propose, wake
from lbfw._methods.runs import CONVERGED, GOING, PAUSED, ROUNDING, STALLED, Job, Run, shortfall
from lbfw._penalties.norm import Norm, dual_norm, pull, value
from lbfw._problem.columns import (
    FULL,
    Columns,
    choose,
    choose_support,
    restricted,
    silence,
    whole_operator,
    working_set,
)
from lbfw._problem.fit import Fit, excess, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.store import ENTRIES, GROUPS
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Array

# λ stays above this share of the largest pull, so that few groups wake by mistake.
_FALL = 0.5

# If the last step left the pulls within this factor of λ, it may fall twice over.
_SETTLED = 1.15

# If λ falls this far below its start, σ is out of reach or as good as zero.
_COLLAPSED = 1e-9

# The residual aims inside σ by what costs this share of the gap allowed.
_INSET = 0.2

# A group is chosen once it pulls with this share of what would wake it.
_NEAR = 0.9

# The same, where every step scans all of A.
_NEAR_ALWAYS = 0.97

# A scan of a stored A chooses at most this many groups, or else as many as are awake.
_FIRST_CHOICE = 100

# While that holds λ up, the chosen groups are solved to this gap before the next scan.
_ROUGH = 0.1

# Groups are chosen afresh if this share of them sleeps, and at least `_MANY_ASLEEP`.
_SHARE_ASLEEP = 0.3
_MANY_ASLEEP = 200

# That forgets the pairs, so it waits for this many steps, and then for as many as have been taken.
_FIRST_WAIT = 12

# After this many tries in a row with no way down, only rounding can be in the way.
_MOST_FAILURES = 60

# Nanoseconds of a step for each chosen entry.
_ENTRY_COST = 8.0

_STATE = np.dtype(
    [
        ("lam", "f8"),
        ("first_lam", "f8"),  # zero until the first scan
        ("least_lam", "f8"),  # until the next scan
        ("gamma", "f8"),  # the inverse curvature
        ("credit", "f8"),  # the work since the last scan, in scans
        ("patience", "f8"),  # the credit at which the next is due
        ("awake", "f8"),
        ("steps", "f8"),
        ("afresh", "f8"),  # the step at which groups were last chosen afresh
        ("top", "f8"),  # the dual norm of g
        ("pairs", "i8"),
    ]
)


class _Whole(NamedTuple):
    """Vectors over all of x, or of b."""

    x: Array
    scores: Array  # the last scan
    units: Array  # for each group, or one for all
    residual: Array
    image: Array


@inner
def _step(
    task: Task, columns: Columns, whole: _Whole, face: Face, state: Any, square: float, tol: float
) -> float:
    """Move z, the residual and g; return the new ‖r‖², or −1 if no move leads down."""
    norm, noise, lam = restricted(task.norm, columns), task.fit.noise, state.lam
    fall = _FALL * _FALL if state.top < _SETTLED * lam else _FALL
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
        state.lam = smaller(larger(wanted, least), lam / _FALL)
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
def _enrol(columns: Columns, whole: _Whole, face: Face, size: int, count: int) -> None:
    """Start the groups chosen beyond the first `count`, which have `size` entries."""
    for k in range(size, columns.span[ENTRIES]):
        face.z[k], face.g[k] = whole.x[columns.entries[k]], whole.scores[columns.entries[k]]
        for slot in range(MEMORY):
            face.steps[slot, k] = face.changes[slot, k] = 0.0
    for k in range(count, columns.span[GROUPS]):
        face.units[k] = whole.units[smaller(columns.groups[k], whole.units.size - 1)]


@inner
def _bar(norm: Norm, scores: Array, low: float, high: float, most: float) -> float:
    """Return a pull per weight, from `low` up, that not many more than `most` groups exceed."""
    wide_vectors()
    bar, lowest = low, low
    for _ in range(20):
        count = 0
        for k in range(norm.weights.size):
            count += pull(norm, scores, k) > bar * norm.weights[k]
        if count <= most and (bar == lowest or count >= 0.75 * most):
            return bar
        low, high = (bar, high) if count > most else (low, bar)
        bar = (low + high) / 2
    return low


@inner
def _recruit(
    task: Task, columns: Columns, whole: _Whole, face: Face, state: Any, misfit: float
) -> float:
    """From a new scan, choose more groups; return the others' dual norm, or −1 without room."""
    norm, fit, scores, first = task.norm, task.fit, whole.scores, state.first_lam == 0
    crowded = columns.span[GROUPS] - state.awake > larger(
        _SHARE_ASLEEP * columns.span[GROUPS], _MANY_ASLEEP
    )
    if afresh := first or (crowded and state.steps > 2 * state.afresh + _FIRST_WAIT):
        spread(whole.x, face.z, columns.entries[: 0 if first else columns.span[ENTRIES]])
        if choose_support(norm, columns, whole.x) == FULL:
            return -1.0
        _enrol(columns, whole, face, 0, 0)
        state.pairs, state.awake, state.afresh = 0, columns.span[GROUPS], state.steps
    size, count = columns.span[ENTRIES], columns.span[GROUPS]
    if first:  # a warm start shows its own λ
        top, cost = dual_norm(norm, scores, 0.0), value(restricted(norm, columns), face.z)
        held = dot(face.z[:size], face.g) / cost if cost and fit.noise else 0.0
        state.lam = state.first_lam = larger(
            larger(fit.lam, held), (_FALL * top if cost else top) + 1e-300
        )
    silence(columns, scores)
    top = dual_norm(norm, scores, 0.0)
    wanted = fit.lam or state.lam * smaller(fit.noise / misfit, 1.0)
    if columns.whole.size:
        bar = larger(_NEAR_ALWAYS * wanted, _NEAR * _FALL * state.lam)
    else:
        bar = _bar(norm, scores, _NEAR * wanted, top, larger(_FIRST_CHOICE, state.awake))
        state.least_lam = _FALL * bar
    if choose(norm, columns, scores, 0.0, bar, scores.size) == FULL:
        return -1.0
    _enrol(columns, whole, face, size, count)
    if columns.copy and columns.span[ENTRIES] > (0 if afresh else size):  # the scan was rough
        call(columns.adjoint, whole.residual, face.g)
    state.credit, state.patience = 0.0, 1.0 if top > state.lam or first else 2 * state.patience
    return smaller(top, bar)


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
    whole: _Whole,
    face: Face,
    state: Any,
    record: Any,
    goal: Goal,
    watch: Any,
) -> int:
    fit, r, stored = task.fit, whole.residual, not columns.whole.size
    square, ended, failures, stepped = dot(r, r), GOING, 0, False
    while ended == GOING:
        misfit, gain, gap = math.sqrt(square), dot(task.b, r), math.inf
        due = state.first_lam == 0 or failures > 0
        if stepped and stored:
            due = _is_spent(task, restricted(task.norm, columns), face, state, misfit, gain, goal)
        if due:
            call(columns.scan, r, whole.scores)
        if due or (stepped and not stored):  # there each step has scanned
            outside = _recruit(task, columns, whole, face, state, misfit)
            if outside < 0:
                return FULL
            norm, beyond = restricted(task.norm, columns), excess(fit, misfit)
            state.top = larger(outside, dual_norm(norm, face.g, state.lam))
            gap = relative_gap(fit, value(norm, face.z), misfit, gain, misfit, state.top)
            record.shortfall = smaller(record.shortfall, shortfall(beyond / task.scale, gap))
            record.gap, record.least_excess = (
                gap,
                smaller(record.least_excess, larger(beyond, goal.slack)),
            )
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
        self._begin(working_set(model, accuracy), moved=x is not None)

    def _begin(self, columns: Columns, moved: bool = True) -> None:
        """Start from x with a true residual, and with no column chosen."""
        problem, forward = self._problem, self._problem.model.fast[0]
        residual, image = problem.task.b.copy(), np.empty(problem.survey.m)
        if moved:
            forward(self._x, image)
            residual -= image
        scores = columns.whole if columns.whole.size else np.empty(self._x.size)
        self._columns, self._face = columns, Face.allocate(columns.entries.size)
        self._whole = _Whole(self._x, scores, problem.model.cache["units"], residual, image)
        self._state: Any = np.zeros((), _STATE)[()]
        self._state["gamma"] = 1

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
        share = 1.0 if columns.whole.size else min(size / survey.n, 1.0)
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
