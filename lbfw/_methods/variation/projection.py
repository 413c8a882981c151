"""Bring y and p near to Aᴴy = Dᴴp within their domains, so that restoring it exactly costs little.

The iterates meet it only in the limit, long after x is good. This lowers ‖Aᴴy − Dᴴp‖ over p by
sweeps, and over y by a gradient step with momentum, in turn.
"""

import math

import numpy as np

from lbfw._kernels.vectors import combine, update
from lbfw._methods.pdhg.steps import products_for, square_norm
from lbfw._methods.protocol import Job
from lbfw._methods.variation.iterate import Iterate
from lbfw._problem.free import NEAR_BOUND
from lbfw._types import Array

# The passes of sweeps in a round.
_PASSES = 2


def _allow_multipliers(iterate: Iterate) -> None:
    """Where x is at a bound, count only the sign of Aᴴy − Dᴴp that points away from it."""
    lower, upper = iterate.problem.g.bounds
    x = iterate.full_x(iterate.x)
    distance = NEAR_BOUND * max(x.max(), -x.min())

    def cone(is_at_bound: Array, end: float) -> Array | float:
        return np.where(is_at_bound, np.float32(0), np.float32(end)) if is_at_bound.any() else end

    iterate.prox.limit(
        cone(x <= lower + distance, -math.inf), cone(x >= upper - distance, math.inf)
    )


def project(job: Job, iterate: Iterate, y: Array, rounds: int) -> None:
    """Change y, and the iterate's p, which is all of its prox that stays of use."""
    problem = job.problem
    prox = iterate.prox
    forward, adjoint = products_for(job)
    if problem.g.bounded:
        _allow_multipliers(iterate)
    step = 1 / square_norm(problem)
    v = np.empty(problem.A.n)
    last_y = y.copy()
    next_y = np.empty(y.size)

    def fit_p() -> None:
        adjoint(y, v)
        prox.shaped(prox.z)[...] = iterate.term.shaped(v)
        prox.descend(1.0, _PASSES)

    fit_p()
    for turn in range(rounds - 1):
        iterate.term.shaped(v)[...] = prox.shaped(prox.u)
        forward(v, next_y)
        update(next_y, -step, 1.0, y)
        problem.loss.prox_conjugate(next_y, 0.0)
        momentum = turn / (turn + 3)
        combine(y, 1 + momentum, next_y, -momentum, last_y)
        problem.loss.prox_conjugate(y, 0.0)
        last_y, next_y = next_y, last_y
        fit_p()
