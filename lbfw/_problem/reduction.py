"""Take the columns of weight zero out of a problem, so that neither their scale nor the size of
what they explain can matter.

With P the projection off their span, the rest of x solves the problem of P A and P b, and they
then fit what it leaves. If there are too many to store, b is only shifted by their best fit.
"""

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry, inner
from lbfw._kernels.vectors import EPSILON, add, assign, dot
from lbfw._operators.base import Operator
from lbfw._operators.stored import Dense
from lbfw._problem.free import Span, stored_free
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.survey import Survey
from lbfw._types import Address, Array

# A column with less than this share of its norm outside the span lies in it.
_INSIDE = 1e3 * EPSILON


@inner
def _project(basis: Array, y: Array) -> None:
    for k in range(len(basis)):
        add(y, -dot(basis[k], y), basis[k])


@entry
def _forward(
    x: Array, out: Array, work: Array, basis: Array, gone: Array, a: Address, a_h: Address
) -> None:
    """out = P A x, without the columns that are gone."""
    assign(work[: x.size], 1.0, x)
    for j in gone:
        work[j] = 0.0
    call(a, work, out)
    _project(basis, out)


@entry
def _adjoint(
    y: Array, out: Array, work: Array, basis: Array, gone: Array, a: Address, a_h: Address
) -> None:
    assign(work[: y.size], 1.0, y)
    _project(basis, work[: y.size])
    call(a_h, work, out)
    for j in gone:
        out[j] = 0.0


def _projected(model: Model, span: Span, gone: Array) -> Operator:
    """Return P A, on interleaved vectors."""
    survey, matrix = model.survey, model.survey.matrix
    if isinstance(matrix, Dense) and (survey.m, survey.n) == matrix.shape:
        stored = matrix._stored if matrix._by_columns else matrix._stored.T
        columns = np.multiply(stored, survey.gain, dtype=float, order="K")
        columns -= (columns @ span.basis.T) @ span.basis
        left = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        columns[left <= _INSIDE * survey.column_norms] = columns[gone] = 0
        return Dense(columns).H if columns.flags.c_contiguous else Dense(columns.T)
    args = span.basis, gone, model.fast[0].address, model.fast[1].address
    m, n = survey.m, survey.n
    operator = Operator(
        _forward, _adjoint, input_shape=n, output_shape=m, args=args, work_size=m + n
    )
    operator._nanoseconds = survey.product_cost + span.basis.size / 2 + survey.n / 4
    operator._single = survey.operator._single or model.fast is not model.exact
    operator._stores = survey.operator._stores
    # If the span holds every column, what is left is rounding, which no survey could make sense of.
    probe = np.random.default_rng(0).random(n) - 0.5
    probe[gone] = 0
    image = model.matvec(probe)
    inside = np.linalg.norm(
        span.outside(image)
    ) <= _INSIDE / EPSILON * model.rounding * np.linalg.norm(image)
    return Dense(np.zeros((m, 1))) @ Dense(np.zeros((1, n))) if inside else operator


def _reduced_model(model: Model, span: Span, gone: Array) -> Model:
    operator, groups = _projected(model, span, gone), model.groups
    survey, kept = Survey.of(operator, 1, 1, sketched=True), np.ones(groups.size)
    survey.onto_range, kept[gone] = span.outside, 0
    weights = np.where(groups.sums(kept) > 0, groups.weights, groups.weights.max() or 1.0)
    reduced = Model(survey, groups.reweighted(weights))
    reduced.single, reduced.rounding, reduced.rounded = model.single, model.rounding, model.rounded
    if isinstance(operator, Dense):  # the other kind calls the model's own products
        reduced.count_with(model)
    return reduced


class Reduction:
    """`problem` is the original without the entries `gone`.

    With x ≥ 0 those can only be free entries that stay positive, which `lift` cannot promise.
    """

    def __init__(self, original: Problem, gone: Array) -> None:
        model, fit, free = original.model, original.task.fit, stored_free(original.model)
        self._original, self.gone, self._gain, self._span = original, gone, 1.0, None
        self._base = np.zeros(original.survey.n)
        if free is None:
            self._base, self._rest = original.free_fit, original.rest
            self.problem = original.changed(b=original.rest)
            return
        key = gone.tobytes()
        if model.cache.get("reduced", (None,))[0] != key:
            whole = gone.size == free.entries.size
            span = free.span if whole else Span.of(free.columns[np.isin(free.entries, gone)])
            model.cache["reduced"] = key, span, _reduced_model(model, span, gone)
        _, self._span, reduced = model.cache["reduced"]
        self._base[gone], self._gain = original.free_fit[gone], reduced.survey.gain
        self._rest = original.task.b - model.matvec(self._base)
        b = self._span.outside(self._rest)
        self.problem = Problem(
            reduced, b, float(np.linalg.norm(b)), fit._replace(lam=fit.lam * self._gain)
        )
        self.problem.fuzz = original.fuzz

    def lift_x(self, x: Array) -> Array:
        """Return the original's x for one of `problem`."""
        x = x * self._gain
        if self._span is not None:
            x[self.gone] = 0
            x[self.gone] = self._span.fit(self._rest - self._original.model.matvec(x))
        return x + self._base

    def lift(self, point: Point) -> Point:
        x, y, _ = point
        if y is not None and self._span is not None:
            y = self._span.outside(y) * self._gain
        return Point(self.lift_x(np.zeros(self._base.size) if x is None else x), y)

    def lower(self, point: Point) -> Point:
        """The reverse of `lift`."""
        x, y, _ = point
        if x is not None:
            x = (x - self._base) / self._gain
            x[self.gone[: self.gone.size * (self._span is not None)]] = 0
        return Point(x, None if y is None else y / self._gain)
