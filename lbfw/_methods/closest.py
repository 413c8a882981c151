"""The closest fit: least squares, with x kept at or above its floor.

That is `orthant` with every weight zero. It answers whether any x fits, and by how much none does.
"""

import math

import numpy as np

from lbfw._methods.iteration import Goal
from lbfw._methods.orthant import Orthant
from lbfw._methods.runs import HOPELESS, PAUSED, Job
from lbfw._penalties.binding import Groups
from lbfw._problem.fit import Fit
from lbfw._problem.model import Model
from lbfw._problem.problem import Problem
from lbfw._types import Array

_FIRST_STEPS = 25

# The residual has settled once doubling the steps lowers it by less than this share.
_SETTLED = 1e-3


def closest(job: Job, x: Array | None, most_steps: int) -> tuple[Array, Array, bool]:
    """Return the closest x found from this one, its residual, and whether that proves none fits."""
    problem, aims, monitor = job
    survey, b, noise = problem.survey, problem.task.b, problem.task.fit.noise
    floor = 0.0 if problem.model.nonneg else -math.inf
    model = Model(survey, Groups.even(np.zeros(survey.n), 1, floor))
    model.free = np.empty(0, int)  # there is nothing to set apart, as all of x is free
    model.count_with(problem.model)
    if x is not None and not problem.misfit(x) < problem.b_norm:
        x = None
    method = Orthant(Problem(model, b, problem.b_norm, Fit(lam=1.0)), x, 0.0)
    steps, misfit = _FIRST_STEPS, math.inf
    while True:
        ended = method.advance(Goal(0.0, -1.0, -1.0, monitor.nit + steps), monitor.watch)
        x = method.best.x
        residual = b - model.matvec(x)
        before, misfit = misfit, float(np.linalg.norm(residual))
        # Any x that fits has ‖x‖₁ ≥ (⟨b, r⟩ − σ‖r‖) / max |Aᴴr|.
        size = np.abs(x).sum() + problem.b_norm / survey.column_norm
        pull = np.abs(np.maximum(model.rmatvec(residual), floor)).max()
        outside = misfit > noise + aims.tol * problem.task.scale
        hopeless = bool(outside and b @ residual - noise * misfit > HOPELESS * size * pull)
        settled = misfit > (1 - _SETTLED) * before and (hopeless or steps > 8 * _FIRST_STEPS)
        if ended != PAUSED or monitor.halt or settled or steps >= most_steps or misfit <= noise:
            return x, residual, hopeless
        steps *= 2
