"""A change of the unknowns, x = C x′, that leaves g a function of the same kind.

Each group may get a unit of its own. And free entries without bounds may take up any combination
of the others, so C can *centre*: make their columns orthogonal, to one another and to all the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from lbfw._deadline import product
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.span import ROUNDINGS_IN_SPAN, Span
from lbfw._operators.base import Operator
from lbfw._types import Array


class Centring(NamedTuple):
    """The first few of the free `entries` get the span's basis as columns, and the others zeros."""

    entries: Array
    span: Span  # of their columns
    parts: Array  # the coordinates in it of each other column, with a row for each of its basis

    @classmethod
    def of(cls, entries: Array, span: Span, parts: Array) -> "Centring":
        parts[:, entries] = 0
        return cls(entries, span, parts)

    @property
    def leading(self) -> Array:
        return self.entries[: len(self.span.basis)]

    def apply_to(self, matrix: Array, rounding: float) -> None:
        """Centre a dense matrix in place. What only rounding leaves of a column becomes zero."""
        before = np.einsum("ij,ij->j", matrix, matrix)
        if self.entries.size < matrix.shape[1]:
            matrix -= product(self.span.basis.T, self.parts)
        after = np.einsum("ij,ij->j", matrix, matrix)
        lost = rounding + ROUNDINGS_IN_SPAN * EPSILON  # by A itself, and by the projection
        matrix[:, after <= lost**2 * before] = 0
        matrix[:, self.entries] = 0
        matrix[:, self.leading] = self.span.basis.T


class Substitution(NamedTuple):
    """C is the centring, if there is one, times a diagonal of `units`."""

    units: Array
    centring: Centring | None = None

    def lift(self, x: Array) -> Array:
        """Return C x′."""
        x = x * self.units
        if self.centring is not None:
            entries, span, parts = self.centring
            x[entries] = span.inverse @ (x[self.centring.leading] - parts @ x)
        return x

    def lower(self, x: Array) -> Array:
        """Return the x′ that A C maps to A x."""
        x = x.copy()
        if self.centring is not None:
            entries, span, parts = self.centring
            coordinates = span.basis @ (x[entries] @ span.columns) + parts @ x
            x[entries] = 0
            x[self.centring.leading] = coordinates
        return x / self.units

    def unseen(self, x: Array | None) -> Array | float:
        """Return the part of x that `lower` loses, since the free columns are dependent."""
        if x is None or self.centring is None or self.centring.span.independent:
            return 0.0
        return x - self.lift(self.lower(x))

    def _adjoint(self, v: Array) -> Array:
        if self.centring is not None:
            entries, span, parts = self.centring
            coordinates = v[entries] @ span.inverse
            v -= coordinates @ parts
            v[entries] = 0
            v[self.centring.leading] = coordinates
        return v * self.units

    def after(self, A: LinearMap) -> Operator:
        """Return A C, for an A that is not to be written out."""

        def forward(x: Array, out: Array, work: Any) -> None:
            A.forward(self.lift(x), out)

        def adjoint(y: Array, out: Array, work: Any) -> None:
            out[:] = self._adjoint(A.rmatvec(y))

        cost = A.properties.product_cost + A.n
        operator = Operator(forward, adjoint, input_shape=A.n, output_shape=A.m, cost=cost)
        operator._single = A.properties.rounding > EPSILON
        return operator
