"""Directions of x that cost nothing: groups of weight zero, and the null space of a penalty's D."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON
from lbfw._problem.model import Model
from lbfw._types import Array

# Up to this many free columns, or this many numbers in them, are always worth storing.
_FEW_COLUMNS, _FEW_NUMBERS = 16, 200_000

# Beyond that, a projection on them may take this many times as long as a product.
_MOST_SLOWDOWN = 3.0

# Nanoseconds that a projection takes for each stored number.
_PROJECTION_COST = 0.5

# Singular values of unit columns under this are rounding.
_DEPENDENT = 1e4 * EPSILON

# Least squares by products takes at most this many steps.
_MOST_STEPS = 500


class Span(NamedTuple):
    """The span of some columns C, stored as rows."""

    basis: Array  # orthonormal rows
    inverse: Array  # times basis @ t, it gives the z that minimises ‖Cᵀz − t‖

    @classmethod
    def of(cls, columns: Array) -> "Span":
        norms = np.linalg.norm(columns, axis=1)
        norms[norms == 0] = 1
        u, values, basis = np.linalg.svd(columns / norms[:, None], full_matrices=False)
        kept = values > _DEPENDENT
        return cls(basis[kept], u[:, kept] / values[kept] / norms[:, None])

    def fit(self, target: Array) -> Array:
        return self.inverse @ (self.basis @ target)

    def outside(self, vector: Array) -> Array:
        """Return what is orthogonal to the span. A second pass clears the first one's rounding."""
        for _ in range(2):
            vector = vector - (vector @ self.basis.T) @ self.basis
        return vector


class Free(NamedTuple):
    """The free directions, where they are few enough to store."""

    entries: Array  # of x, unless the directions are a null space
    columns: Array  # A times each direction, as rows
    span: Span


def least_squares(
    forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], target: Array, size: int
) -> Array:
    """Return the shortest z, of `size` entries, that minimises ‖forward(z) − target‖."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    products = (lambda z, f=f: f(np.ascontiguousarray(z)) for f in (forward, adjoint))
    system = LinearOperator((target.size, size), *products, dtype=float)
    return lsqr(system, target, atol=10 * EPSILON, btol=EPSILON, conlim=0, iter_lim=_MOST_STEPS)[0]


def fit_entries(model: Model, entries: Array, target: Array) -> Array:
    """Return the x, zero but for `entries`, that minimises ‖A x − target‖, by products alone."""
    norms, scales = model.survey.column_norms, np.zeros(model.survey.n)
    entries = entries[norms[entries] > 0]
    scales[entries] = 1 / norms[entries]
    products = lambda z: model.matvec(scales * z), lambda r: scales * model.rmatvec(r)
    return scales * least_squares(*products, target, scales.size)


def stored_free(model: Model) -> Free | None:
    """Return the model's free directions, unless there are none or too many."""
    if "free" not in model.cache:
        model.cache["free"] = _store(model)
    return model.cache["free"]


def _store(model: Model) -> Free | None:
    survey, entries = model.survey, model.free
    if model.analysis is not None and len(model.analysis.null_space):
        columns = np.array([model.matvec(row) for row in model.analysis.null_space])
        columns[np.linalg.norm(columns, axis=1) < _DEPENDENT * survey.column_norm] = 0
        return Free(entries, columns, Span.of(columns))
    if not entries.size:
        return None
    entries = model.groups.entries(entries)
    numbers = max(_FEW_NUMBERS, _MOST_SLOWDOWN * survey.product_cost / _PROJECTION_COST)
    if entries.size > _FEW_COLUMNS and entries.size * survey.m > numbers:
        return None
    columns = model.columns(entries)
    return Free(entries, columns, Span.of(columns))


def _nonnegative_fit(columns: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    norms = np.linalg.norm(columns, axis=1)
    norms[norms == 0] = 1
    return nnls(columns.T / norms, target, maxiter=30 * len(columns))[0] / norms


def fit_free(model: Model, b: Array) -> Array | None:
    """Return the x that fits b best among those that cost nothing; None if only x = 0 does."""
    free, floor = stored_free(model), model.groups.norm.floor
    if free is None:
        if not model.free.size:
            return None
        x = np.maximum(fit_entries(model, model.groups.entries(model.free), b), floor)
        return x if np.linalg.norm(model.matvec(x) - b) <= np.linalg.norm(b) else 0 * x
    z = free.span.fit(b)
    z += free.span.fit(b - z @ free.columns)
    if model.analysis is not None:
        x = z @ model.analysis.null_space
        return x if x.min() >= 0 or not model.analysis.nonneg else 0 * x
    x = np.zeros(model.survey.n)
    x[free.entries] = z if z.min() >= floor else _nonnegative_fit(free.columns, b)
    return x
