"""Restore dual feasibility: make the dual residual vanish, which no scaling can.

Aᴴy must be zero on free entries, and with terms h(D x) it must equal Σ Dᴴp there. It may also point
at a bound, which costs nothing where x is at that bound. Beside total variation, a slight g is
nearly as strict, so there Aᴴy − Σ Dᴴp is made a slope of g.

Where the loss's conjugate has a domain, each entry of y moves in proportion to its *room* in that.
"""

import math

import numpy as np

from lbfw._functions.terms.taker import Taker
from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import TINY, norm
from lbfw._linear.span import Span
from lbfw._problem.flats import Flats
from lbfw._problem.free import (
    flat_term,
    flats,
    free_entries,
    free_span,
    knows_all_flats,
    nearness,
)
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.rows import row_factors
from lbfw._proof.measures import Dual, rounding_share
from lbfw._types import Array

# With bounds, projecting y can put more columns on the wrong side; this many rounds catch them.
_ROUNDS = 4

# Up to this condition of DᴴD, one solve with it leaves no more error than a proof allows. That of
# a picture of a million pixels is just under it.
_WELL_CONDITIONED = 1e6

# A slope that is at its limit still has this share of the usual room, for its own rounding.
_LEAST_ROOM = 1e-5

# A slope of g is sought with this step, over the size of a usual entry of x. With a short one, g
# keeps what costs it little, as a ridge of any weight does.
_SLOPE_STEP = 0.01

# It stays within g's weights by this many roundings, but by no more than this share of them.
_SLOPE_ROUNDING = 4.0
_MOST_MARGIN = 0.5

# Bounds take at most this multiple of what points at them, since p must make up the difference.
_MOST_HELD = 2.0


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
    return room * _least_change(Span(span.columns * room), correlations, None)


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
    if model.constraints is not None:  # a row that does not bind keeps its multiplier of zero
        assert p is not None
        p_metrics[-1] *= model.constraints.is_equality | (p[model.constraints.part] != 0)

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
        span = Span(span.columns[must_vanish])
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


def _sole_taker(model: Model) -> Taker | None:
    """Return the one term, or those of the components, if that can solve with its DᴴD."""
    is_sole = len(model.penalty_terms) == 1 or model.structure.blocks is not None
    if not (is_sole and knows_all_flats(model)):
        return None
    of_term = flats(model)
    needs_constraints = model.constraints is not None and of_term and not of_term.independent
    return None if needs_constraints else flat_term(model)


@per_model
def _flats_of(model: Model, taker: Taker | None) -> Flats | None:
    if taker is None or taker is flat_term(model):
        return flats(model)
    return Flats(model.A, taker) if taker.nullity else None


@per_model
def _seen_entries(model: Model, taker: Taker | None) -> Array | bool:
    """Return which are in no flat x that A annuls. On the others, y cannot balance a bound."""
    of_term = _flats_of(model, taker)
    term = taker or flat_term(model)
    if of_term is None or term is None or of_term.independent:
        return True
    flat = term.flat_with(np.random.default_rng(0).standard_normal(term.nullity))
    unseen = flat - of_term.fit(model.A.matvec(flat))
    return np.abs(unseen) <= nearness(flat)


def _by_gram(model: Model, taker: Taker, point: Point, error: Array, room: Array | None) -> Point:
    """Remove the error by one solve with the DᴴD of a term."""
    x, y, p = point
    assert y is not None
    assert p is not None
    of_term = _flats_of(model, taker)
    if of_term is not None:  # Dᴴp has no flat part, so y must remove that
        change = of_term.least_change(error, room)
        error -= model.A.rmatvec(change)
        y = np.subtract(y, change, out=change)
    own = taker.balanced(p[taker.part], error)
    if own.size == p.size:
        return Point(x, y, own)
    return Point(x, y, np.concatenate([p[: taker.first], own, p[taker.part.stop :]]))


def slope_near(model: Model, x: Array, v: Array | float, step: float) -> Array:
    """Return the slope of g at its prox of x + v / step, which is near v and near its slopes at x.

    A slight g is taken to be slighter still, so that rounding leaves the slope within its weights.
    """
    value = model.g.value(x)
    margin = _SLOPE_ROUNDING * rounding_share(model) * np.abs(x).sum() / value if value else 0.0
    share = 1 - min(margin, _MOST_MARGIN)
    slope = step / share * x
    slope += v / share
    model.g.prox_conjugate(slope, step / share)
    slope *= share
    return slope


def _held_share(taker: Taker, error: Array, is_held: Array) -> float:
    """Return the multiple of the error at bounds that they should take, to leave the least to y."""
    of_held = taker.null_coordinates(error * is_held)
    if not of_held.any():
        return 1.0
    best = taker.null_coordinates(error) @ of_held / (of_held @ of_held + TINY)
    return min(max(float(best), 0.0), _MOST_HELD)


def _spare_bounds(
    model: Model, taker: Taker | None, x: Array, error: Array, is_slope: bool
) -> None:
    """Take out of the error what points at a bound that x is at."""
    if model.g.bounded:
        is_held = model.g.at_bound(x, nearness(x), error) & _seen_entries(model, taker)
        share = _held_share(taker, error, is_held) if taker is not None and is_slope else 1.0
        error[is_held] *= 1 - share


def _off_free_entries(model: Model, point: Point, room: Array | None) -> Point:
    """With a short p, remove the error only where it must vanish: elsewhere it may grow."""
    x = point.x
    assert x is not None
    is_free = model.g.on_free(np.ones(x.size)) != 0
    must_vanish = np.zeros(x.size, bool)
    for _ in range(_ROUNDS):
        assert point.y is not None
        v = model.correlation(point.y, point.p)
        more = is_free & ~(must_vanish | model.g.at_bound(x, v=v))
        if not more.any():
            break
        must_vanish |= more
        rows = must_vanish / (model.A.properties.column_norms + model.A.properties.column_norm)
        point = _by_least_squares(model, point, v, room, rows)
    return point


def _has_short_p(model: Model) -> bool:
    """Whether y and p may be too few to set every entry of Aᴴy − Σ Dᴴp."""
    return not model.penalty_terms or model.structure.blocks is not None


def _matched(
    model: Model, taker: Taker | None, point: Point, room: Array | None, is_slope: bool
) -> Point:
    """Return y and p with no dual residual, and no slack where x is off its bounds."""
    x, y, p = point
    assert x is not None
    assert y is not None
    if taker is None and _has_short_p(model):
        return _off_free_entries(model, point, room)
    error = model.correlation(y, p)
    if taker is not None and not model.g.is_indicator:
        step = _SLOPE_STEP * math.sqrt(x.size) / (norm(x) or 1.0)
        error -= slope_near(model, x, error, step)
    else:
        error = model.g.on_free(error)
        _spare_bounds(model, taker, x, error, is_slope)
    if taker is None:
        return _by_least_squares(model, point, error, room)
    return _by_gram(model, taker, point, error, room)


def _matched_by_p(model: Model, point: Point) -> Point:
    """Hold y, and have p take the error, with what a ridge at zero cannot."""
    x, y, p = point
    assert x is not None
    assert y is not None
    if not model.penalty_terms and model.g.has_free:
        return _off_free_entries(model, point, np.zeros(y.size))
    error = model.g.pull(x, model.correlation(y, p))
    _spare_bounds(model, None, x, error, is_slope=True)
    return _by_least_squares(model, point, error, np.zeros(y.size))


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


def _one_pass(
    problem: Problem, taker: Taker | None, point: Point, is_slope: bool
) -> tuple[Point, bool]:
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
    is_accurate = taker is not None and taker.condition <= _WELL_CONDITIONED
    matched = _matched(model, taker, Point(x, y, p), room, is_slope)
    return matched, is_accurate and room is None


def _in_passes(problem: Problem, taker: Taker | None, point: Point, is_slope: bool) -> Point:
    """Have one term take up the error, or else all of them and y."""
    point, is_final = _one_pass(problem, taker, point, is_slope)
    if is_final:
        return point
    x, y, p = _one_pass(problem, taker, point, is_slope)[0]  # which clears the first's errors
    assert y is not None
    return Point(x, _in_domain(problem, y) if is_slope else y, p)


def _by_best_taker(problem: Problem, point: Point) -> Point | None:
    """Have each term in turn take up the error, or none; return the best that is feasible.

    Scaling could not stand in for that where g is slight, and a slight term cannot take much.
    """
    takers = [term for term in problem.model.terms if term.knows_null_space]
    points = [_in_passes(problem, taker, point, is_slope=False) for taker in takers]
    if not problem.g.has_free:
        points.append(point)
    duals = [(Dual(problem, each), each) for each in points]
    feasible = [(dual.bound.value, each) for dual, each in duals if dual.is_feasible]
    return max(feasible, key=lambda pair: pair[0])[1] if feasible else None


def with_slopes(model: Model, point: Point) -> Point:
    """Given an x of the least penalty, drop from p what no scaling could make a slope there."""
    x, y, p = point
    if x is None or p is None or all(term.is_norm for term in model.terms):
        return point
    slopes = [term.slope_at(x, p[term.part], model.fit_share) for term in model.terms]
    return Point(x, y, np.concatenate(slopes))


def restore(problem: Problem, point: Point, is_slope: bool = False) -> Point:
    """Return the point with a y, and a p, that have no dual residual.

    A y that `is_slope` of the loss should stay one, so p takes all that it can.
    """
    model = problem.model
    if point.p is not None and any(term.has_free for term in model.terms):
        parts = [term.weighted(point.p[term.part]) for term in model.terms]
        point = point._replace(p=np.concatenate(parts))
    if is_slope:
        point = with_slopes(model, point)
    taker = _sole_taker(model)
    if taker is None and point.p is not None:
        if is_slope:
            point = _matched_by_p(model, point)
        elif model.structure.grid_term is not None and (best := _by_best_taker(problem, point)):
            return best
    return _in_passes(problem, taker, point, is_slope) if problem.g.has_free else point
