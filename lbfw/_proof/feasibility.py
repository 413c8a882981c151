"""How far x is from meeting the loss's constraint, as a share of how far a free x is.

That is no larger for an offset that a free x explains, nor for a part of b that no x can.
"""

import math

import numpy as np

from lbfw._kernels.vectors import norm
from lbfw._problem.feasible import is_forced
from lbfw._problem.free import knows_all_free
from lbfw._problem.problem import EXPLAINED, Point, Problem
from lbfw._problem.rows import are_ordinary_rows, row_norms
from lbfw._proof.measures import Dual, Primal, gap_unit, ratio
from lbfw._types import Array

# With its rows brought to one length, an exact fit may miss by this many times the tolerance.
_ROW_MARGIN = 10.0


def product_sizes(problem: Problem, primal: Primal) -> Array:
    """Return about |A| |x|, to which the rounding of each entry of A x is relative."""
    sizes = np.abs(problem.b - primal.residual)
    if not primal.x.any():
        return sizes
    uneven = primal.x * np.random.default_rng(0).standard_normal(primal.x.size)  # so none cancel
    return np.maximum(sizes, np.abs(problem.A.matvec(uneven)))


def _in_even_rows(problem: Problem, excess: Array, sizes: Array, tol: float) -> float:
    """Return the ratio of their norms with each row of A at one length, over the margin.

    It is within `tol` for the rows as they are. Where no short one can change that, return zero.
    """
    if problem.A.properties.row_norm is not None:
        return 0.0
    (doubtful,) = (np.abs(excess) > _ROW_MARGIN * tol * np.abs(sizes)).nonzero()
    if not doubtful.size or are_ordinary_rows(problem.model, doubtful):
        return 0.0
    norms = row_norms(problem.model)
    return ratio(norm(excess / norms), _ROW_MARGIN * norm(sizes / norms))


def fits_to_rounding(problem: Problem, primal: Primal, tol: float) -> bool:
    """Whether only rounding keeps x from meeting the constraint, or the loss from its least.

    That of x itself counts only where it is known that nothing else is left to fit.
    """
    loss = problem.loss
    if loss.radius:
        size = loss.length(problem.b) if problem.explained else loss.radius
        return primal.violation <= EXPLAINED * size
    excess = loss.excess(primal.residual)
    if not norm(excess) <= max(tol, EXPLAINED) * problem.b_norm:
        return False
    roundings = EXPLAINED * problem.b
    if problem.explained or problem.is_strict:
        roundings = problem.model.fit_share * product_sizes(problem, primal)
    return norm(excess) <= norm(roundings) and _in_even_rows(problem, excess, roundings, 1.0) <= 1


def _knows_shortfall(problem: Problem) -> bool:
    """Whether no free x fits much better than the problem's own."""
    g = problem.g
    if not knows_all_free(problem.model) or is_forced(problem.model):
        return False
    if not g.bounded or (problem.offset is not None and problem.offset.any()):
        return True
    return g.contains(problem.start_x(Point())) and (g.is_norm or not g.has_free)


def _certain_shortfall(problem: Problem, primal: Primal, dual: Dual) -> float:
    """Return how far the best free x is from the constraint, or else the bound that y puts on it.

    By weak duality, an x that misses the constraint by δ can gain no more than δ‖y‖.
    """
    if _knows_shortfall(problem):
        return problem.shortfall
    length = dual.bound.multiple * problem.loss.dual_length(dual.y)
    if not (dual.is_feasible and 0 < length < math.inf):
        return 0.0
    gain = min(dual.bound.value - problem.g.least_value, gap_unit(problem, primal, dual))
    by_y = max(gain, 0.0) / length
    return min(by_y, problem.shortfall or by_y)


def _beyond_domain(problem: Problem, primal: Primal) -> float:
    """Return how far the residual is outside a cost's domain, as a share of b or of A x."""
    size = problem.A.properties.column_norm * norm(primal.x)
    relative = ratio(primal.violation, min(problem.scale, size))
    if problem.loss.unevenness == 1:  # else sample weights may be undoing the units of the rows
        return relative
    rows = 1 / row_norms(problem.model)
    even = problem.loss.restated(rows * problem.b, rows)
    size = norm(rows * (problem.b - primal.residual))
    return max(relative, ratio(even.violation(rows * primal.residual), size))


def relative_violation(problem: Problem, primal: Primal, dual: Dual, tol: float) -> float:
    """Return the least tolerance that allows the violation."""
    violation = primal.violation
    if not problem.loss.is_constraint:
        return _beyond_domain(problem, primal) if violation else 0.0
    shortfall = 0.0 if problem.is_strict else _certain_shortfall(problem, primal, dual)
    if not shortfall:
        return 0.0 if fits_to_rounding(problem, primal, tol) else math.inf
    offset_share = 1 - problem.scale / max(problem.b_norm, problem.scale)
    hidden = problem.model.rounding * offset_share * problem.loss.length(problem.b)
    relative = (violation + hidden) / shortfall
    if problem.loss.radius or not violation or relative > tol:
        return relative
    excess = problem.loss.excess(primal.residual)
    return max(relative, _in_even_rows(problem, excess, problem.rest, tol))
