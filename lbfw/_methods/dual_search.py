"""Find the dual vector that proves a given x, while x stays as it is.

Such a y has Aᴴy = w x_g / ‖x_g‖ on the support and ‖Aᴴy‖ ≤ w off it. That is the dual solution of
the Bregman problem with centre c and data A c, for any c with x's directions, so `ascent` finds
it. The size of c_g caps how hard group g insists on its equation:

- For a sparse guess, every group insists. With no small entries in c, nothing stagnates.
- To polish a y, each insists in proportion to ‖x_g‖, as the gap does. A few steps then press down
  the worst entries of Aᴴy, which alone set the gap, at the expense of entries that hardly count.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import smaller
from lbfw._kernels.vectors import add, assign, dot, gather
from lbfw._methods.ascent import KICK, Ascent, climb, remember
from lbfw._methods.runs import Job
from lbfw._penalties.norm import Norm, dual_norm, pull, span, step_and_shrink
from lbfw._problem.columns import (
    FULL,
    Columns,
    choose,
    choose_support,
    restricted,
    silence,
    whole_operator,
)
from lbfw._problem.fit import Fit, relative_gap
from lbfw._problem.problem import Point, Problem
from lbfw._problem.store import ENTRIES
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Array

# The most that a group insists, over its weight: enough that c + v keeps the direction of c.
_INSISTENT = 4.0

# In polishing, an average group insists by this share of the tolerance.
_POLISH_INSISTENCE = 0.2

_POLISH_STEPS = 40

# A column is chosen this close to its bound, several times the error of a scan.
_NEAR = 0.1

# All of A is scanned each time that the violation has fallen to this share, down to `_LAST_SCAN`.
_RESCAN = 0.3
_LAST_SCAN = 0.02

# A violation under this share of the tolerance hardly counts in the gap.
_MENDED = 0.03

# The search is dropped unless this many steps halve the squared violation.
_PATIENCE = 50


class _Guess(NamedTuple):
    x: Array
    residual: Array
    insistence: float  # ‖c_g‖ / w ‖x_g‖, up to the cap
    most_steps: int


@inner
def _recruit(task: Task, columns: Columns, space: Ascent, scores: Array) -> int:
    """Choose the columns that y comes near to violating; return the entries in all, or FULL."""
    size, stored = columns.span[ENTRIES], not columns.whole.size
    if stored:
        call(columns.scan, space.y, scores)
    silence(columns, scores)
    grown = choose(task.norm, columns, scores, 0.0, 1 - _NEAR, scores.size)
    if grown > size:
        gather(space.v[size:], scores, columns.entries[size:grown])
        if stored:  # the scan may have been rough
            call(columns.adjoint, space.y, space.v)
    return grown


@loop
def _search(
    task: Task,
    columns: Columns,
    guess: _Guess,
    space: Ascent,
    scores: Array,
    scale: float,
    tol: float,
    watch: Any,
) -> float:
    """Return the gap reached. `space` covers the chosen entries, and `scores` all."""
    x, y, v, size = guess.x, space.y, space.v, columns.span[ENTRIES]
    norm, primal = restricted(task.norm, columns), 0.0
    misfit = math.sqrt(dot(guess.residual, guess.residual))
    gather(space.centre, x, columns.entries[:size])
    for g in range(norm.weights.size):
        (first, last), length = span(norm, g), pull(norm, space.centre, g)
        if length > 0:
            primal += norm.weights[g] * length
            factor = smaller(_INSISTENT / length, guess.insistence) * (norm.weights[g] or 1.0)
            assign(space.centre[first:last], factor, space.centre[first:last])
    warm = dot(y, y) > 0
    if warm:
        call(columns.adjoint, y, v)
        assign(scores[: columns.whole.size], 1.0, columns.whole)

    step, pairs, steps, scanned, checkpoint = 0.0, 0, 0, math.inf, math.inf
    while True:
        norm, violation = restricted(task.norm, columns), space.x[:size]
        step_and_shrink(norm, violation, v, step, space.u, space.centre, 1.0, -1.0, 1.0)
        y_norm, top = math.sqrt(dot(y, y)), dual_norm(norm, v, 1.0)
        gap = relative_gap(task.fit, primal, misfit, dot(task.b, y), y_norm, top)
        signed = Norm(norm.weights, -math.inf, *norm[2:])
        proven, worst = abs(gap) <= tol, dual_norm(signed, violation, 0.0)
        if step > 0:
            add(scores[: columns.whole.size], step, columns.whole)  # without a store, all of Aᴴy
            steps += 1
            if tick(watch, x, guess.residual, misfit, gap, step > KICK and pairs > 0):
                return gap
        if (step > 0 or warm) and (proven or worst < _RESCAN * smaller(scanned, 1.0)):
            grown = _recruit(task, columns, space, scores)
            scanned, warm = worst if worst > _LAST_SCAN else 0.0, False
            if grown == FULL:
                return math.inf
            if grown > size:
                size, step = grown, 0.0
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
        step = climb(space, columns.adjoint, norm, Fit(0.0, 0.0), 1.0, pairs, scale)
        if not 0 < step < math.inf:
            return gap


@loop
def _choose_support(norm: Norm, columns: Columns, x: Array) -> None:
    choose_support(norm, columns, x)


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
        columns = whole_operator(problem.model, "dual")
        _choose_support(task.norm, columns, guess.x)
    # With an exact kick, one L-BFGS pair makes conjugate gradients; more gain nothing here.
    space = Ascent.allocate(survey.m, columns.entries.size, memory=1)
    if y is not None:
        space.y[:] = y
    scores, scale = np.zeros(survey.n), survey.column_norm**-2
    return space.y, _search(task, columns, guess, space, scores, scale, tol, watch)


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


def polish_dual(job: Job, point: Point, tol: float) -> tuple[Array, float]:
    """Return a better y for an x with many small entries, and their gap."""
    problem, x = job.problem, point.x
    insistence = _POLISH_INSISTENCE * tol * np.count_nonzero(x) / (np.abs(x).sum() or 1.0)
    guess = _Guess(x, problem.task.b - problem.model.matvec(x), insistence, _POLISH_STEPS)
    return _run(problem, None, guess, point.y, tol, job.monitor.watch)
