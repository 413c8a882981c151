"""A term h(D x) of the objective, such as total variation. Its dual vector is p."""

from dataclasses import dataclass
from functools import cached_property

from lbfw._functions.separable import Separable
from lbfw._problem.gram import Gram
from lbfw._problem.linear_map import LinearMap
from lbfw._problem.properties import Properties
from lbfw._types import Array


@dataclass
class Term:
    h: Separable
    D: LinearMap
    gram: Gram
    first: int = 0  # of its entries in the p of all terms

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.D.m)

    def value(self, x: Array) -> float:
        return self.h.value(self.D.matvec(x))

    def weighted(self, z: Array) -> Array:
        """Return a vector of D's range without its free entries."""
        if not self.h.has_free:
            return z
        z = z.copy()
        z[self.h.free_entries] = 0
        return z

    @cached_property
    def row_norms(self) -> Array:
        """About the norm of each row of D."""
        own = self.D.properties
        adjoint = Properties.of(own.operator.H, own.y_width, own.x_width)
        return adjoint.column_norms * (own.gain / adjoint.gain)
