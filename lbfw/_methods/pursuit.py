"""Guess a very sparse solution of A x = b by stagewise pursuit.

Donoho, Tsaig, Drori and Starck, "Sparse solution of underdetermined systems of linear equations
by stagewise orthogonal matching pursuit" (2012); Blumensath and Davies, "Gradient pursuits"
(2008).

While the paper's iteration stagnates, the entries of v that are about to wake are those where
Aᴴr is large. A kick wakes the first; this wakes all that stand out of the noise, and runs
conjugate gradients on those awake. Nothing makes the result the ℓ1 minimiser. It is a guess, to
be proven by `dual_search` or dropped, and it gives up early when the problem is not that easy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import add, clear, combine, dot, gather, spread
from lbfw._methods.dual_search import find_dual
from lbfw._methods.runs import SETTLED, STALLED, Job, Offer, Run
from lbfw._penalties.norm import Norm, pull, span
from lbfw._problem.columns import (
    FULL,
    Columns,
    choose,
    choose_support,
    restricted,
    silence,
    working_set,
)
from lbfw._problem.problem import Point
from lbfw._problem.store import GROUPS
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Array

# Gaussian noise passes this many deviations about once in 700 times.
_STANDS_OUT = 2.96

# A certificate touches fewer than m columns; the rest is room for those that nearly matter.
_ENTRIES_PER_ROW = 2

# When progress is slow and nothing stands out, entries within this share of the largest wake.
_NEAR_PEAK = 0.8

# A step is slow if it leaves this share of the residual.
_SLOW_STEP = 0.7

# Stored columns are spent, and all of A is scanned, once a slow step gains only this share of the
# best one since the last scan.
_SPENT = 0.3

# The guess is dropped unless this many scans halve the residual.
_PATIENCE = 7

# With stored columns, this many steps count as a scan.
_STEPS_PER_SCAN = 3

# So it is once it has this many unknowns for each equation, more than ℓ1 can usually recover.
_DENSEST = 0.6

# With only this share of b left to fit, it goes on with those that it has.
_NEARLY_THERE = 1e-3

# An entry within this many times the typical error of an entry is taken for zero.
_NEGLIGIBLE = 4.0


class _Space(NamedTuple):
    x: Array  # n entries
    scores: Array  # Aᴴr
    residual: Array
    image: Array  # A direction
    z: Array  # from here on, entries for the chosen columns only
    direction: Array
    gradient: Array
    last_gradient: Array


@inner
def _threshold(norm: Norm, scores: Array, count: int, slow: bool) -> float:
    """The pull at which a group wakes; those awake have scores of zero."""
    wide_vectors()
    # Wilson and Hilferty's quantile of χ², for groups of the average size.
    variance = 2 / 9 * norm.weights.size / scores.size
    quantile = 1 - variance + _STANDS_OUT * math.sqrt(variance)
    noise = dot(scores, scores) / larger(norm.weights.size - count, 1)
    bar, peak = math.sqrt(noise * quantile * quantile * quantile), 0.0
    if not slow:
        return bar
    for g in range(norm.weights.size):
        peak = larger(peak, pull(norm, scores, g))
    return smaller(bar, _NEAR_PEAK * peak)


@loop
def _pursue(task: Task, columns: Columns, space: _Space, target: float, watch: Any) -> float:
    """Go on from x; return the residual norm reached."""
    r, entries, scores, z = space.residual, columns.entries, space.scores, space.z
    size, stored = choose_support(task.norm, columns, space.x), not columns.whole.size
    if not 0 <= size <= z.size:
        return math.inf
    clear(space.image)
    if size:
        gather(z, space.x, entries[:size])
        call(columns.forward, z, space.image)
    misfit = checkpoint = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
    gradient, last_gradient = space.gradient, space.last_gradient
    steps, best_gain, last_square, goal = 0, 0.0, math.inf, target
    slow, spent, halted = True, True, False
    found = misfit <= target
    while not (found or halted):
        if (slow and spent) or not stored:
            call(columns.scan, r, scores)
            gather(gradient, scores, entries[:size])
            silence(columns, scores)
            bar = _threshold(task.norm, scores, columns.span[GROUPS], slow)
            grown = choose(task.norm, columns, scores, bar, 0.0, z.size)
            if grown == FULL and misfit > _NEARLY_THERE * task.scale:
                break
            grown = larger(grown, size)
            gather(gradient[size:], scores, entries[size:grown])
            size, best_gain = grown, 0.0
        else:
            call(columns.adjoint, r, gradient)

        # Polak-Ribière, which forgets the old direction by itself when new columns matter.
        g, d = gradient[:size], space.direction[:size]
        square = dot(g, g)
        memory = larger(square - dot(g, last_gradient), 0.0) / last_square
        travel = 0.0
        for k in range(size):
            d[k] = g[k] + memory * d[k]
            travel += d[k] * d[k]
        gradient, last_gradient, last_square = last_gradient, gradient, square
        call(columns.forward, d, space.image)
        stretch = dot(space.image, space.image)
        if not stretch > 0:
            break
        step = dot(r, space.image) / stretch
        add(z[:size], step, d)
        before, misfit = misfit, math.sqrt(add(r, -step, space.image))
        best_gain = larger(best_gain, before - misfit)
        slow, spent = misfit > _SLOW_STEP * before, before - misfit < _SPENT * best_gain

        found = misfit <= goal
        if found:  # groups that woke by chance now hold only error: clear them, and measure afresh
            norm = restricted(task.norm, columns)
            error = misfit * math.sqrt(travel / stretch / norm.weights.size)
            for k in range(norm.weights.size):
                first, last = span(norm, k)
                floor = norm.floor if pull(norm, z, k) > _NEGLIGIBLE * error else math.inf
                for i in range(first, last):
                    z[i] = z[i] if z[i] > floor else 0.0
            call(columns.forward, z, space.image)
            goal, last_square = misfit / 2, math.inf
            misfit = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
            found = misfit <= target
        if watch.observer:
            spread(space.x, z, entries[:size])
        halted = tick(watch, space.x, r, misfit, math.inf, False)
        steps += 1
        if steps % (_PATIENCE * (_STEPS_PER_SCAN if stored else 1)) == 0:
            if misfit > checkpoint / 2:
                break
            checkpoint = misfit
    for k in range(size):
        space.x[entries[k]] = larger(z[k], task.norm.floor)
    return misfit


def pursuit(job: Job, start: Point) -> Run:
    """Guess x for exact data and try to prove it. A guess that does not fit is not offered."""
    problem, aims, monitor = job
    task, survey, watch, first = problem.task, problem.survey, monitor.watch, monitor.nit
    most = _ENTRIES_PER_ROW * survey.m
    columns = working_set(problem.model, min(aims.tol, aims.slack / task.scale), most)
    chosen = np.zeros((4, min(int(_DENSEST * survey.m), columns.entries.size)))
    x = np.zeros(survey.n) if start.x is None else start.x.copy()
    space = _Space(x, np.empty(survey.n), *np.empty((2, survey.m)), *chosen)
    misfit = _pursue(task, columns, space, aims.slack, watch)
    if monitor.halt:
        yield Offer(Point(x, space.residual), 0.0)
    if misfit <= aims.slack:
        y, gap = find_dual(problem, columns, x, space.residual, start.y, aims.tol, watch)
        work = (monitor.nit - first) * survey.product_cost
        yield Offer(Point(x, y), work, abs(gap) <= aims.tol, settled=abs(gap) < SETTLED)
    return STALLED
