"""Find the dual vector that proves a given x, while x stays as it is.

Such a y has Aᴴy = w sign(x) on the support and |Aᴴy| ≤ w off it. That is the dual solution of
the Bregman problem with centre c and data A c, for any c with x's signs, so the ascent of
`_kernels.ascent` finds it. The size of cⱼ caps how hard entry j insists on its equation:

- For a sparse guess, every entry insists. With no small entries in c, nothing stagnates.
- To polish a y, each insists in proportion to |xⱼ|, as the gap does. A few steps then press down
  the worst entries of Aᴴy, which alone set the gap, at the expense of entries that hardly count.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._kernels.ascent import KICK, Ascent, climb, remember
from lbfw._kernels.compose import gather
from lbfw._kernels.shrink import step_and_shrink
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import add, assign, dot, dual_norm, length, relative_gap
from lbfw._kernels.watch import tick
from lbfw._kernels.working_set import Columns, choose, silence
from lbfw._problem.columns import whole_operator
from lbfw._problem.problem import Problem
from lbfw._types import Array

# The most that an entry insists, over its weight: enough that c + v keeps the sign of c.
_INSISTENT = 4.0

# In polishing, an average entry insists by this share of the tolerance, for this many steps.
_POLISH_INSISTENCE, _POLISH_STEPS = 0.2, 50

# A column is chosen this close to its bound, several times the error of a scan.
_NEAR = 0.1

# All of A is scanned each time that the violation has fallen to this share, down to the second.
_RESCAN, _LAST_SCAN = 0.3, 0.02

# A violation under this share of the tolerance hardly counts in the gap.
_MENDED = 0.03

# The search is dropped unless this many steps halve the squared violation.
_PATIENCE = 50


class _Guess(NamedTuple):
    x: Array
    residual: Array
    insistence: float  # |cⱼ| / wⱼ|xⱼ|, up to the cap
    most_steps: int


@inner
def _recruit(task: Task, columns: Columns, space: Ascent, weights: Array, scores: Array) -> int:
    """Choose the columns that y comes near to violating; return the count, or −1 if too many."""
    index, count = columns.chosen, columns.span[1]
    if columns.copy:
        call(columns.scan, space.y, scores)
    silence(scores, index[:count], task.width)
    grown = choose(task, columns, scores, 0.0, 1 - _NEAR, index.size)
    if grown > count:
        gather(weights[count:], task.weights, index[count:grown], 1)
        gather(space.v[count * task.width :], scores, index[count:grown], task.width)
        if columns.copy:  # the scan was rough
            call(columns.adjoint, space.y, space.v)
    return grown


@loop
def _search(
    task: Task,
    columns: Columns,
    guess: _Guess,
    space: Ascent,
    weights: Array,
    scores: Array,
    scale: float,
    tol: float,
    watch: Any,
) -> float:
    """Return the gap reached. `weights` and `space` cover the chosen columns; `scores`, all."""
    x, y, v, width, nonneg = guess.x, space.y, space.v, task.width, task.nonneg
    count, primal, misfit = columns.span[1], 0.0, math.sqrt(dot(guess.residual, guess.residual))
    gather(weights, task.weights, columns.chosen[:count], 1)
    gather(space.centre, x, columns.chosen[:count], width)
    for k in range(count):
        size, centre = length(space.centre, k, width), space.centre[k * width : (k + 1) * width]
        if size > 0:
            primal += weights[k] * size
            assign(centre, min(_INSISTENT / size, guess.insistence) * (weights[k] or 1.0), centre)
    warm = dot(y, y) > 0
    if warm:
        call(columns.adjoint, y, v)
        assign(scores[: columns.whole.size], 1.0, columns.whole)

    step, pairs, steps, scanned, checkpoint = 0.0, 0, 0, math.inf, math.inf
    while True:
        w, violation = weights[:count], space.x[: count * width]
        step_and_shrink(violation, v, step, space.u, space.centre, w, 1.0, -1.0, 1.0, width, nonneg)
        gain = dot(task.b, y) - (task.noise * math.sqrt(dot(y, y)) if task.noise else 0.0)
        gap = relative_gap(primal, gain, dual_norm(v, w, width, nonneg, 1.0))
        proven, worst = abs(gap) <= tol, dual_norm(violation, w, width, False, 0.0)
        if step > 0:
            add(scores[: columns.whole.size], step, columns.whole)  # without a store, all of Aᴴy
            steps += 1
            if tick(watch, x, guess.residual, misfit, gap, step > KICK and pairs > 0):
                return gap
        if (step > 0 or warm) and (proven or worst < _RESCAN * min(scanned, 1.0)):
            grown = _recruit(task, columns, space, weights, scores)
            scanned, warm = worst if worst > _LAST_SCAN else 0.0, False
            if grown < 0:
                return math.inf
            if grown > count:
                count, step = grown, 0.0
                continue
        # With nothing left to mend, what remains of the gap is x's own.
        if proven or steps >= guess.most_steps or (step > 0 and worst < _MENDED * tol):
            return gap
        if steps and steps % _PATIENCE == 0:
            before, checkpoint = checkpoint, dot(violation, violation)
            if checkpoint > before / 2:
                return gap

        call(columns.forward, violation, space.gradient)
        if step > 0:
            pairs, ratio = remember(space, pairs, step)
            scale = ratio or scale
        step = climb(space, columns.adjoint, w, 1.0, 0.0, width, nonneg, pairs, scale)
        if not 0 < step < math.inf:
            return gap


def _run(
    problem: Problem,
    columns: Columns | None,
    guess: _Guess,
    y: Array | None,
    tol: float,
    watch: Any,
) -> tuple[Array, float]:
    task, survey = problem.task, problem.survey
    if columns is None:
        columns, _alive = whole_operator(problem)
        support = np.flatnonzero(guess.x.reshape(-1, task.width).any(axis=1))
        columns.chosen[: support.size], columns.span[1] = support, support.size
    # With an exact kick, one L-BFGS pair makes conjugate gradients; more gain nothing here.
    space = Ascent.allocate(survey.m, columns.chosen.size * task.width, memory=1)
    if y is not None:
        space.y[:] = y
    vectors = np.empty(columns.chosen.size), np.zeros(survey.n)
    scale = survey.column_norm**-2
    return space.y, _search(task, columns, guess, space, *vectors, scale, tol, watch)


def find_dual(
    problem: Problem,
    columns: Columns | None,
    x: Array,
    residual: Array,
    start: Array | None,
    tol: float,
    watch: Any,
) -> tuple[Array, float]:
    """Return a y for a sparse x, and their gap. `columns`, if given, must hold x's support."""
    return _run(problem, columns, _Guess(x, residual, math.inf, 1 << 62), start, tol, watch)


def polish_dual(
    problem: Problem, x: Array, y: Array, tol: float, watch: Any
) -> tuple[Array, float]:
    """Return a better y for an x with many small entries, and their gap."""
    insistence = _POLISH_INSISTENCE * tol * np.count_nonzero(x) / np.abs(x).sum()
    guess = _Guess(x, problem.task.b - problem.matvec(x), insistence, _POLISH_STEPS)
    return _run(problem, None, guess, y, tol, watch)
