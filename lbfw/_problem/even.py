"""A problem in other units, in which the rows and the columns of A are of about one length.

With x = C x′ and the rows multiplied by R, its matrix is R A C, and y = R y′. C is diagonal, unless
every x is free and allowed: then it makes the columns orthonormal.
"""

from typing import Any

import numpy as np

from lbfw._kernels.vectors import extremes
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties, power_of_two
from lbfw._linear.span import Span
from lbfw._linear.stored import SparseMatrix
from lbfw._operators.convert import convert
from lbfw._problem.free import are_all_free, free_span
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.rows import ORDINARY_SPREAD, powers_of_two, row_factors, row_norms
from lbfw._types import Array

#: Any A with up to this many entries may be written out.
FEW_ENTRIES = 200_000


def _spread(sizes: Array) -> float:
    least, largest = extremes(sizes)
    if not least > 0 and largest > 0:
        least = float(sizes[sizes > 0].min())
    return largest / least if largest > 0 else 1.0


def _matrix(model: Model) -> Any:
    """Return A as a real matrix, dense or sparse, if that takes little time."""
    A = model.A
    properties = A.properties
    if are_all_free(model) and (span := free_span(model)) is not None:
        return span.columns.T
    if properties.dense is not None:
        return np.multiply(properties.dense.to_numpy(), properties.gain, dtype=float)
    if isinstance(properties.matrix, SparseMatrix) and properties.is_plain:
        return properties.matrix.to_scipy().astype(float) * properties.gain
    return A.columns(np.arange(A.n)).T if A.m * A.n <= FEW_ENTRIES else None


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


def _needs_even_columns(problem: Problem) -> bool:
    """The methods for least squares and a norm scale the columns by themselves."""
    model = problem.model
    if model.structure.groupwise is None or (problem.structure.is_euclidean and model.g.is_norm):
        return False
    if are_all_free(model) and free_span(model) is not None:
        return True
    return model.A.properties.matrix is not None and _spread(model.group_norms) > ORDINARY_SPREAD


class Evened:
    """`problem` is the original in the new units."""

    def __init__(self, original: Problem, matrix: Any, rows: Array | None, x: Array | None) -> None:
        model = original.model
        if rows is not None:
            rows = rows * power_of_two(abs(matrix).max() / abs(rows[:, None] * matrix).max())
            matrix = rows[:, None] * matrix
        self._rows = np.ones(model.A.m) if rows is None else rows
        self._columns = np.ones(model.A.n)
        self._span: Span | None = None
        self._origin = np.zeros(model.A.n) if x is None else x.copy()
        g = model.g
        if are_all_free(model) and not g.bounded and isinstance(matrix, np.ndarray):
            own = free_span(model) if rows is None else None
            self._span = own or Span.of(matrix.T)
            matrix = np.zeros(matrix.shape)
            matrix[:, : len(self._span.basis)] = self._span.basis.T
        elif (groupwise := model.structure.groupwise) is not None:
            norms = np.sqrt(groupwise.sums((matrix * matrix).sum(axis=0)) / groupwise.sizes)
            units = powers_of_two(model.A.properties.column_norm / np.where(norms > 0, norms, 1.0))
            self._columns = groupwise.spread_out(units)
            g = groupwise.in_column_units(units)
            matrix = matrix * self._columns
        A = LinearMap(Properties(convert(matrix), 1, 1, quantise=False, gain=1.0))
        A.count_with(model.A)
        even = Model(A, g, model.terms, model.single, model.rounding)
        self.problem = original.on(even, original.loss.restated(self._rows * original.b, rows))

    def _lower_x(self, x: Array) -> Array:
        if self._span is None:
            return x / self._columns
        z = np.zeros(x.size)
        z[: len(self._span.basis)] = self._span.basis @ (x @ self._span.columns)
        return z

    def _lift_x(self, x: Array) -> Array:
        """Return the original's x. What A annuls of it is as in the start."""
        if self._span is None:
            return x * self._columns
        inverse = self._span.inverse
        if self._span.independent:
            return inverse @ x
        return self._origin + inverse @ (x - self._lower_x(self._origin))[: inverse.shape[1]]

    def lift(self, point: Point) -> Point:
        x, y, p = point
        return Point(
            None if x is None else self._lift_x(x), None if y is None else y * self._rows, p
        )

    def lower(self, point: Point) -> Point:
        x, y, p = point
        return Point(
            None if x is None else self._lower_x(x), None if y is None else y / self._rows, p
        )


def evened(problem: Problem, x: Array | None) -> Evened | None:
    """Return the problem in even units, unless it has them or they cost too much."""
    properties = problem.A.properties
    if properties.is_remote or not properties.column_norm:
        return None
    rows = _row_factors(problem)
    if rows is None and not _needs_even_columns(problem):
        return None
    matrix = _matrix(problem.model)
    return None if matrix is None else Evened(problem, matrix, rows, x)
