"""Find the dual vector that proves a given sparse x to be the ℓ1 minimiser.

Such a y has Aᴴy = w sign(x) on the support and |Aᴴy| ≤ w off it. That is the dual solution of
the Bregman problem centred on x's sign pattern, c = L w sign(x), with data A c, so the ascent
of `_kernels.ascent` finds it. The pattern has no small entries, so nothing stagnates.

Constraints that are merely touched converge slowly. The search first aims at |Aᴴy| ≤ μ w with
μ < 1 and then lets μ rise to 1, which leaves them slack and only the equations to finish.
"""

import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._kernels.ascent import KICK, Ascent, climb, remember
from lbfw._kernels.shrink import step_and_shrink
from lbfw._kernels.vectors import assign, dot, dual_norm, length, penalty, relative_gap
from lbfw._kernels.watch import tick
from lbfw._problem.columns import Columns, whole_operator
from lbfw._problem.problem import Problem, Task
from lbfw._types import Array

# L above. Any L well over 1 keeps c + v on the side of its sign.
_LIFT = 64.0

_MARGIN = 0.1
_RELAX = 0.5
_SHRINK = 0.3
_BAND = 0.05
_RESCAN = 0.3
_PATIENCE = 30
_MEMORY = 4


@inner
def _recruit(
    task: Task, columns: Columns, space: Ascent, weights: Array, scores: Array, mu: float
) -> int:
    """Store the columns that y comes near to violating; return their number, or −1 if too many."""
    index, span = columns.index, columns.span
    count = span[1]
    call(columns.scan, space.y, scores)
    for k in range(count):
        scores[index[k]] = -math.inf if task.nonneg else 0.0
    for j in range(scores.size):
        if (scores[j] if task.nonneg else abs(scores[j])) > (mu - _BAND) * task.weights[j]:
            if count == index.size:
                return -1
            index[count], weights[count] = j, task.weights[j]
            count += 1
    span[0], span[1] = span[1], count
    if count > span[0]:
        call(columns.copy, scores, scores)
        call(columns.adjoint, space.y, space.v)
    return count - span[0]


@loop
def _search(
    task: Task,
    columns: Columns,
    space: Ascent,
    weights: Array,
    scores: Array,
    x: Array,
    residual: Array,
    scale: float,
    reach: float,
    budget: int,
    tol: float,
    watch: Any,
    _MARGIN: float,_RELAX: float,_SHRINK: float,_RESCAN: float,
) -> float:
    """Return the gap reached. With a store, the n-vectors of `space` cover its columns only."""
    width, nonneg, stored = task.width, task.nonneg, columns.copy != 0
    count = columns.span[1] if stored else weights.size
    for k in range(count):
        j = np.int64(columns.index[k]) if stored else k
        if stored:
            weights[k] = task.weights[j]
        size = length(x, j, width)
        if size > 0:
            for part in range(width):
                sign = x[j * width + part] / size
                space.centre[k * width + part] = min(_LIFT, reach * size) * (weights[k] or 1.0) * sign
    primal, misfit = penalty(x, task.weights, width), math.sqrt(dot(residual, residual))
    if dot(space.y, space.y) > 0:
        call(columns.adjoint, space.y, space.v)

    margin, step, pairs, steps, learn = _MARGIN, 0.0, 0, 0, False
    gap, scanned, checkpoint, recent = math.inf, math.inf, math.inf, math.inf
    while True:
        w, mu = weights[:count], 1 - margin
        # space.x is the violation: v − w sign(x) on the support, shrink(v, μ w) off it.
        offset = 1 + margin / _LIFT
        step_and_shrink(
            space.x, space.v, step, space.u, space.centre, w, mu, -1.0, offset, width, nonneg
        )
        top = dual_norm(space.v, w, width, nonneg, 1.0)
        error = dual_norm(space.x, w, width, False, 0.0)
        noisy = task.noise * math.sqrt(dot(space.y, space.y)) if task.noise else 0.0
        gap = relative_gap(primal, dot(task.b, space.y) - noisy, top)
        if step > 0:
            steps += 1
            if tick(watch, x, residual, misfit, gap, step > KICK and pairs > 0):
                return gap
        proven, moved = abs(gap) <= tol, step > 0
        if stored and (moved or proven) and (proven or error < _RESCAN * min(scanned, 1.0)):
            added = _recruit(task, columns, space, weights, scores, 1.0 if proven else mu)
            if added < 0:
                return math.inf
            scanned = error if error > 0.01 else 0.0
            if added:
                count, step, learn = count + added, 0.0, False
                scanned = max(scanned, 0.0)
                continue
        if proven or steps >= budget:
            return gap
        stuck = False
        if moved and steps % _PATIENCE == 0:
            violation = dot(space.x[: count * width], space.x)
            stuck, checkpoint = violation > checkpoint / 2, violation
            if stuck and margin == 0 and budget > 1000:
                return gap
        if margin > 0 and (error < _RELAX * margin or stuck):
            margin = margin * _SHRINK if margin * _SHRINK > 0.002 else 0.0
            step, learn, checkpoint = 0.0, False, math.inf
            continue

        call(columns.forward, space.x, space.gradient)
        if learn:
            pairs, ratio = remember(space, pairs, step)
            scale = ratio or scale
        step = climb(space, columns.adjoint, w, mu, 1.0, 0.0, width, nonneg, pairs, scale)
        if not 0 < step < math.inf:
            return gap
        learn = True

P=[_MARGIN,_RELAX,_SHRINK,_RESCAN]; MEM=[4]
def find_dual(
    problem: Problem,
    columns: Columns,
    x: Array,
    residual: Array,
    start: Array | None,
    tol: float,
    watch: Any,
) -> tuple[Array, float]:
    """Return a dual vector for x and their gap. A store must hold the columns of x's support."""
    task, survey = problem.task, problem.survey
    size = columns.index.size if columns.copy else survey.n
    space = Ascent.allocate(survey.m, size, MEM[0])
    if start is not None:
        space.y[:] = start
    weights, scores = task.weights, space.u
    if columns.copy:
        weights, scores = np.empty(size), np.empty(survey.n)
    scale = survey.column_norm**-2
    gap = _search(task, columns, space, weights, scores, x, residual, scale, math.inf, 10**9, tol, watch, *P)
    return space.y, gap

Q=[0.2,50]
def polish_dual(problem: Problem, x: Array, y: Array, tol: float, watch: Any) -> tuple[Array, float]:
    """Improve the y of an x that has many small entries; return it and the gap."""
    task, survey = problem.task, problem.survey
    space = Ascent.allocate(survey.m, survey.n, MEM[0])
    space.y[:] = y
    reach = Q[0] * tol * np.count_nonzero(x) / np.abs(x).sum()
    residual = task.b - problem.matvec(x)
    gap = _search(task, whole_operator(problem), space, task.weights, space.u, x, residual, survey.spectrum[0]**-2, reach, Q[1], tol, watch, 0.0,*P[1:])
    return space.y, gap
