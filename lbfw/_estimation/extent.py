"""The range of λ that is worth a look. All values are in the caller's units."""

import math

import numpy as np

from lbfw._estimation.rough import ROUGH_TOL
from lbfw._functions.terms.base import Term
from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import TINY, dot, norm
from lbfw._linear.span import ROUNDINGS_IN_SPAN
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._problem.structure import as_separable
from lbfw._schedule.search import search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# At the very λ where a term's penalty vanishes, rounding may leave a step too small to prove; and
# under a loss with corners, x = 0 is not the only minimiser.
_FLAT_MARGIN = 1.001

# Fine detail is gone once λ is this many times an entry of Aᴴb over ‖D‖.
_SMOOTHING = 4.0

# At the first λ, a ridge is this many times as curved as the loss.
_RIDGE_DOMINANCE = 10.0

# Where the loss is infinite at x = 0, it is taken at an x that explains this share of b.
_FAINT_SHARE = 0.1

# A guess at the first λ is tried at this multiple, and corrected at most so many times.
_OVERSHOOT = 4.0
_MOST_TRIES = 4


def _shortest_p(term: Term, v: Array) -> Array:
    """Return the p with Dᴴp = v, as nearly as any has that, of least Euclidean norm."""
    v = v[term.entries]
    term = term.alone
    if term.knows_null_space:
        return term.balanced(np.zeros(term.size), v.copy())
    D = term.as_operators().D
    metric = term.weighted(np.ones(D.m))
    return least_squares(D.rmatvec, D.matvec, v, np.zeros(D.m), preconditioner=metric)[0]


def _balancing_lam(problem: Problem, y: Array) -> float:
    """Return an internal λ at which some part of the penalty balances this gradient of the loss."""
    model = problem.model
    v = problem.A.rmatvec(y)

    def of_term(term: Term) -> float:
        p = _shortest_p(term, v)
        if term.is_norm:
            return _FLAT_MARGIN * term.dual_norm(p)
        return _RIDGE_DOMINANCE * 2 * term.conjugate(p, 1.0) / (abs(dot(y, problem.rest)) + TINY)

    terms = model.penalty_terms
    lams = [model.g.dual_norm_at(problem.start_x(problem.baseline), v, 0.0)]
    if model.structure.blocks is not None and (terms or any(lams)):  # each must be held on its own
        return max([*lams, *map(of_term, terms)])
    lams += [of_term(term) for term in terms if term.is_norm and term.charges_for_all]
    if any(lams):  # each of those alone can make x zero
        return min(filter(None, lams))
    if terms or model.g.is_norm:
        return max(map(of_term, terms), default=0.0)
    x = problem.backprojection()  # a ridge alone never makes x zero, but it can make it small
    ridge = model.g.value(x)
    return _RIDGE_DOMINANCE * norm(v) * norm(x) / (2 * ridge) if ridge else 0.0


def loss_gradient(scaled: ScaledProblem) -> Array:
    """Return the loss's gradient at an x of no penalty, or else at a faint one."""
    problem = scaled.problem
    if scaled.data_term.is_plain:
        return problem.rest
    loss = scaled.data_term.unweighed
    if loss.value(problem.rest) < math.inf:
        return loss.gradient(problem.rest)
    return loss.gradient(problem.residual(_FAINT_SHARE * problem.backprojection()))


def first_lam(scaled: ScaledProblem, monitor: Monitor) -> float:
    """Return a λ at which the penalty is zero if it can be; zero if nothing is left to fit.

    It is the least such λ, except that with a term h(D x) beyond a line it is somewhat larger.
    """
    problem = scaled.problem
    model = problem.model
    unit = scaled.data_term.lam_unit
    if problem.explained and not scaled.data_term.has_loss:
        return 0.0
    if problem.free_fit is not None and not scaled.data_term.has_loss:
        rounding = ROUNDINGS_IN_SPAN * model.rounding * problem.scale
        if (
            np.abs(problem.A.rmatvec(problem.rest)) <= rounding * problem.A.properties.column_norms
        ).all():
            return 0.0  # the free directions span every column
    lam = _balancing_lam(problem, loss_gradient(scaled))
    if scaled.data_term.is_plain:
        return lam * unit
    if problem.free_fit is None:
        return _FLAT_MARGIN * lam * unit
    for _ in range(_MOST_TRIES if lam else 0):  # the best free x is not that of least squares
        trial = _OVERSHOOT * lam
        proof, _ = search(scaled.fitted(lam=trial * unit), monitor, ROUGH_TOL, Point())
        lam = _balancing_lam(problem, trial * proof.y) * (1 + ROUGH_TOL)
        if proof.penalty <= ROUGH_TOL**4 * problem.scale or not lam:
            break
    return lam * unit


def smoothing_lam(scaled: ScaledProblem, y: Array) -> float:
    """Return the λ that leaves only broad shapes, given the loss's gradient; or infinity.

    On a long signal those last up to a λ that is thousands of times larger, and slower to solve.
    """
    problem = scaled.problem
    term = problem.structure.analysis_term
    if term is None:
        return math.inf
    term = term.as_operators()
    unit = _SMOOTHING * scaled.data_term.lam_unit
    if not term.is_norm:
        ridge = 2 * term.h.value(np.ones(term.size)) / term.size
        return unit * problem.A.properties.column_norm**2 / (ridge * term.gram.norm + TINY)
    h = as_separable(term.h)
    weight = term.h.value(np.ones(term.size)) / term.size if h is None else h.weights.mean()
    v = problem.A.rmatvec(y)
    return float(unit * norm(v) / math.sqrt(v.size * term.gram.norm) / weight)
