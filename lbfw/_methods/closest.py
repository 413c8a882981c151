"""The closest fit: least squares, with x kept at or above its floor.

That is `orthant` with every weight zero. It answers whether any x fits, and by how much none does.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._methods.iteration import Goal
from lbfw._methods.orthant import Orthant
from lbfw._methods.runs import HOPELESS, PAUSED, Job
from lbfw._penalties.binding import Groups
from lbfw._problem.fit import Fit
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

_FIRST_STEPS = 25

# The residual has settled once doubling the steps lowers it by less than this share.
_SETTLED = 1e-3

# While nothing shows that no x fits, it gets at least this many steps.
_PATIENCE = 200


class Closest(NamedTuple):
    point: Point  # with the residual as y
    fits: bool
    hopeless: bool  # it is proven that nothing fits


def _proves_none_fits(problem: Problem, x: Array, residual: Array) -> bool:
    """Any x that fits has ‖x‖₁ ≥ (⟨b, y⟩ − σ‖y‖) / max |Aᴴy|: is that hopeless for y = r?"""
    model, y = problem.model, residual
    v = model.rmatvec(y)
    if model.nonneg:  # only the positive part counts, and under a blur a little of A 1 cancels that
        across = model.matvec(np.ones(x.size))
        if (cure := model.rmatvec(across))[v > 0].min(initial=1.0) > 0:
            share = (v[v > 0] / cure[v > 0]).max(initial=0.0)
            y, v = min(
                (y, v), (y - share * across, v - share * cure), key=lambda pair: pair[1].max()
            )
    pull = v.max(initial=0.0) if model.nonneg else np.abs(v).max()
    gain = problem.task.b @ y - problem.task.fit.noise * np.linalg.norm(y)
    return bool(
        gain > HOPELESS * pull * (np.abs(x).sum() + problem.b_norm / problem.survey.column_norm)
    )


def closest(job: Job, x: Array | None, most_steps: int) -> Closest:
    """Return the closest fit that about this many steps find from x."""
    problem, aims, monitor = job
    survey, b = problem.survey, problem.task.b
    count = (
        survey.n if survey.matrix is None else survey.matrix.shape[1]
    )  # stored columns stay whole
    floor = 0.0 if problem.model.nonneg else -math.inf
    model = Model(survey, Groups.even(np.zeros(count), survey.n // count, floor))
    model.free = np.empty(0, int)  # there is nothing to set apart, as all of x is free
    model.count_with(problem.model)
    if x is not None:
        x = np.maximum(x, floor)
        x = x if problem.misfit(x) < problem.b_norm else None
    method = Orthant(Problem(model, b, problem.b_norm, Fit(lam=1.0)), x, 0.0)
    steps, misfit, enough = (
        _FIRST_STEPS,
        math.inf,
        problem.task.fit.noise + aims.tol * problem.task.scale,
    )
    while True:
        ended = method.advance(Goal(0.0, -1.0, -1.0, monitor.nit + steps), monitor.watch)
        x = method.best.x
        residual = b - model.matvec(x)
        before, misfit = misfit, float(np.linalg.norm(residual))
        hopeless = misfit > enough and _proves_none_fits(problem, x, residual)
        settled = misfit > (1 - _SETTLED) * before and (hopeless or steps > _PATIENCE)
        if ended != PAUSED or monitor.halt or settled or steps >= most_steps or misfit <= enough:
            return Closest(Point(x, residual), misfit <= enough, hopeless)
        steps *= 2
