"""Restore dual feasibility: make the dual residual vanish, which no scaling can.

Aᴴy must be zero on groups of weight zero, and with terms h(D x) it must equal Σ Dᴴp. Under x ≥ 0
it may also be less, which costs nothing where x is zero.
"""

import numpy as np

from lbfw._kernels.least_squares import least_squares
from lbfw._problem.free import (
    NEAR_BOUND,
    Span,
    fit_entries,
    free_entries,
    free_span,
    knows_all_flats,
)
from lbfw._problem.model import Model
from lbfw._problem.problem import Point
from lbfw._types import Array

# With x ≥ 0, projecting y can put more columns on the wrong side; this many rounds catch them.
_ROUNDS = 4

# Up to this condition of DᴴD, one solve with it leaves no more error than a proof allows. That of
# a picture of a million pixels is just under it.
_WELL_CONDITIONED = 1e6


def _off_free_columns(model: Model, x: Array, y: Array) -> Array:
    """Take out of y its part along the columns of weight zero."""
    A = model.A
    span = free_span(model)
    entries = free_entries(model)
    must_vanish = ~model.g.at_bound(x[entries])
    for _ in range(_ROUNDS if model.g.bounded else 1):
        if not must_vanish.all():
            must_vanish |= (A.rmatvec(y)[entries] if span is None else span.columns @ y) > 0
        if span is None:
            y = y - A.matvec(fit_entries(model, entries[must_vanish], y))
        elif must_vanish.all():
            y = span.outside(y)
        elif must_vanish.any():
            y = Span.of(span.columns[must_vanish]).outside(y)
    return y


def _by_least_squares(model: Model, y: Array, p: Array, error: Array) -> tuple[Array, Array]:
    """Remove the error by the least change of y, and of p where its weights are not zero."""
    A = model.A
    y_metric = np.full(y.size, A.properties.spectrum.typical**-2)
    p_metrics = [term.weighted(np.full(term.D.m, 1 / term.gram.norm)) for term in model.terms]

    def forward(both: Array) -> Array:
        return model.correlation(both[: y.size], both[y.size :])

    def adjoint(x: Array) -> Array:
        return np.concatenate([A.matvec(x), *(-term.D.matvec(x) for term in model.terms)])

    metric = np.concatenate([y_metric, *p_metrics])
    change = least_squares(forward, adjoint, error, 0 * metric, preconditioner=metric)[0]
    return y - change[: y.size], p - change[y.size :]


def _by_gram(model: Model, y: Array, p: Array, error: Array) -> tuple[Array, Array]:
    """Remove the error by one solve with DᴴD."""
    (term,) = model.terms
    span = free_span(model)
    if span is not None:  # Dᴴp has no part in D's null space, so y must remove that
        change = (term.gram.null_space @ error) @ span.inverse @ span.basis
        y = y - change
        error = error - model.A.rmatvec(change)
    return y, p + term.D.matvec(term.gram.filtered(error, term.gram.inverses))


def _matched(model: Model, x: Array, y: Array, p: Array) -> tuple[Array, Array]:
    """Return y and p with no dual residual, and no slack where x is off its bound."""
    g = model.g
    v = model.correlation(y, p)
    error = g.dual_residual(v)
    if g.bounded:
        span = free_span(model)
        may_keep_slack = span is None or span.independent  # else y could not remove the error
        keeps_slack = g.at_bound(x, NEAR_BOUND) & may_keep_slack
        error -= g.dual_residual(-v) * ~keeps_slack
    return (_by_gram if knows_all_flats(model) else _by_least_squares)(model, y, p, error)


def restore(model: Model, point: Point) -> Point:
    """Return the point with a y, and a p, that have no dual residual."""
    x, y, p = point
    assert x is not None
    assert y is not None
    if p is None:
        return Point(x, _off_free_columns(model, x, y))
    p = np.concatenate([term.weighted(p[term.part]) for term in model.terms])
    y, p = _matched(model, x, y, p)
    gram = model.terms[0].gram
    if not (knows_all_flats(model) and gram.norm * gram.inverses.max() <= _WELL_CONDITIONED):
        y, p = _matched(model, x, y, p)  # a second pass clears the first one's rounding
    return Point(x, y, p)
