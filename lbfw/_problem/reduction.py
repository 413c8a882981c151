"""Take the columns of weight zero out of a least squares problem, so that neither their scale nor
the size of what they explain can matter.

With P the projection off their span, the rest of x solves the problem of P A and P b, and they
then fit what it leaves. If there are too many to store, b is only shifted by their best fit.
"""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._linear.span import Span
from lbfw._operators.base import Operator
from lbfw._operators.stored import Dense
from lbfw._problem.free import fit_free, free_entries, free_span
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._types import Address, Array

#: A column with no more than this many roundings of its norm outside a span lies in it.
ROUNDINGS_IN_SPAN = 1e3


@entry
def _project(y: Array, out: Array, work: Array, basis: Array) -> None:
    """out = P y"""
    for i in range(out.size):
        out[i] = y[i]
    for k in range(len(basis)):
        along = 0.0
        for i in range(out.size):
            along += basis[k, i] * out[i]
        for i in range(out.size):
            out[i] -= along * basis[k, i]


@entry
def _forward_without(x: Array, out: Array, work: Array, product: Address, removed: Array) -> None:
    """out = A x, with zeros for the entries removed. An iterate has them already."""
    has_zeros = True
    for j in removed:
        has_zeros &= x[j] == 0
    if has_zeros:
        call(product, x, out)
        return
    for k in range(x.size):
        work[k] = x[k]
    for j in removed:
        work[j] = 0.0
    call(product, work, out)


@entry
def _adjoint_without(y: Array, out: Array, work: Array, product: Address, removed: Array) -> None:
    call(product, y, out)
    for j in removed:
        out[j] = 0.0


def _projected_array(model: Model, array: Array, span: Span, removed: Array) -> Operator:
    properties = model.A.properties
    columns = np.multiply(array.T, properties.gain, dtype=float, order="K")
    columns -= (columns @ span.basis.T) @ span.basis
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    columns[norms <= ROUNDINGS_IN_SPAN * model.rounding * properties.column_norms] = 0
    columns[removed] = 0
    return Dense(columns).H if columns.flags.c_contiguous else Dense(columns.T)


def _projected_operator(model: Model, span: Span, removed: Array) -> Operator:
    A = model.A
    probe = np.random.default_rng(0).random(A.n) - 0.5
    probe[removed] = 0
    image = A.matvec(probe)
    rounding = ROUNDINGS_IN_SPAN * model.rounding * np.linalg.norm(image)
    if np.linalg.norm(span.outside(image)) <= rounding:  # the span holds every column
        return Dense(np.zeros((A.m, 1))) @ Dense(np.zeros((1, A.n)))
    forward, adjoint = A.fast
    remaining = Operator(
        _forward_without,
        _adjoint_without,
        input_shape=A.n,
        output_shape=A.m,
        args=(forward.address, removed),
        adjoint_args=(adjoint.address, removed),
        work_size=A.n,
    )
    projection = Operator(_project, _project, input_shape=A.m, args=(span.basis,))
    operator = projection @ remaining
    operator._nanoseconds = A.properties.product_cost + span.basis.size / 2
    operator._single = A.properties.is_single or forward is not A.forward
    operator._stores = A.properties.has_cheap_columns
    return operator


class _Reduced(NamedTuple):
    span: Span
    model: Model


@per_model
def _recent(model: Model) -> dict[bytes, _Reduced]:
    """Return a store for the last reduction, which a path or a batch asks for again."""
    return {}


def _reduce(model: Model, span: Span, removed: Array) -> _Reduced:
    g = model.structure.separable
    assert g is not None
    if removed.size < free_entries(model).size:
        span = Span.of(span.columns[np.isin(free_entries(model), removed)])
    matrix = model.A.properties.dense
    if matrix is None:
        operator = _projected_operator(model, span, removed)
    else:
        operator = _projected_array(model, matrix.to_numpy(), span, removed)
    properties = Properties.of(operator, 1, 1, quantise=True)
    properties.onto_range = span.outside
    A = LinearMap(properties)
    if matrix is not None:  # the other kind calls the model's own products
        A.count_with(model.A)
    remains = np.ones(g.size)
    remains[removed] = 0
    weights = np.where(g.sums(remains) > 0, g.weights, max(g.weights.max(), 1.0))
    reduced = Model(A, g.reweighted(weights), single=model.single, rounding=model.rounding)
    return _Reduced(span, reduced)


class Reduction:
    """`problem` is the original without the free entries `removed`.

    With x ≥ 0 those can only be entries that stay positive, which `lift` cannot promise.
    """

    def __init__(self, original: Problem, removed: Array) -> None:
        model = original.model
        loss = original.euclidean
        assert original.free_fit is not None
        self._original = original
        self._removed = removed
        self._span = free_span(model)
        if self._span is None:
            self._base = original.free_fit
            self._gain = 1.0
            self.problem = Problem(model, loss.with_data(original.rest, loss.radius, loss.lam))
            return
        recent = _recent(model)
        if removed.tobytes() not in recent:
            recent.clear()
            recent[removed.tobytes()] = _reduce(model, self._span, removed)
        self._span, reduced = recent[removed.tobytes()]
        self._base = np.zeros(model.A.n)
        self._base[removed] = original.free_fit[removed]
        self._gain = reduced.A.properties.gain
        self._rest = original.residual(self._base)
        b = self._span.outside(self._rest)
        loss = loss.with_data(b, loss.radius, loss.lam * self._gain)
        self.problem = Problem(reduced, loss, fit_free(reduced, b))

    def lift_x(self, x: Array) -> Array:
        """Return the original's x for one of `problem`."""
        x = x * self._gain
        if self._span is not None:
            x[self._removed] = 0
            x[self._removed] = self._span.fit(self._rest - self._original.A.matvec(x))
        return x + self._base

    def lift(self, point: Point) -> Point:
        y = point.y
        if y is not None and self._span is not None:
            y = self._span.outside(y) * self._gain
        return Point(self.lift_x(self.problem.start_x(point)), y)

    def lower(self, point: Point) -> Point:
        """The reverse of `lift`."""
        x, y, _ = point
        if x is not None:
            x = (x - self._base) / self._gain
            if self._span is not None:
                x[self._removed] = 0
        return Point(x, None if y is None else y / self._gain)
