"""Bring the duals near to balance within their domains, so that restoring it costs little.

They are in balance once Aᴴy − Dᴴp − Σ Kᴴs is a slope of g at x, where each rider has an s. The
iterates meet that only in the limit, long after x is good. This lowers the distance over p by
sweeps, over each s by a gradient step, and over y by one with momentum, in turn.
"""

import math

import numpy as np

from lbfw._kernels.vectors import combine, update
from lbfw._methods.pdhg.duals import Split
from lbfw._methods.pdhg.steps import products_for, square_norm
from lbfw._methods.protocol import Job
from lbfw._methods.variation.iterate import Iterate
from lbfw._problem.free import nearness
from lbfw._problem.structure import Net
from lbfw._types import Array


def _allow_kinks(iterate: Iterate, net: Net) -> Array:
    """Return the net's slope at x, but let that of ℓ1 be anything within its weight at zeros.

    Where ℓ1 is the heavier, p has too little room to meet one slope, so there too any will do.
    """
    x = iterate.full_x(iterate.x)
    is_loose = (x == 0) | (net.weights > iterate.term.weights.mean())
    iterate.prox.charge(net.weights * is_loose, 0.0, centre=0.0)
    return np.where(is_loose, 0.0, net.weights * np.sign(x)) + net.ridges * x


def _allow_multipliers(iterate: Iterate) -> None:
    """Where x is at a bound, count only the sign that points away from it."""
    lower, upper = iterate.problem.g.bounds
    x = iterate.full_x(iterate.x)
    distance = nearness(x)

    def cone(is_at_bound: Array, end: float) -> Array | float:
        return np.where(is_at_bound, np.float32(0), np.float32(end)) if is_at_bound.any() else end

    iterate.prox.limit(
        cone(x <= lower + distance, -math.inf), cone(x >= upper - distance, math.inf)
    )


def project(
    job: Job, iterate: Iterate, y: Array, riders: list[Split], rounds: int, passes: int
) -> None:
    """Change y, the riders, and the iterate's p, which is all of its prox that stays of use."""
    problem = job.problem
    prox = iterate.prox
    forward, adjoint = products_for(job)
    if problem.g.bounded:
        _allow_multipliers(iterate)
    net = problem.structure.net
    pulls = [np.empty(problem.A.n) for _ in riders]
    for rider, pull in zip(riders, pulls, strict=True):
        rider.apply_adjoint(pull)
    slopes = list(pulls)
    if net is not None and prox.has_net:
        slopes.append(_allow_kinks(iterate, net))
    step = 1 / square_norm(problem)
    v = np.empty(problem.A.n)
    last_y = y.copy()
    next_y = np.empty(y.size)

    def fit_others() -> None:
        """Leave in v what is out of balance."""
        adjoint(y, v)
        for slope in slopes:
            update(v, 1.0, -1.0, slope)
        prox.shaped(prox.z)[...] = iterate.term.shaped(v)
        prox.descend(1.0, passes)
        iterate.term.shaped(v)[...] = prox.shaped(prox.u)
        for rider, pull in zip(riders, pulls, strict=True):
            update(rider.p, 1.0, 1 / rider.square_norm, rider.matvec(v))
            rider.h.prox_conjugate(rider.p, 0.0)
            update(v, 1.0, 1.0, pull)
            rider.apply_adjoint(pull)
            update(v, 1.0, -1.0, pull)

    fit_others()
    for turn in range(rounds - 1):
        forward(v, next_y)
        update(next_y, -step, 1.0, y)
        problem.loss.prox_conjugate(next_y, 0.0)
        momentum = turn / (turn + 3)
        combine(y, 1 + momentum, next_y, -momentum, last_y)
        problem.loss.prox_conjugate(y, 0.0)
        last_y, next_y = next_y, last_y
        fit_others()
