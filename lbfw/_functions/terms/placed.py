"""A term of one component, as a term of the x that joins them all."""

from functools import cached_property

import numpy as np

from lbfw._functions.terms.base import OperatorForm, Term
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import bounded_by
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.convert import identity
from lbfw._types import Array


class PlacedTerm(Term):
    """The inner term takes these `entries` of x. The caller's are `unit` times those."""

    def __init__(self, inner: Term, entries: slice, x_size: int, unit: float) -> None:
        super().__init__(x_size, inner.size, inner.gain / unit, inner.is_norm)
        self._inner = inner
        self.entries = entries
        self.first = inner.first
        self.is_identity = inner.is_identity
        self._unit = unit

    @property
    def alone(self) -> Term:
        return self._inner

    def value(self, x: Array) -> float:
        return self._inner.value(x[self.entries])

    def dual_norm(self, p: Array) -> float:
        return self._inner.dual_norm(p)

    def subtract_adjoint(self, v: Array, p: Array) -> None:
        self._inner.subtract_adjoint(v[self.entries], p)

    def in_units(self, x_unit: float, single: bool) -> Term:
        if self.is_norm:
            return self
        inner = self._inner.in_units(x_unit, single)
        return PlacedTerm(inner, self.entries, self.x_size, self._unit)

    def as_operators(self) -> OperatorForm:
        return self._on_all

    @cached_property
    def _on_all(self) -> OperatorForm:
        inner = self._inner.as_operators()
        own = inner.D.properties
        whole = identity((self.x_size // own.x_width,))
        picks = whole[self.entries.start // own.x_width : self.entries.stop // own.x_width]
        D = Properties(own.operator @ picks, own.x_width, own.y_width, False, own.gain)
        term = OperatorTerm(inner.h, LinearMap(D), lambda: bounded_by(inner.gram.norm, D.n))
        term.first = self.first
        term.gain = self.gain
        term.is_identity = self.is_identity
        return term

    @property
    def has_free(self) -> bool:
        return self._inner.has_free

    def weighted(self, z: Array) -> Array:
        return self._inner.weighted(z)

    def neglected(self, x: Array) -> float:
        return self._inner.neglected(x[self.entries])

    def confirm(self, x: Array, p: Array) -> None:
        self._inner.confirm(x[self.entries], p)

    def adjoint_scale(self, p: Array) -> float:
        return self._inner.adjoint_scale(p)

    def adjoint_error(self, p: Array, scale: float, varying: Array, offset: Array) -> float:
        offset = np.broadcast_to(offset, varying.shape)[self.entries]
        return self._inner.adjoint_error(p, scale, varying[self.entries], offset)

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        return self._inner.vanishes_at(x[self.entries], rounding)
