"""Bring an x onto the linear constraints, which the methods meet only in the limit.

Each round takes the shortest step that puts every row that has been outside at its limit.
"""

import numpy as np

from lbfw._functions.losses.intervals import Intervals
from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import EPSILON, TINY, norm
from lbfw._problem.model import Model, per_model, unpenalised
from lbfw._problem.problem import Problem
from lbfw._types import Array

# A step can take other rows outside, or entries past their bounds; this many rounds catch them.
_ROUNDS = 12

# It aims at this share of each row's products, well within what a proof allows.
_AIM = 4 * EPSILON

# A step that leaves this share of the excess is tried with more entries, and is then the last.
_STUCK = 0.01


def _step(model: Model, is_active: Array, movable: Array, excess: Array) -> tuple[Array, float]:
    """Return the change of x, and the share of the excess that it leaves."""
    assert model.constraints is not None
    D = model.constraints.D
    change, left = least_squares(
        lambda x: is_active * D.matvec(x),
        lambda z: D.rmatvec(is_active * z),
        -excess,
        np.zeros(D.n),
        preconditioner=1.0 * movable,
    )
    return change, norm(left) / (norm(excess) + TINY)


def repaired(model: Model, x: Array) -> Array:
    """Return an x near this one that meets them, if one is found. It keeps zeros while it can."""
    constraints = model.constraints
    assert constraints is not None
    g = model.g
    is_active = constraints.is_equality.copy()
    for _ in range(_ROUNDS):
        excess = constraints.excess(x)
        if not (np.abs(excess) > constraints.rounding(x, _AIM)).any():
            break
        is_active |= excess != 0
        change, left = _step(model, is_active, (x != 0) & ~g.at_bound(x), excess)
        if left > _STUCK:
            descent = -constraints.D.rmatvec(excess)
            change, left = _step(model, is_active, ~g.at_bound(x, v=descent), excess)
        x = g.project(x + change)
        if left > _STUCK:
            break
    return x


@per_model
def anchor(model: Model) -> Array:
    """Return a short x within the bounds and, as a rule, the constraints. Nobody may change it."""
    return repaired(model, model.g.project(np.zeros(model.A.n)))


@per_model
def at_anchor(model: Model) -> tuple[Array, float]:
    """Return A x and the penalty there."""
    x = anchor(model)
    return model.A.matvec(x), model.penalty(x)


def feasibility_problem(model: Model) -> Problem:
    """Return the problem of any x within the bounds, with the constraints as its data."""
    assert model.constraints is not None
    D = model.constraints.D
    low, high = (np.asarray(end) for end in model.constraints.h.bounds)
    b = np.zeros(D.m).clip(low, high)
    g = unpenalised(model, single=False).g
    return Problem(Model(D, g), Intervals(b, b - high, b - low, np.ones(D.m), radius=0.0, lam=0.0))


@per_model
def is_forced(model: Model) -> bool:
    """Whether the constraints exclude the x that the bounds alone would leave."""
    return model.constraints is not None and model.unmet(model.g.project(np.zeros(model.A.n))) > 0
