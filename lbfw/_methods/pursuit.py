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
from lbfw._kernels.vectors import add, clear, combine, dot, larger, pull
from lbfw._kernels.watch import tick
from lbfw._problem.columns import Columns
from lbfw._problem.problem import Problem, Task
from lbfw._types import Array

# In root mean squares: Gaussian noise passes this about once in 700 times, real or complex.
_STANDS_OUT = 3.2, 2.56

# When nothing stands out, the entries within this share of the largest wake anyway.
_NEAR_PEAK = 0.9

# With stored columns, all of A is scanned only once a step leaves this share of the residual.
_SLOW_STEP = 0.7

# The guess is dropped unless this many steps halve the residual ...
_PATIENCE = 10

# ... or once it has this many unknowns for each equation, more than ℓ1 can usually recover.
_DENSEST = 0.6

# An entry within this many times the typical error of an entry is taken for zero.
_NEGLIGIBLE = 4.0


class _Space(NamedTuple):
    x: Array  # n entries; also spreads a direction out for an operator
    scores: Array  # Aᴴr
    residual: Array
    image: Array  # A direction
    z: Array  # from here on, entries for the chosen columns only
    direction: Array
    gradient: Array
    last_gradient: Array


@inner
def spread(full: Array, chosen: Array, index: Array, width: int) -> None:
    """Write the chosen columns' entries to their places."""
    for k in range(index.size):
        for part in range(width):
            full[np.int64(index[k]) * width + part] = chosen[k * width + part]


@inner
def _take(chosen: Array, full: Array, index: Array, width: int) -> None:
    """Move the chosen columns' entries out of `full`, leaving zeros."""
    for k in range(index.size):
        for part in range(width):
            at = np.int64(index[k]) * width + part
            chosen[k * width + part], full[at] = full[at], 0.0


@inner
def _wake(task: Task, scores: Array, index: Array, count: int) -> int:
    """Choose the columns whose scores stand out; return the new count, or −1 if they overflow."""
    wide_vectors()
    width, nonneg, groups = task.width, task.nonneg, task.weights.size
    peak = 0.0
    for j in range(groups):
        peak = larger(peak, pull(scores, j, width, nonneg))
    noise = math.sqrt(dot(scores, scores) / max(groups - count, 1))
    threshold = min(_STANDS_OUT[width - 1] * noise, _NEAR_PEAK * peak)
    for j in range(groups):
        if pull(scores, j, width, nonneg) > threshold:
            if count == index.size:
                return -1
            index[count] = j
            count += 1
    return count


@inner
def _multiply(task: Task, columns: Columns, space: _Space, chosen: Array) -> None:
    """image = the chosen columns times `chosen`."""
    if columns.copy:
        call(columns.forward, chosen, space.image)
    else:
        spread(space.x, chosen, columns.index[: columns.span[1]], task.width)
        call(columns.forward, space.x, space.image)


@inner
def _choose(columns: Columns, count: int, space: _Space) -> None:
    columns.span[0], columns.span[1] = columns.span[1], count
    if columns.copy and count > columns.span[0]:
        call(columns.copy, space.x, space.x)


@loop
def _pursue(
    task: Task, columns: Columns, space: _Space, count: int, target: float, watch: Any
) -> float:
    """Continue from `count` chosen columns and z; return the residual norm reached."""
    width, r = task.width, space.residual
    index = columns.index[: int(_DENSEST * r.size / width)]
    clear(space.image)
    if count:
        _choose(columns, count, space)
        _multiply(task, columns, space, space.z)
    norm = checkpoint = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
    gradient, last_gradient = space.gradient, space.last_gradient
    steps, slow, last_square, goal, halted = 0, True, math.inf, target, False
    found = norm <= target
    while not (found or halted):
        if slow or not columns.copy:
            call(columns.scan, r, space.scores)
            _take(gradient, space.scores, index[:count], width)
            grown = _wake(task, space.scores, index, count)
            if grown < 0:
                break
            _take(gradient[count * width :], space.scores, index[count:grown], width)
            count = grown
            _choose(columns, count, space)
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
        _multiply(task, columns, space, d)
        stretch = dot(space.image, space.image)
        if not stretch > 0:
            break
        step = dot(r, space.image) / stretch
        add(z[: d.size], step, d)
        before, norm = norm, math.sqrt(add(r, -step, space.image))
        slow = norm > _SLOW_STEP * before

        found = norm <= goal
        if found and not task.noise:
            # Columns that woke by chance now hold only error. Clear them, and measure afresh.
            error = norm * math.sqrt(travel / stretch / count)
            for k in range(count):
                if pull(z, k, width, task.nonneg) <= _NEGLIGIBLE * error:
                    clear(z[k * width : (k + 1) * width])
            _multiply(task, columns, space, z)
            goal, last_square = norm / 2, math.inf
            norm = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
            found = norm <= target
        if watch.observer:
            spread(space.x, z, index[:count], width)
        halted = tick(watch, space.x, r, norm, math.inf, False)
        steps += 1
        if steps % _PATIENCE == 0:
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
    chosen = np.zeros((4, columns.index.size * task.width))
    space = _Space(np.zeros(survey.n), np.empty(survey.n), *np.empty((2, survey.m)), *chosen)
    count = 0
    if start is not None:
        groups = start.reshape(-1, task.width)
        support = np.flatnonzero(groups.any(axis=1))
        if support.size <= min(_DENSEST * survey.m / task.width, columns.index.size):
            count = support.size
            columns.index[:count], space.z[: count * task.width] = support, groups[support].ravel()
    columns.span[:] = 0
    norm = _pursue(task, columns, space, count, target, watch)
    return space.x, space.residual, norm
