"""A term h(D x) of the objective, such as total variation. Its dual vector is p."""

from dataclasses import dataclass
from functools import cached_property

from lbfw._functions.regulariser import Regulariser
from lbfw._problem.gram import Gram
from lbfw._problem.linear_map import LinearMap
from lbfw._problem.properties import Properties
from lbfw._types import Array


@dataclass
class Term:
    h: Regulariser
    D: LinearMap
    gram: Gram
    first: int = 0  # of its entries in the p of all terms
    is_identity: bool = False  # whether D x is x

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.D.m)

    def value(self, x: Array) -> float:
        return self.h.value(self.D.matvec(x))

    def weighted(self, z: Array) -> Array:
        """Return a vector of D's range without its free entries."""
        return z - self.h.on_free(z) if self.h.has_free else z

    @cached_property
    def charges_for_all(self) -> bool:
        """Whether it is known to be zero only at x = 0."""
        return self.gram.exact and self.gram.eigenvalues.min() > 0 and not self.h.has_free

    @cached_property
    def row_norms(self) -> Array:
        """About the norm of each row of D."""
        own = self.D.properties
        adjoint = Properties.of(own.operator.H, own.y_width, own.x_width)
        return adjoint.column_norms * (own.gain / adjoint.gain)
