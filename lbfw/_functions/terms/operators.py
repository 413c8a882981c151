"""A term of any h and any operator D."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.base import OperatorForm
from lbfw._kernels.vectors import norm
from lbfw._linear.gram import Gram
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._types import Array


class OperatorTerm(OperatorForm):
    """`find_gram` is called when DᴴD is first needed, since it may take longer than a solve."""

    def __init__(self, h: Regulariser, D: LinearMap, find_gram: Callable[[], Gram]) -> None:
        super().__init__(h, D)
        self._find_gram = find_gram

    @cached_property
    def gram(self) -> Gram:
        return self._find_gram()

    def value(self, x: Array) -> float:
        return self.h.value(self.D.matvec(x))

    def dual_norm(self, p: Array) -> float:
        return self.h.dual_norm(p)

    def subtract_adjoint(self, v: Array, p: Array) -> None:
        v -= self.D.rmatvec(p)

    @property
    def cross_section(self) -> float:
        return self.x_size / max(self.D.properties.operator.input_shape)

    def in_units(self, x_unit: float, single: bool) -> "OperatorTerm":
        if self.is_norm:
            return self
        scaled = copy.copy(self)
        scaled.h = self.h.in_units(x_unit, single)
        return scaled

    def confirm(self, x: Array, p: Array) -> None:
        if not self.h.has_pieces:  # as no plugin's has
            self.h.confirm(self.D.matvec(x), p)

    def adjoint_scale(self, p: Array) -> float:
        return norm(p * self._row_norms)

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        sizes = np.abs(self.weighted(self.D.matvec(x)))
        return not (sizes > rounding * self._row_norms).any()

    @cached_property
    def _row_norms(self) -> Array:
        """About the norm of each row of D."""
        own = self.D.properties
        adjoint = Properties.of(own.operator.H, own.y_width, own.x_width)
        return adjoint.column_norms * (own.gain / adjoint.gain)

    def null_space(self) -> Array:
        return self.gram.null_space

    @property
    def knows_null_space(self) -> bool:
        return self.gram.knows_null_space and not self.has_free

    def balanced(self, p: Array, error: Array) -> Array:
        return p + self.D.matvec(self.gram.filtered(error, self.gram.inverses))

    @property
    def condition(self) -> float:
        return self.gram.norm * float(self.gram.inverses.max())
