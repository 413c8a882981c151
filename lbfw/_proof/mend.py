"""Make a dual point meet the equations that no scaling can: those of the directions that are free.

Aᴴy must vanish on groups of weight zero, and under J(D x) it must equal Dᴴp. With x ≥ 0 it may
also be less, which costs nothing where x is zero.
"""

import numpy as np

from lbfw._problem.free import Span, fit_entries, least_squares, stored_free
from lbfw._problem.model import Model
from lbfw._problem.problem import Point
from lbfw._types import Array

# With x ≥ 0, projecting y can put more columns on the wrong side; this many rounds catch them.
_ROUNDS = 4


def _clear_free(model: Model, x: Array, y: Array) -> Array:
    """Take out of y its part along the columns of weight zero."""
    free, entries = stored_free(model), model.groups.entries(model.free)
    bound = np.full(entries.size, not model.nonneg) | (x[entries] > 0)
    for _ in range(_ROUNDS if model.nonneg else 1):
        if model.nonneg:  # only the columns in use or on the wrong side must vanish
            bound |= (model.rmatvec(y)[entries] if free is None else free.columns @ y) > 0
        if free is None:
            y = y - model.matvec(fit_entries(model, entries[bound], y))
        elif bound.any():
            y = (free.span if bound.all() else Span.of(free.columns[bound])).outside(y)
    return y


def _by_least_squares(model: Model, y: Array, p: Array, error: Array) -> tuple[Array, Array]:
    """Remove the error by the least change of y, and of p where its weights are not zero."""
    analysis, groups = model.analysis, model.groups
    assert analysis is not None
    movable = groups.counted / analysis.square_norm**0.5
    scale = 1 / model.survey.spectrum.typical

    def forward(both: Array) -> Array:
        return scale * model.rmatvec(both[: y.size]) - analysis.rmatvec(movable * both[y.size :])

    def adjoint(x: Array) -> Array:
        return np.append(scale * model.matvec(x), -movable * analysis.matvec(x))

    change = least_squares(forward, adjoint, error, y.size + p.size)
    return y - scale * change[: y.size], p - movable * change[y.size :]


def _match(model: Model, x: Array, y: Array, p: Array) -> tuple[Array, Array]:
    """Return y and p with Aᴴy = Dᴴp."""
    analysis, free, groups = model.analysis, stored_free(model), model.groups
    assert analysis is not None
    has_free_groups = not groups.weights.all()
    p = p * groups.counted if has_free_groups else p
    error = model.rmatvec(y) - analysis.rmatvec(p)
    if analysis.nonneg and (free is None or len(free.span.basis) == len(free.columns)):
        error = np.where(x > 1e-6 * x.max(), error, np.maximum(error, 0))
    if has_free_groups or not analysis.known:
        return _by_least_squares(model, y, p, error)
    if free is not None:  # Dᴴp has no part in D's null space, so y must remove that
        change = (analysis.null_space @ error) @ free.span.inverse @ free.span.basis
        y, error = y - change, error - model.rmatvec(change)
    return y, p + analysis.matvec(analysis.filtered(error, analysis.inverses))


def mend(model: Model, point: Point) -> Point:
    """Return the point with a y, and a p, that meet those equations."""
    x, y, p = point
    if model.analysis is None:
        return Point(x, _clear_free(model, x, y))
    p = np.zeros(model.analysis.m) if p is None else p
    for _ in range(1 if model.analysis.well_conditioned and model.groups.weights.all() else 2):
        y, p = _match(model, x, y, p)  # a second pass clears the first one's rounding
    return Point(x, y, p)
