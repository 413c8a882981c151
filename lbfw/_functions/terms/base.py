"""What a proof asks of a term h(D x) of the objective, where h is a norm. Its dual vector is p.

A subclass gives the abstract methods. The defaults of the others claim nothing, so they are sound
for any term, and a subclass that knows more makes a proof quicker or possible.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._linear.gram import Gram
from lbfw._linear.linear_map import LinearMap
from lbfw._types import Array


class Term(ABC):
    """An x is *flat* if the term is zero there.

    Attributes
    ----------
    x_size : int
        The length of x.
    size : int
        The length of D x and of p.
    gain : float
        What the caller's D has been multiplied by.
    first : int
        The place of its first entry in the p of all terms.
    """

    #: Whether D is the identity, so that it is a norm of x itself.
    is_identity = False

    def __init__(self, x_size: int, size: int, gain: float) -> None:
        self.x_size = x_size
        self.size = size
        self.gain = gain
        self.first = 0

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.size)

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return h(D x)."""

    @abstractmethod
    def dual_norm(self, p: Array) -> float:
        """Return that of h, apart from its free entries."""

    @abstractmethod
    def subtract_adjoint(self, v: Array, p: Array) -> None:
        """v −= Dᴴp"""

    @abstractmethod
    def as_operators(self) -> "OperatorForm":
        """Return the same term with its h, D and DᴴD, which may take much time and memory."""

    @property
    def has_free(self) -> bool:
        """Whether h leaves some entries of D x free. Then p must be zero there."""
        return self.as_operators().h.has_free

    def weighted(self, z: Array) -> Array:
        """Return a vector of D's range with zeros for its free entries."""
        return z - self.as_operators().h.on_free(z) if self.has_free else z

    def neglected(self, x: Array) -> float:
        """Return a bound on what `value` leaves out."""
        return 0.0

    def confirm(self, x: Array, p: Array) -> None:
        """Raise ValueError if h contradicts itself where a proof relies on it."""
        return

    def adjoint_scale(self, p: Array) -> float:
        """Return at most about the norm of |Dᴴ| |p|, to which the rounding of Dᴴp is relative."""
        image = np.zeros(self.x_size)
        self.subtract_adjoint(image, p)
        return float(np.linalg.norm(image))

    def adjoint_error(self, p: Array, scale: float, varying: Array, offset: Array) -> float:
        """Return how many roundings ⟨Dᴴp, varying + offset⟩ may be off, given `adjoint_scale`.

        The errors are taken to go with the signs of what varies, but not with those of the offset.
        """
        return scale * float(np.linalg.norm(varying) + max(offset.max(), -offset.min()))

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        """Whether errors of this size in x are known to account for all of the value."""
        return self.value(x) == 0

    def null_space(self) -> Array:
        """Return orthonormal rows that span the flat x, as far as they are known."""
        return np.empty((0, self.x_size))

    @property
    def knows_null_space(self) -> bool:
        """Whether those rows span every flat x."""
        return False

    @property
    def nullity(self) -> int:
        """The count of those rows."""
        return len(self.null_space())

    @property
    def charges_for_all(self) -> bool:
        """Whether it is known to be zero only at x = 0."""
        return self.knows_null_space and not self.nullity

    def null_coordinates(self, x: Array) -> Array:
        """Return the products of x with those rows."""
        return self.null_space() @ x

    def flat_with(self, coordinates: Array) -> Array:
        """Return this combination of them."""
        return coordinates @ self.null_space()

    def balanced(self, p: Array, error: Array) -> Array:
        """Return p plus the shortest change for which Dᴴ change = error, less its flat part.

        Only a term that `knows_null_space` is asked. It may overwrite the error.
        """
        raise NotImplementedError

    @property
    def condition(self) -> float:
        """By about this factor, `balanced` magnifies rounding."""
        return math.inf


class OperatorForm(Term):
    """A term that holds its h and its D, which is what the general methods work with."""

    def __init__(self, h: Regulariser, D: LinearMap) -> None:
        super().__init__(D.n, D.m, D.properties.gain)
        self.h = h
        self.D = D

    @property
    @abstractmethod
    def gram(self) -> Gram:
        """What is known of DᴴD. Its `norm` is at least ‖D‖²."""

    def as_operators(self) -> "OperatorForm":
        return self
