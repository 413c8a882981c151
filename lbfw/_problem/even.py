"""A problem in other units, in which the rows and the columns of A are of about one length.

With x = C x′ and the rows multiplied by R, its matrix is R A C, and y = R y′. That takes a copy of
a stored A, so it is done only where the methods would suffer without.
"""

from typing import Any, NamedTuple

import numpy as np

from lbfw._deadline import product
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import EPSILON, extremes, norm
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties, power_of_two
from lbfw._linear.span import FEW_NUMBERS, Span
from lbfw._linear.stored import SparseMatrix
from lbfw._operators.convert import convert
from lbfw._problem.free import are_all_free, free_entries, free_span
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.rows import ORDINARY_SPREAD, powers_of_two, row_factors, row_norms
from lbfw._problem.substitution import Centring, Substitution
from lbfw._types import Array

# Columns are centred if the free ones hold this share of their squares, as for a mean of 3
# deviations beside an intercept.
_MOSTLY_FREE = 0.9

# An operator's are if the free ones are this many times as long as the others, or as short.
_ODD_LENGTH = 4.0

# In double precision, its centred columns count as at least this share of what they were, so that
# rounding stays far under what the test of an adjoint allows.
_LEAST_LEFT = 1e-4


def _spread(sizes: Array) -> float:
    least, largest = extremes(sizes)
    if not least > 0 and largest > 0:
        least = float(sizes[sizes > 0].min())
    return largest / least if largest > 0 else 1.0


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _matrix(model: Model) -> Any:
    """Return a copy of A as a real matrix, dense or sparse, if that takes little time."""
    A = model.A
    properties = A.properties
    if are_all_free(model) and (span := free_span(model)) is not None:
        return span.columns.T.copy()
    if properties.dense is not None:
        return np.multiply(properties.dense.to_numpy(), properties.gain, dtype=float)
    if isinstance(properties.matrix, SparseMatrix) and properties.is_plain:
        matrix = properties.matrix.to_scipy().astype(float) * properties.gain
        return matrix.toarray() if A.m * A.n <= max(FEW_NUMBERS, 2 * matrix.nnz) else matrix
    return A.columns(np.arange(A.n)).T if A.m * A.n <= FEW_NUMBERS else None


def _row_factors(problem: Problem) -> Array | None:
    loss = problem.loss
    model = problem.model
    if isinstance(loss.square_weights, np.ndarray) and are_all_free(model):
        return np.sqrt(loss.square_weights)  # which leaves plain least squares
    if not loss.is_constraint or loss.radius:
        return row_factors(problem)
    if model.A.properties.row_norm is not None:
        return None
    if _spread(np.abs(problem.b)) <= ORDINARY_SPREAD * model.A.m:  # as chance leaves it
        return None
    norms = row_norms(model)
    return powers_of_two(1 / norms) if _spread(norms) > ORDINARY_SPREAD else None


def _can_centre(model: Model) -> bool:
    if model.structure.restrictable is None or free_span(model) is None:
        return False
    ends = (np.broadcast_to(end, model.A.n)[free_entries(model)] for end in model.g.bounds)
    return all(np.isinf(end).all() for end in ends)


@per_model
def _needs_centring(model: Model) -> bool:
    """Whether the free columns would slow the first-order methods down on the others."""
    if not _can_centre(model) or are_all_free(model):
        return False
    span = free_span(model)
    assert span is not None
    norms = model.A.properties.column_norms.copy()
    norms[free_entries(model)] = 0
    if model.A.properties.matrix is None:
        lengths = np.append(np.linalg.norm(span.columns, axis=1), _typical(norms))
        if _spread(lengths) > _ODD_LENGTH:
            return True
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(span.basis))
    shares = (model.A.rmatvec(signs @ span.basis)[norms > 0] / norms[norms > 0]) ** 2
    return bool(shares.sum() > _MOSTLY_FREE * shares.size)


def _has_faces(problem: Problem) -> bool:
    """Whether it is large least squares without a penalty, which its span solves in any units."""
    is_large = problem.A.m * problem.A.n > FEW_NUMBERS
    return is_large and problem.loss.square_weights is not None and are_all_free(problem.model)


def _needs_other_columns(problem: Problem) -> bool:
    model = problem.model
    g = model.structure.restrictable
    if g is None:
        return False
    if g.own_units is not None or (g.has_free and _needs_centring(model)):
        return True
    if g.has_free and not are_all_free(model) and model.A.m * model.A.n <= FEW_NUMBERS:
        return _can_centre(model) or _spread(model.group_norms) > ORDINARY_SPREAD  # at little cost
    if model.structure.groupwise is None or (problem.structure.is_euclidean and g.is_norm):
        return False  # the first has no such units, and the methods for the second find their own
    if are_all_free(model) and free_span(model) is not None and not _has_faces(problem):
        return True
    return model.A.properties.matrix is not None and _spread(model.group_norms) > ORDINARY_SPREAD


class _Even(NamedTuple):
    model: Model
    substitution: Substitution
    rows: Array | None


def _group_units(model: Model, norms: Array, is_centred: bool) -> Array:
    """Return a unit for each group, given the norms of the columns after any centring."""
    g = model.structure.restrictable
    assert g is not None
    norms = np.sqrt(g.sums(norms**2) / g.sizes)
    charged = np.delete(norms, g.free) if is_centred else norms
    length = model.A.properties.column_norm
    units = np.ones(g.count) if g.own_units is None else g.own_units
    if (
        model.structure.groupwise is not None
        and _spread(np.append(charged, length)) > ORDINARY_SPREAD
    ):
        units = powers_of_two(length / np.where(norms > 0, norms, 1.0))
    if is_centred:
        units[g.free] = power_of_two(_typical(charged * np.delete(units, g.free)))
    return units


def _with_units(
    model: Model, norms: Array, centring: Centring | None
) -> tuple[Regulariser, Substitution]:
    g = model.structure.restrictable
    if g is None:
        return model.g, Substitution(np.ones(model.A.n))
    units = _group_units(model, norms, centring is not None)
    return g.in_column_units(units), Substitution(g.spread_out(units), centring)


def _of_matrix(model: Model, matrix: Any, rows: Array | None, may_centre: bool = True) -> _Even:
    """Build the model from a copy of A, which this overwrites."""
    if rows is not None:
        rows = rows * power_of_two(abs(matrix).max() / abs(rows[:, None] * matrix).max())
        matrix = rows[:, None] * matrix
    centring = None
    if may_centre and _can_centre(model) and isinstance(matrix, np.ndarray):
        entries = free_entries(model)
        span = (free_span(model) if rows is None else None) or Span(matrix.T[entries])
        centring = Centring.of(entries, span, product(span.basis, matrix))
        centring.apply_to(matrix, model.rounding)
    g, substitution = _with_units(model, np.sqrt((matrix * matrix).sum(axis=0)), centring)
    A = LinearMap(Properties(convert(matrix * substitution.units), 1, 1, quantise=True, gain=1.0))
    A.count_with(model.A)
    return _Even(Model(A, g, model.terms, model.single, model.rounding), substitution, rows)


def _centred_length(model: Model, span: Span) -> float:
    """Return about the norm of a column that is not free, outside the span of those that are."""
    x = np.random.default_rng(0).standard_normal(model.A.n)
    x[free_entries(model)] = 0
    image = model.A.matvec(x)
    least = _LEAST_LEFT if model.rounding <= EPSILON else 1.0
    return max(norm(span.outside(image)), least * norm(image)) / norm(x)


def _of_operator(model: Model) -> _Even:
    centring = None
    length = model.A.properties.column_norm
    if _needs_centring(model) and (span := free_span(model)) is not None:
        parts = np.array([model.A.rmatvec(row) for row in span.basis]).reshape(-1, model.A.n)
        centring = Centring.of(free_entries(model), span, parts)
        length = _centred_length(model, span)
    norms = np.full(model.A.n, length)
    g, substitution = _with_units(model, norms, centring)
    A = LinearMap(Properties(substitution.after(model.A), 1, 1, quantise=False, gain=1.0))
    return _Even(Model(A, g, (), model.single, model.rounding), substitution, None)


@per_model
def _with_other_columns(model: Model) -> _Even | None:
    """A path or a batch asks for this again."""
    if (matrix := _matrix(model)) is not None:
        return _of_matrix(model, matrix, None)
    g = model.structure.restrictable
    assert g is not None
    return _of_operator(model) if g.own_units is not None or _needs_centring(model) else None


class Evened:
    """`problem` is the original in the new units. What A annuls of x stays as in the start."""

    def __init__(self, original: Problem, even: _Even, start: Array | None) -> None:
        self._substitution = even.substitution
        self._unseen = even.substitution.unseen(start)
        self._rows = 1.0 if even.rows is None else even.rows
        loss = original.loss
        if even.rows is not None:
            loss = loss.restated(even.rows * original.b, even.rows)
        self.problem = original.on(even.model, loss)

    def lift(self, point: Point) -> Point:
        x, y, p = point
        x = None if x is None else self._substitution.lift(x) + self._unseen
        return Point(x, None if y is None else y * self._rows, p)

    def lower(self, point: Point) -> Point:
        x, y, p = point
        x = None if x is None else self._substitution.lower(x)
        return Point(x, None if y is None else y / self._rows, p)


def evened(problem: Problem, x: Array | None) -> Evened | None:
    """Return the problem in even units, unless it has them or they cost too much."""
    model = problem.model
    properties = model.A.properties
    if properties.is_remote or not properties.column_norm:
        return None
    rows = _row_factors(problem)
    even = None
    if rows is not None and (matrix := _matrix(model)) is not None:
        even = _of_matrix(model, matrix, rows, may_centre=not _has_faces(problem))
    elif _needs_other_columns(problem):
        even = _with_other_columns(model)
    return None if even is None else Evened(problem, even, x)
