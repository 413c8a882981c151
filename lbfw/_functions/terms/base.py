"""A term h(D x) of the objective, such as total variation. Its dual vector is p."""

from functools import cached_property

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import norm
from lbfw._linear.gram import Gram
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._types import Array


class Term:
    """A proof asks only for the methods, which a subclass may have better ways to serve.

    Attributes
    ----------
    size : int
        The length of D x and of p.
    gain : float
        What the caller's D has been multiplied by.
    first : int
        The place of its first entry in the p of all terms.
    """

    first = 0

    def __init__(self, h: Regulariser, D: LinearMap, gram: Gram, is_identity: bool = False) -> None:
        self.h = h
        self.D = D
        self.gram = gram
        self.is_identity = is_identity
        self.size = D.m
        self.gain = D.properties.gain

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def has_free(self) -> bool:
        """Whether h leaves some entries of D x free."""
        return self.h.has_free

    def weighted(self, z: Array) -> Array:
        """Return a vector of D's range without its free entries."""
        return z - self.h.on_free(z) if self.has_free else z

    def value(self, x: Array) -> float:
        return self.h.value(self.D.matvec(x))

    def dual_norm(self, p: Array) -> float:
        return self.h.dual_norm(p)

    def subtract_adjoint(self, v: Array, p: Array) -> None:
        """v −= Dᴴp"""
        v -= self.D.rmatvec(p)

    def adjoint_scale(self, p: Array) -> float:
        """Return about the norm of |Dᴴ| |p|, to which the rounding of Dᴴp is relative."""
        return norm(p * self._row_norms)

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        """Whether errors of this size in x could account for all of the value."""
        sizes = np.abs(self.weighted(self.D.matvec(x)))
        return not (sizes > rounding * self._row_norms).any()

    @cached_property
    def _row_norms(self) -> Array:
        """About the norm of each row of D."""
        own = self.D.properties
        adjoint = Properties.of(own.operator.H, own.y_width, own.x_width)
        return adjoint.column_norms * (own.gain / adjoint.gain)

    @cached_property
    def charges_for_all(self) -> bool:
        """Whether it is known to be zero only at x = 0."""
        return self.gram.exact and self.gram.eigenvalues.min() > 0 and not self.has_free

    @property
    def knows_null_space(self) -> bool:
        """Whether `null_space` is all of it, which `balanced` needs."""
        return self.gram.knows_null_space

    @property
    def nullity(self) -> int:
        """The count of its rows."""
        return len(self.null_space())

    def null_space(self) -> Array:
        """Return orthonormal rows that span the x with D x = 0, as far as they are known."""
        return self.gram.null_space

    def null_coordinates(self, x: Array) -> Array:
        """Return the products of x with those rows."""
        return self.null_space() @ x

    def flat_with(self, coordinates: Array) -> Array:
        """Return this combination of them."""
        return coordinates @ self.null_space()

    def balanced(self, p: Array, error: Array) -> Array:
        """Return p plus the shortest change for which Dᴴ change = error, less its flat part.

        It may overwrite the error.
        """
        return p + self.D.matvec(self.gram.filtered(error, self.gram.inverses))

    @property
    def condition(self) -> float:
        """By about this factor, `balanced` magnifies rounding."""
        return self.gram.norm * float(self.gram.inverses.max())
