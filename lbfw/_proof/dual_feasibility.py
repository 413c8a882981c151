"""Restore dual feasibility: make the dual residual vanish, which no scaling can.

Aᴴy must be zero on free entries, and with terms h(D x) it must equal Σ Dᴴp there. It may also point
at a bound, which costs nothing where x is at that bound.

Where the loss's conjugate has a domain, each entry of y moves in proportion to its *room* in that.
"""

import numpy as np

from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import TINY, norm
from lbfw._linear.span import Span
from lbfw._problem.free import NEAR_BOUND, flats, free_entries, free_span, knows_all_flats
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.rows import row_factors
from lbfw._types import Array

# With bounds, projecting y can put more columns on the wrong side; this many rounds catch them.
_ROUNDS = 4

# Up to this condition of DᴴD, one solve with it leaves no more error than a proof allows. That of
# a picture of a million pixels is just under it.
_WELL_CONDITIONED = 1e6

# A slope that is at its limit still has this share of the usual room, for its own rounding.
_LEAST_ROOM = 1e-5


def shifted(model: Model, y: Array) -> Array | None:
    """Return y less the least multiple of A 1 that makes Aᴴy ≤ 0, as one does under a blur."""
    A = model.A
    v = A.rmatvec(y)
    row_sums = A.matvec(np.ones(A.n))
    shift = A.rmatvec(row_sums)
    if not (shift[v > 0] > 0).all():
        return None
    return y - (v[v > 0] / shift[v > 0]).max(initial=0.0) * row_sums


def _least_change(span: Span, correlations: Array, room: Array | None) -> Array:
    """Return the shortest change of y that has these products with the span's columns."""
    if room is None:
        return correlations @ span.inverse @ span.basis
    return room * _least_change(Span.of(span.columns * room), correlations, None)


def _by_least_squares(
    model: Model, point: Point, error: Array, room: Array | None, rows: Array | float = 1.0
) -> Point:
    """Remove the error, on the `rows` of Aᴴ marked 1, by the least change of y and of p."""
    A = model.A
    x, y, p = point
    assert y is not None
    y_metric = np.full(y.size, A.properties.spectrum.typical**-2) * (1 if room is None else room**2)
    terms = model.terms_as_operators()
    p_metrics = [term.weighted(np.full(term.size, 1 / term.gram.norm)) for term in terms]

    def forward(both: Array) -> Array:
        return rows * model.correlation(both[: y.size], both[y.size :])

    def adjoint(z: Array) -> Array:
        z = rows * z
        return np.concatenate([A.matvec(z), *(-term.D.matvec(z) for term in terms)])

    metric = np.concatenate([y_metric, *p_metrics])
    change = least_squares(forward, adjoint, rows * error, 0 * metric, preconditioner=metric)[0]
    return Point(x, y - change[: y.size], None if p is None else p - change[y.size :])


def _off_columns(model: Model, y: Array, must_vanish: Array, room: Array | None) -> Array:
    """Return the nearest y that is orthogonal to some of the free columns."""
    A = model.A
    span = free_span(model)
    if span is None:
        entries = free_entries(model)[must_vanish]
        rows = np.zeros(A.n)
        rows[entries] = 1 / (A.properties.column_norms[entries] + TINY)
        moved = _by_least_squares(model, Point(None, y), A.rmatvec(y), room, rows).y
        assert moved is not None
        return moved
    if not must_vanish.all():
        span = Span.of(span.columns[must_vanish])
    return span.outside(y) if room is None else y - _least_change(span, span.columns @ y, room)


def _off_free_columns(model: Model, x: Array, y: Array, room: Array | None) -> Array:
    """Take out of y its part along the free columns."""
    g = model.g
    span = free_span(model)
    entries = free_entries(model)
    if span is None and g.is_norm and g.bounded and entries.size == g.size:
        lowered = shifted(model, y)
        if lowered is not None and model.A.rmatvec(lowered).max() <= model.rounding * norm(y):
            return lowered
    must_vanish = ~g.at_bound(x)[entries]
    vanishing = 0
    for _ in range(_ROUNDS):
        if not must_vanish.all():
            must_vanish |= ~g.at_bound(x, v=model.A.rmatvec(y))[entries]
        if must_vanish.sum() == vanishing:
            break
        vanishing = must_vanish.sum()
        y = _off_columns(model, y, must_vanish, room)
    return y


def _has_one_gram(model: Model) -> bool:
    return len(model.terms) == 1 and knows_all_flats(model)


def _by_gram(model: Model, point: Point, error: Array, room: Array | None) -> Point:
    """Remove the error by one solve with DᴴD."""
    x, y, p = point
    assert y is not None
    assert p is not None
    if (of_term := flats(model)) is not None:  # Dᴴp has no flat part, so y must remove that
        change = of_term.least_change(error, room)
        error -= model.A.rmatvec(change)
        y = np.subtract(y, change, out=change)
    return Point(x, y, model.terms[0].balanced(p, error))


def _matched(model: Model, point: Point, room: Array | None, is_slope: bool = False) -> Point:
    """Return y and p with no dual residual, and no slack where x is off its bounds.

    Beside a y that `is_slope`, p must also take what a ridge at zero cannot.
    """
    g = model.g
    x, y, p = point
    assert x is not None
    assert y is not None
    v = model.correlation(y, p)
    error = g.pull(x, v) if is_slope else g.on_free(v)
    del v  # a volume has no memory to spare
    of_term = flats(model)
    if g.bounded and (of_term is None or of_term.independent):  # else y could not remove the error
        error[g.at_bound(x, NEAR_BOUND, error)] = 0
    return (_by_gram if _has_one_gram(model) else _by_least_squares)(model, point, error, room)


def _room(problem: Problem, y: Array, is_slope: bool) -> Array | None:
    """Return each entry's share in a move of y, unless all are equal."""
    room = problem.loss.room(y)
    rows = row_factors(problem) if is_slope else None
    units = 1.0 if rows is None else rows / rows.max()
    if room is None:
        return None if rows is None else np.asarray(units)
    typical = norm(y / units) / np.sqrt(y.size) + TINY
    return units * np.clip(room / units / typical, _LEAST_ROOM * is_slope, 1.0)


def _in_domain(problem: Problem, y: Array) -> Array:
    y = y.copy()
    problem.loss.prox_conjugate(y, 0.0)
    return y


def _one_pass(problem: Problem, point: Point, is_slope: bool) -> tuple[Point, bool]:
    """Return a point with no dual residual, and whether it is likely to be final."""
    model = problem.model
    x, y, p = point
    assert x is not None
    assert y is not None
    room = _room(problem, y, is_slope)
    if room is not None:
        y = _in_domain(problem, y)
    if p is None:
        return Point(x, _off_free_columns(model, x, y, room)), room is None
    is_accurate = _has_one_gram(model) and model.terms[0].condition <= _WELL_CONDITIONED
    return _matched(model, Point(x, y, p), room), is_accurate and room is None


def restore(problem: Problem, point: Point, is_slope: bool = False) -> Point:
    """Return the point with a y, and a p, that have no dual residual.

    A y that `is_slope` of the loss should stay one, so p takes all that it can.
    """
    if point.p is not None and any(term.has_free for term in problem.model.terms):
        parts = [term.weighted(point.p[term.part]) for term in problem.model.terms]
        point = point._replace(p=np.concatenate(parts))
    if is_slope and point.p is not None and not _has_one_gram(problem.model):
        point = _matched(problem.model, point, np.zeros(problem.A.m), is_slope)
    if not problem.g.has_free:
        return point
    point, is_final = _one_pass(problem, point, is_slope)
    if is_final:
        return point
    x, y, p = _one_pass(problem, point, is_slope)[0]  # which clears the first's errors
    assert y is not None
    return Point(x, _in_domain(problem, y) if is_slope else y, p)
