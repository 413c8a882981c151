"""How far x is from meeting the loss's constraint, as a share of how far a free x is.

That is no larger for an offset that a free x explains, nor for a part of b that no x can.
"""

import math

import numpy as np

from lbfw._kernels.vectors import EPSILON, norm
from lbfw._problem.free import free_column_norms, knows_all_free
from lbfw._problem.model import Model
from lbfw._problem.problem import EXPLAINED, Point, Problem
from lbfw._problem.rows import row_norms
from lbfw._proof.measures import SINGLE_ROUNDING, Dual, Primal, ratio

# The methods can fit b to this share of the size of the products that make A x.
_FIT_ROUNDING = 64 * EPSILON

# With its rows brought to one length, an exact fit may miss by this many times the tolerance.
_ROW_MARGIN = 10.0


def fit_share(model: Model) -> float:
    """Return the share of `product_size` that counts as the rounding of a residual."""
    return SINGLE_ROUNDING if model.rounded else _FIT_ROUNDING


def product_size(problem: Problem, primal: Primal) -> float:
    """Return about the norm of |A| |x|, to which the rounding of A x is relative."""
    return max(norm(primal.x * free_column_norms(problem.model)), norm(problem.b - primal.residual))


def is_rounding(problem: Problem, primal: Primal, distance: float, tol: float) -> bool:
    """Whether a residual of this norm is only rounding.

    That of x itself counts only where it is known that nothing else is left to fit.
    """
    b_length = problem.loss.length(problem.b)
    if distance <= EXPLAINED * b_length:
        return True
    if not (problem.explained or problem.fits_to_rounding) or distance > tol * b_length:
        return False
    rounding = fit_share(problem.model) * product_size(problem, primal)
    return distance * problem.b_norm <= rounding * b_length


def _knows_shortfall(problem: Problem) -> bool:
    """Whether no free x fits much better than the problem's own."""
    g = problem.g
    if not knows_all_free(problem.model):
        return False
    if not g.bounded or (problem.offset is not None and problem.offset.any()):
        return True
    return g.contains(problem.start_x(Point())) and (g.is_norm or not g.has_free)


def _certain_shortfall(problem: Problem, dual: Dual) -> float:
    """Return how far the best free x is from the constraint, or else the bound that y puts on it.

    By weak duality, an x that misses the constraint by δ can gain no more than δ‖y‖.
    """
    if _knows_shortfall(problem):
        return problem.shortfall
    length = dual.bound.multiple * problem.loss.dual_length(dual.y)
    if not (dual.is_feasible and 0 < length < math.inf):
        return 0.0
    by_y = max(dual.bound.value - problem.g.least_value, 0.0) / length
    return min(by_y, problem.shortfall or by_y)


def _of_weak_rows(problem: Problem, primal: Primal, tol: float) -> float:
    """Return the relative residual of an exact fit, with each row over its norm."""
    if problem.A.properties.row_norm is not None:
        return 0.0
    excess = problem.loss.excess(primal.residual)
    rest = problem.rest
    if (np.abs(excess) <= _ROW_MARGIN * tol * np.abs(rest)).all():  # then in any norm
        return 0.0
    norms = row_norms(problem.model)
    return ratio(norm(excess / norms), _ROW_MARGIN * norm(rest / norms))


def relative_violation(problem: Problem, primal: Primal, dual: Dual, tol: float) -> float:
    """Return the least tolerance that allows the violation."""
    violation = primal.violation
    if not problem.loss.is_constraint:  # but it may have a domain
        own_size = problem.A.properties.column_norm * norm(primal.x) if violation else 0.0
        return ratio(violation, min(problem.scale, own_size))
    shortfall = 0.0 if problem.fits_to_rounding else _certain_shortfall(problem, dual)
    if not shortfall:
        return 0.0 if is_rounding(problem, primal, violation, tol) else math.inf
    offset_share = 1 - problem.scale / max(problem.b_norm, problem.scale)
    hidden = problem.model.rounding * offset_share * problem.loss.length(problem.b)
    relative = (violation + hidden) / shortfall
    if problem.loss.radius or not violation or relative > tol:
        return relative
    return max(relative, _of_weak_rows(problem, primal, tol))
