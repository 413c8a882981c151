"""The test of infeasibility, which is Farkas's lemma with a finite limit.

A dual vector bounds the objective of every x that meets the constraints. Rounding keeps that bound
finite even where there is no such x, so a bound far above any plausible objective stands for one.
"""

import math

import numpy as np

from lbfw._compiled.jit import formula
from lbfw._problem.feasible import anchor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.measures import Dual

# The bound must be this many times the plausible objective.
_IMPLAUSIBLE = 1e6

# Products with a relative error e can show a factor of about this power of it.
_ROUNDING_POWER = -0.4


@formula
def proves_infeasible(lower_bound: float, plausible: float, rounding: float) -> bool:
    """Whether no x meets the constraints at anything like a `plausible` objective."""
    factor = rounding**_ROUNDING_POWER
    factor = factor if factor < _IMPLAUSIBLE else _IMPLAUSIBLE
    return lower_bound > factor * plausible


@np.errstate(all="ignore")  # duals that diverge may overflow
def constraints_exclude_fit(problem: Problem, point: Point) -> bool:
    """Whether these duals show that no x which meets the linear constraints fits b."""
    model = problem.model
    if model.constraints is None or not problem.loss.is_constraint:
        return False
    assert point.x is not None
    dual = Dual(problem, point)
    size = np.abs(point.x).sum() + np.abs(anchor(model)).sum()
    size += problem.scale / problem.A.properties.column_norm
    plausible = model.penalty(point.x) + model.penalty(anchor(model)) + size
    plausible += size * dual.bound.multiple * np.abs(model.g.dual_residual(dual.v)).max()
    bound = dual.bound.value
    return bound < math.inf and proves_infeasible(bound, plausible, model.rounding)
