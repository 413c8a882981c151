"""The statement of a call with `intercept` or `standardize`.

Standardising is the change of unknowns x′ = σ x, on columns that are divided by σ. Under squares,
centring the columns and b takes the intercept out exactly. Otherwise it is one more row of x, which
the penalty leaves free; or, if the penalty has no such form or A is no real matrix, a component.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.penalties.part import Part
from lbfw._functions.penalties.penalty import Penalty
from lbfw._linear.design import DenseDesign, Designed, design_of
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.pair import is_pair
from lbfw._remote.operator import stays_remote
from lbfw._results.result import Result
from lbfw._setup.centring import centred, without_means
from lbfw._setup.components import joined_layout, layout_of
from lbfw._setup.constraints import LinearConstraints
from lbfw._setup.doubts import warn_of_readings
from lbfw._setup.entries import Box
from lbfw._setup.layout import Layout, Member, as_penalty, is_mapping
from lbfw._setup.samples import as_data, samples
from lbfw._setup.scaled import ScaledProblem, checked_start
from lbfw._setup.setup import Setup, used_samples
from lbfw._setup.statement import Statement
from lbfw._types import Array


class _Call:
    """The checked arguments, with a `design` if A is a real matrix."""

    def __init__(
        self,
        A: Any,
        b: Array,
        penalty: Any,
        nan_policy: Any,
        intercept: bool,
        standardize: bool,
        options: dict[str, Any],
    ) -> None:
        if stays_remote(A):
            raise TypeError("a Dask array takes no intercept or standardize; centre it in Dask")
        is_foreign = not isinstance(A, Operator) and (hasattr(A, "matvec") or is_pair(A))
        design = None if A is None or is_mapping(A) or is_foreign else design_of(A)
        if design is None and standardize:
            raise TypeError("standardize needs A as a real array or sparse matrix")
        if design is not None and not isinstance(A, Operator):
            A = Designed(design)
        self.layout = layout = layout_of(A, b.shape, penalty, **options)
        warn_of_readings(layout, **options)
        self.has_intercept = intercept
        self.options = options
        self.channels = math.prod(layout.y_shape[1:])
        b, self.keep = samples(b, nan_policy, layout, options["sample_weight"])
        self.b = b.astype(np.result_type(b.dtype, float)).reshape(layout.y_shape)

        weights, is_used = used_samples(layout, self.keep, options["sample_weight"])
        if is_used is not None:
            weights = 1.0 * is_used if weights is None else weights
        by_channel = None if weights is None else weights.reshape(-1, self.channels)
        self.row_weights = None if by_channel is None else by_channel.mean(axis=1)
        has_even_rows = by_channel is None or not np.ptp(by_channel, axis=1).any()
        self.may_centre_b = intercept and options["loss"] is None and has_even_rows
        self.design = design
        self.units = np.ones(1)
        if design is not None:
            self.design, self.units = centred(design, self.row_weights, intercept, standardize)

    @property
    def may_stay_implicit(self) -> bool:
        """Whether the route of a regression may take it, which needs no copy of A."""
        is_simple = self.design is not None and self.b.ndim == 1 and self.b.dtype.kind != "c"
        return is_simple and (self.may_centre_b or not self.has_intercept or self.has_free_row)

    @property
    def has_free_row(self) -> bool:
        """Whether the penalty has a form with one."""
        shape = self.layout.x_shape
        return all(part.with_free_row(shape) for _, part in self.layout.penalty._summands)


def _require_best_intercept(scaled: ScaledProblem) -> None:
    """There is none if the loss of every sample falls the same way."""
    loss = scaled.setup.loss
    functions = None if loss is None else loss._functions_on(scaled.samples)
    if functions is not None and not functions.slopes[0].min() < 0 < functions.slopes[1].max():
        raise ValueError(
            f"b has only one class, or no count above zero: every sample of {loss!r} pulls the "
            "intercept the same way, so it has no best value"
        )


class _Standardised(Statement):
    """An implicit one has a `Design` for A. Its x has `_added` entries beyond the caller's:

    x = `_units` x′,    intercept = `_b_means` + any added entries − `_means` @ x.
    """

    def __init__(self, call: _Call, is_implicit: bool) -> None:
        self._call = call
        self._is_implicit = is_implicit
        self.layout = call.layout
        self._units = call.units[:, None]
        self._means = self._b_means = np.zeros(1)
        self._size = call.layout.operator.shape[1]
        b = call.b
        is_centred = is_implicit or isinstance(call.design, DenseDesign)
        if centres_b := call.may_centre_b and is_centred:
            b, self._b_means = without_means(b, call.row_weights)
        self._added = call.channels if call.has_intercept and not centres_b else 0
        nonneg = _checks.flag(call.options["nonneg"], "nonneg")
        self._box = Box.of(call.options["bounds"], nonneg, call.layout)
        layout, of_x = self._with_intercept() if self._added else self._without_intercept()
        options = call.options | of_x
        options.update(nonneg=False, constraints=self._constraints())
        self.scaled = ScaledProblem(Setup(layout, b.dtype, call.keep, **options), b)
        if self._added:
            _require_best_intercept(self.scaled)

    def _operator(self, ones: float) -> Operator:
        """Return the design for all channels, with this in any last column."""
        assert self._call.design is not None
        design = self._call.design.but(ones=ones)
        matrix: Any = Designed(design)
        self._means = design.means
        if not self._is_implicit:
            matrix, self._means = design.written_out()
        operator = convert(matrix)
        if self._call.b.ndim > 1:
            return algebra.columnwise(operator, self._call.channels)
        if not ones:
            operator._input_shape = self.layout.operator.input_shape
        operator._output_shape = self.layout.operator.output_shape
        return operator

    @property
    def _entry_units(self) -> Array:
        channels = self._call.channels
        return np.broadcast_to(self._units, (self._size // channels, channels)).ravel()

    def _scaled_box(self) -> Box:
        if self._box.is_cone:
            return self._box
        return Box(*(end / self._entry_units for end in self._box))

    def _constraints(self) -> LinearConstraints | None:
        linear = LinearConstraints.of(self._call.options["constraints"], self.layout)
        if linear is None:
            return None
        matrix = (linear.A * self._entry_units).tocsr()
        matrix.resize(matrix.shape[0], self._size + self._added)
        return linear._replace(A=matrix)

    def _without_intercept(self) -> tuple[Layout, dict[str, Any]]:
        """Return the layout, and the options that change with it."""
        layout = self.layout
        if self._call.design is not None:
            layout = layout._replace(operator=self._operator(ones=0.0), ours=True)
        return layout, {"bounds": self._scaled_box()}

    def _with_intercept(self) -> tuple[Layout, dict[str, Any]]:
        call = self._call
        if call.design is None or not call.has_free_row:
            return self._with_component(), {"bounds": None, "weights": None}
        layout = self.layout._replace(
            operator=self._operator(ones=1.0),
            penalty=Penalty._of(Part(self.layout.penalty._name, None)),
            x_shape=(self.layout.x_shape[0] + 1, *self.layout.x_shape[1:]),
            ours=True,
            before_intercept=self.layout,
        )
        if not self._box.bounded:
            return layout, {"bounds": None}
        ends = zip(self._scaled_box(), Box(), strict=True)
        padded = (np.append(np.full(self._size, own), [free] * self._added) for own, free in ends)
        return layout, {"bounds": Box(*padded)}

    def _with_component(self) -> Layout:
        layout, of_x = self._without_intercept()
        members = layout.members or (Member(layout, self._call.options["weights"], of_x["bounds"]),)
        ones = convert(np.ones((layout.y_shape[0], 1)))
        ones = ones if self._call.b.ndim == 1 else algebra.columnwise(ones, self._added)
        of_ones = Layout(ones, as_penalty(None), (self._added,), layout.y_shape, ours=True)
        whole = joined_layout([*members, Member(of_ones, 0.0, Box(), "intercept")])
        return whole._replace(penalty=Penalty._of(Part(layout.penalty._name, None)))

    @property
    def own_p(self) -> Array:
        """Those for a free row are zero, and are left out."""
        setup = self.scaled.setup
        is_own = np.ones(setup.model.p_size // setup.widths.p, bool)
        for term in setup.model.penalty_terms if setup.layout.before_intercept else ():
            is_own[: term.part.stop // setup.widths.p][-self._added :] = False
        return is_own

    def written_out(self) -> Statement:
        return self._explicit if self._is_implicit else self

    @functools.cached_property
    def _explicit(self) -> Statement:
        return _Standardised(self._call, is_implicit=False)

    def start(self, warm_start: Any) -> Any:
        """An x without an intercept gets the one that keeps the mean of b."""
        if warm_start is None:
            return None
        x = checked_start(warm_start, self.layout).reshape(-1, self._call.channels)
        last = np.zeros(self._added)
        if self._added and isinstance(warm_start, Result):
            last = last + warm_start.intercept + self.shift(x)
        elif self._added and self._call.may_centre_b:
            last = last + without_means(self._call.b, self._call.row_weights)[1]
        x = np.append(x / self._units, last).reshape(self.scaled.setup.layout.x_shape)
        if not isinstance(warm_start, Result):
            return x
        p = warm_start.p
        if p is not None and p.size == np.count_nonzero(is_own := self.own_p):
            p = np.zeros(is_own.size, p.dtype)
            p[is_own] = warm_start.p
        return dataclasses.replace(warm_start, x=x, p=p)

    def shown_to(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def shown(iterate: Any) -> Any:
            x, intercepts = self.split(iterate.x[None])
            fields = vars(iterate) | {"x": x[0], "intercept": intercepts[0]}
            return callback(SimpleNamespace(**fields))

        return shown

    def shift(self, x: Array) -> Any:
        return np.broadcast_to(self._means, len(x)) @ x

    def split(self, x: Array) -> tuple[Array, Array]:
        own = x[:, : self._size] * self._entry_units
        if not self._box.is_cone:  # which the change of units may have left by a rounding
            np.clip(own.real, *self._box, out=own.real)
        by_channel = own.reshape(len(x), -1, self._call.channels)
        intercepts = self._b_means + (x[:, self._size :] if self._added else 0.0)
        intercepts = intercepts - np.broadcast_to(self._means, by_channel.shape[1]) @ by_channel
        return own, intercepts.reshape(len(x), *self.layout.y_shape[1:])

    def centre(self, y: Array) -> None:
        """Neither the centred columns nor the centred b see this change."""
        weights = self._call.row_weights
        if self._added or not self._call.has_intercept:
            return
        if weights is None:
            y -= y.mean(axis=0)
        else:
            y -= np.multiply.outer(weights / weights.sum(), y.sum(axis=0))

    def restored(self, result: Result) -> Result:
        layout = self.layout
        self.centre(result.y)
        x, intercepts = self.split(result.x.reshape(1, -1))
        weights = result.weights
        if layout.members and weights is not None:  # the intercept may have been one more
            weights = {member.name: weights[member.name] for member in layout.members}
        return dataclasses.replace(
            result,
            weights=weights,
            x=x.reshape(layout.x_shape),
            p=None if result.p is None else result.p[self.own_p],
            intercept=intercepts[0] if intercepts.ndim > 1 else intercepts.item(),
            _shape=layout.own_shape,
            _part_forms=layout.part_forms,
        )


def statement_of(
    A: Any, b: Any, penalty: Any, nan_policy: Any, intercept: Any, standardize: Any, **options: Any
) -> Statement:
    """Check a caller's arguments. The options are those of `Setup`."""
    intercept = _checks.flag(intercept, "intercept")
    standardize = _checks.flag(standardize, "standardize")
    if not (intercept or standardize):
        return Statement(ScaledProblem.of(A, b, penalty, nan_policy, **options))
    call = _Call(A, as_data(b), penalty, nan_policy, intercept, standardize, options)
    return _Standardised(call, is_implicit=call.may_stay_implicit)
