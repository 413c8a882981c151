"""The x that cost nothing: those on groups of weight zero, and those that are flat, D x = 0."""

import functools
from collections.abc import Sequence

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.blocks import Blocks
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.taker import JoinedTakers, Taker
from lbfw._kernels.least_squares import least_squares
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.gram import FEW_COLUMNS, FORM_TOLERANCE, is_storable
from lbfw._linear.span import FEW_NUMBERS, Span, safe_norms
from lbfw._problem.flats import Flats
from lbfw._problem.model import Model, per_model
from lbfw._types import Array

#: Entries under this share of the largest may be on their way to the bound.
NEAR_BOUND = 1e-6

# Computing an x with D x = 0 leaves up to this share of its largest entry in each difference,
_FLAT_ROUNDING = 16 * EPSILON

# in all no more than this share of each entry would, since they may be in different units,
_OWN_ROUNDING = 200 * EPSILON

# and, since D may be ill-conditioned, up to this share of its range in the entries themselves.
_FLAT_DRIFT = 1e-9

# Free columns may have this many numbers for each nanosecond of a product, which a projection on
# them then makes about four times as slow.
_NUMBERS_PER_NANOSECOND = 6.0


def nearness(x: Array) -> float:
    """Return the distance within which an entry of this x is near a bound."""
    return NEAR_BOUND * float(max(x.max(), -x.min()))


def free_entries(model: Model) -> Array:
    """Return the entries of x that a penalty without terms does not charge for."""
    g = model.structure.restrictable or model.structure.blocks
    return np.empty(0, int) if g is None or model.terms else g.free_entries


def _free_in_every_part(model: Model) -> Array:
    """The same where any terms are functions of x itself, as beside an intercept."""
    leads = model.structure.leads
    if not model.terms or len(leads) <= len(model.terms):
        return free_entries(model)
    return functools.reduce(np.intersect1d, (each.free_entries for each in leads))


def _flattest(g: Regulariser, terms: Sequence[Term]) -> Term | None:
    if not (terms and g.is_indicator):
        return None
    term, *others = sorted(terms, key=lambda each: each.nullity)
    if not others:
        return term
    x = term.flat_with(np.random.default_rng(0).standard_normal(term.nullity))
    rounding = FORM_TOLERANCE * np.abs(x).max()
    return term if all(other.vanishes_at(x, rounding) for other in others) else None


def _of_components(model: Model, blocks: Blocks) -> JoinedTakers:
    takers = []
    is_free = blocks.on_free(np.ones(blocks.size))
    knows_all = True
    for g, entries in zip(blocks.members, blocks.slices, strict=True):
        terms = [term.alone for term in model.penalty_terms if term.entries == entries]
        if terms:
            is_free[entries] = 0
        if (term := _flattest(g, terms)) is not None:
            takers.append((entries, term))
        elif terms and g.has_free:
            knows_all = False
    sizes = model.A.n, model.p_size
    return JoinedTakers(sizes, takers, np.flatnonzero(is_free) if knows_all else None)


@per_model
def flat_term(model: Model) -> Taker | None:
    """Return a taker on whose known null space all of the penalty vanishes, if there is one."""
    if model.structure.blocks is not None and model.penalty_terms:
        return _of_components(model, model.structure.blocks)
    return _flattest(model.g, model.penalty_terms)


def are_all_free(model: Model) -> bool:
    """Whether there is no penalty, but perhaps bounds."""
    return free_entries(model).size == model.A.n


def nullity(model: Model) -> int:
    """Count the directions that the terms are known to leave free."""
    term = flat_term(model)
    return 0 if term is None else term.nullity


@per_model
def flats(model: Model) -> Flats | None:
    """Return those directions, unless there are none or too many."""
    term = flat_term(model)
    if term is None or not term.nullity:
        return None
    is_affordable = model.A.properties.isometry or is_storable(term.nullity, model.A.n)
    return Flats(model.A, term) if is_affordable else None


def knows_all_flats(model: Model) -> bool:
    """Whether `flats` has every x at which the penalty vanishes."""
    term = flat_term(model)
    return term is not None and term.knows_null_space


def _has_many_bounded(model: Model) -> bool:
    """Whether the free entries are too many to find their best within the bounds beforehand."""
    count = free_entries(model).size
    return model.g.bounded and count > FEW_COLUMNS and model.A.m * count > FEW_NUMBERS


def knows_all_free(model: Model) -> bool:
    """Whether `fit_free` searches all that costs nothing, and exactly."""
    if not model.g.has_free or any(term.charges_for_all for term in model.terms):
        return True
    if model.terms:
        return knows_all_flats(model)
    return free_span(model) is not None and not _has_many_bounded(model)


@per_model
def free_span(model: Model) -> Span | None:
    """Return the span of the free entries' columns, unless there are none or too many."""
    A = model.A
    entries = free_entries(model)
    affordable = max(FEW_NUMBERS, _NUMBERS_PER_NANOSECOND * A.properties.product_cost)
    most = max(FEW_COLUMNS, affordable / A.m)
    if A.properties.remote is not None:  # a span has two copies of its columns
        most = max(A.properties.remote.chunks.capacity // 2, A.n // A.properties.remote.shape[1])
    if not 0 < entries.size <= most:
        return None
    if entries.size < A.n or A.properties.dense is None:
        return Span(A.columns(entries))
    columns = np.asarray(A.properties.dense.to_numpy().T, float)  # as a rule, no copy
    return Span(columns if A.properties.gain == 1 else A.properties.gain * columns)


def free_column_norms(model: Model) -> Array:
    """Return ‖aⱼ‖ at least on the free entries. Their span spares probing an operator for all."""
    span = free_span(model)
    if span is None or model.A.properties.dense is not None:
        return model.A.properties.column_norms
    norms = np.zeros(model.A.n)
    norms[free_entries(model)] = np.linalg.norm(span.columns, axis=1)
    return norms


def fit_entries(model: Model, entries: Array, target: Array) -> Array:
    """Return the x, zero but for `entries`, that minimises ‖A x − target‖, by products alone."""
    A = model.A
    norms = A.properties.column_norms[entries]
    preconditioner = np.zeros(A.n)
    preconditioner[entries] = np.where(norms > 0, norms, np.inf) ** -2
    start = np.zeros(A.n)
    return least_squares(A.matvec, A.rmatvec, target, start, preconditioner=preconditioner)[0]


def _nonnegative_fit(columns: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    norms = safe_norms(columns)
    return nnls(columns.T / norms, target, maxiter=30 * len(columns))[0] / norms


def _within_bounds(model: Model, x: Array, b: Array) -> Array | None:
    """Return the nearest x within the bounds if that is free and of use, or else zero if it may."""
    inside = model.g.project(x)
    is_free = model.g.contains(x) or model.penalty(inside) == 0
    if is_free and np.linalg.norm(model.A.matvec(inside) - b) <= np.linalg.norm(b):
        return inside
    return 0 * x if model.g.contains(0 * x) else None


def fit_free(model: Model, b: Array) -> Array | None:
    """Return the x that fits b best among those that cost nothing; None if only x = 0 does.

    Within a box, or if many are bounded, it is only a fair fit.
    """
    if not model.g.has_free:
        return None
    g = model.g
    entries = _free_in_every_part(model)
    span = free_span(model)
    if (of_terms := flats(model)) is not None:
        x = of_terms.fit(b)
    elif not entries.size or (are_all_free(model) and _has_many_bounded(model)):
        return None
    elif span is None:
        return _within_bounds(model, fit_entries(model, entries, b), b)
    else:
        x = np.zeros(model.A.n)
        x[entries] = span.fit(b)
        if g.is_norm and not (g.contains(x) or _has_many_bounded(model)):
            x[entries] = _nonnegative_fit(span.columns, b)
    return x if g.contains(x) else _within_bounds(model, x, b)


def flattened(model: Model, x: Array, b: Array | None = None) -> Array:
    """Return the nearest x at which every term vanishes, with the same entries at a bound.

    Given a b that such an x fits exactly, it is the nearest that does.
    """
    movable = ~model.g.at_bound(x, nearness(x))
    if b is None and knows_all_flats(model) and (term := flat_term(model)):
        flat = term.flat_with(term.null_coordinates(x))
        if (movable | (flat == x)).all() and not model.g.value(x):
            return flat

    terms = [term.as_operators() for term in model.penalty_terms]
    size = sum(term.size for term in terms)

    def images(x: Array) -> Array:
        of_terms = [term.weighted(term.D.matvec(x)) for term in terms]
        return np.concatenate(of_terms if b is None else [*of_terms, model.A.matvec(x)])

    def forward(change: Array) -> Array:
        return images(movable * change)

    def adjoint(z: Array) -> Array:
        total = sum(term.D.rmatvec(term.weighted(z[term.part])) for term in terms)
        return movable * (total if b is None else total + model.A.rmatvec(z[size:]))

    target = 0.0 if b is None else np.append(np.zeros(size), b)

    lower, upper = model.g.bounds
    x = np.where(movable, x, np.where(x - lower <= upper - x, lower, upper))
    rounding = EPSILON * np.abs(x).max()
    for _ in range(2):  # the second pass clears the first one's rounding
        x = x - least_squares(forward, adjoint, images(x) - target, np.zeros(x.size))[0]
    return x if np.abs(x).max() > rounding else np.zeros(x.size)  # if no other x is flat


def is_free(model: Model, x: Array) -> bool:
    """Whether x has the least penalty, but for the double precision rounding of each entry.

    Small differences are not enough, since along a long signal they add up.
    """
    if model.g.value(x) > model.g.least_value:
        return False
    if not model.penalty_terms:
        return True
    rounding = _FLAT_ROUNDING * max(x.max(), -x.min())
    if not all(term.vanishes_at(x, rounding) for term in model.terms):
        return False
    value = sum(term.value(x) for term in model.terms)
    if not value:
        return True
    errors = _OWN_ROUNDING * x * np.random.default_rng(0).standard_normal(x.size)
    if value > sum(term.value(errors) for term in model.terms):
        return False
    return bool(np.abs(x - flattened(model, x)).max() <= rounding + _FLAT_DRIFT * np.ptp(x))
