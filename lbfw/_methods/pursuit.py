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
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.compose import gather, spread
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import add, clear, combine, dot, larger, pull
from lbfw._kernels.watch import tick
from lbfw._kernels.working_set import Columns, choose, extend, silence
from lbfw._problem.problem import Problem
from lbfw._types import Array

# In root mean squares: Gaussian noise passes this about once in 700 times, real or complex.
_STANDS_OUT = 3.2, 2.56

# When progress is slow and nothing stands out, entries within this share of the largest wake.
_NEAR_PEAK = 0.8

# With stored columns, all of A is scanned only once they have little more to give: when a step
# leaves the first share of the residual, and gains the second share of the best since the scan.
_SLOW_STEP, _SPENT = 0.7, 0.3

# The guess is dropped unless this many scans halve the residual, or this many steps for each ...
_PATIENCE, _STEPS_PER_SCAN = 7, 3

# ... or once it has this many unknowns for each equation, more than ℓ1 can usually recover.
_DENSEST = 0.6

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
def _threshold(task: Task, scores: Array, count: int, slow: bool) -> float:
    """The score at which a column wakes; those awake have scores of zero."""
    wide_vectors()
    noise = math.sqrt(dot(scores, scores) / max(task.weights.size - count, 1))
    if not slow:
        return _STANDS_OUT[task.width - 1] * noise
    peak = 0.0
    for j in range(task.weights.size):
        peak = larger(peak, pull(scores, j, task.width, task.nonneg))
    return min(_STANDS_OUT[task.width - 1] * noise, _NEAR_PEAK * peak)


@loop
def _pursue(
    task: Task, columns: Columns, space: _Space, count: int, target: float, watch: Any
) -> float:
    """Continue from `count` chosen columns and z; return the residual norm reached."""
    width, r = task.width, space.residual
    index, scores = columns.chosen, space.scores
    room = space.z.size // width
    clear(space.image)
    if count:
        extend(columns, count)
        call(columns.forward, space.z, space.image)
    norm = checkpoint = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
    gradient, last_gradient = space.gradient, space.last_gradient
    steps, best_gain, last_square, goal = 0, 0.0, math.inf, target
    slow, spent, halted = True, True, False
    found = norm <= target
    while not (found or halted):
        if (slow and spent) or not columns.copy:
            call(columns.scan, r, scores)
            gather(gradient, scores, index[:count], width)
            silence(scores, index[:count], width)
            grown = choose(task, columns, scores, _threshold(task, scores, count, slow), 0.0, room)
            if grown < 0:
                break
            gather(gradient[count * width :], scores, index[count:grown], width)
            count, best_gain = grown, 0.0
        else:
            call(columns.adjoint, r, gradient)

        # Polak-Ribière, which forgets the old direction by itself when new columns matter.
        g, d, z = gradient[: count * width], space.direction[: count * width], space.z
        square = dot(g, g)
        memory = max(square - dot(g, last_gradient), 0.0) / last_square
        travel = 0.0
        for k in range(d.size):
            d[k] = g[k] + memory * d[k]
            travel += d[k] * d[k]
        gradient, last_gradient, last_square = last_gradient, gradient, square
        call(columns.forward, d, space.image)
        stretch = dot(space.image, space.image)
        if not stretch > 0:
            break
        step = dot(r, space.image) / stretch
        add(z[: d.size], step, d)
        before, norm = norm, math.sqrt(add(r, -step, space.image))
        best_gain = max(best_gain, before - norm)
        slow, spent = norm > _SLOW_STEP * before, before - norm < _SPENT * best_gain

        found = norm <= goal
        if found and not task.noise:
            # Columns that woke by chance now hold only error. Clear them, and measure afresh.
            error = norm * math.sqrt(travel / stretch / count)
            for k in range(count):
                if pull(z, k, width, task.nonneg) <= _NEGLIGIBLE * error:
                    clear(z[k * width : (k + 1) * width])
            call(columns.forward, z, space.image)
            goal, last_square = norm / 2, math.inf
            norm = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
            found = norm <= target
        if watch.observer:
            spread(space.x, z, index[:count], width)
        halted = tick(watch, space.x, r, norm, math.inf, False)
        steps += 1
        if steps % (_PATIENCE * (_STEPS_PER_SCAN if columns.copy else 1)) == 0:
            if norm > checkpoint / 2:
                break
            checkpoint = norm
    spread(space.x, space.z, index[:count], width)
    return norm


def pursue(
    problem: Problem, columns: Columns, start: Array | None, target: float, watch: Any
) -> tuple[Array, Array, float]:
    """Seek a sparse x with ‖A x − b‖ ≤ target; return x, its residual and that one's norm."""
    task, survey = problem.task, problem.survey
    room = min(int(_DENSEST * survey.m / task.width), columns.chosen.size)
    chosen = np.zeros((4, room * task.width))
    space = _Space(np.zeros(survey.n), np.empty(survey.n), *np.empty((2, survey.m)), *chosen)
    count = 0
    if start is not None:
        groups = start.reshape(-1, task.width)
        support = np.flatnonzero(groups.any(axis=1))
        if support.size <= room:
            count = support.size
            columns.chosen[:count], space.z[: count * task.width] = support, groups[support].ravel()
    norm = _pursue(task, columns, space, count, target, watch)
    return np.maximum(space.x, 0) if task.nonneg else space.x, space.residual, norm
