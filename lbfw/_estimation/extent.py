"""The range of λ that is worth a look. All values are in the caller's units."""

import math

import numpy as np

from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import norm
from lbfw._problem.free import knows_all_flats
from lbfw._problem.model import Model
from lbfw._problem.reduction import ROUNDINGS_IN_SPAN
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# At the very λ where a term's penalty vanishes, rounding may leave a step too small to prove.
_FLAT_MARGIN = 1.001

# Fine detail is gone once λ is this many times an entry of Aᴴb over ‖D‖.
_SMOOTHING = 4.0


def _shortest_p(model: Model, v: Array) -> Array:
    """Return the p with Dᴴp = v, as nearly as any has that, of least Euclidean norm."""
    (term,) = model.terms
    D = term.D
    if knows_all_flats(model):
        return D.matvec(term.gram.filtered(v, term.gram.inverses))
    metric = term.weighted(np.ones(D.m))
    return least_squares(D.rmatvec, D.matvec, v, np.zeros(D.m), preconditioner=metric)[0]


def first_lam(scaled: ScaledProblem) -> float:
    """Return a λ at which the penalty is zero; zero if nothing is left to fit.

    It is the least such λ, except that with a term h(D x) beyond a line it is somewhat larger.
    """
    problem = scaled.problem
    model = problem.model
    if problem.explained:
        return 0.0
    v = problem.A.rmatvec(problem.rest)
    if problem.free_fit is not None:
        rounding = ROUNDINGS_IN_SPAN * model.rounding * problem.scale
        if (np.abs(v) <= rounding * problem.A.properties.column_norms).all():
            return 0.0  # the free directions span every column
    if not model.terms:
        return problem.g.dual_norm(v) * scaled.units.lam
    return _FLAT_MARGIN * model.terms[0].h.dual_norm(_shortest_p(model, v)) * scaled.units.lam


def smoothing_lam(scaled: ScaledProblem, data: Array) -> float:
    """Return the λ that leaves only the broad shapes of these data; infinity without a term.

    On a long signal those last up to a λ that is thousands of times larger, and slower to solve.
    """
    problem = scaled.problem
    if not problem.model.terms:
        return math.inf
    (term,) = problem.model.terms
    v = problem.A.rmatvec(data)
    entry = norm(v) / math.sqrt(v.size * term.gram.norm)
    return float(_SMOOTHING * entry / term.h.weights.mean() * scaled.units.lam)
