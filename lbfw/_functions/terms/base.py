"""What a proof asks of a term h(D x) of the objective. Its dual vector is p.

A subclass gives the abstract methods. The defaults of the others claim nothing, so they are sound
for any term, and a subclass that knows more makes a proof quicker or possible. h is least at zero,
unless it is that of `Constraints`.
"""

from abc import ABC, abstractmethod

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.taker import Taker
from lbfw._linear.gram import Gram
from lbfw._linear.linear_map import LinearMap
from lbfw._types import Array


class Term(Taker, ABC):
    """An x is flat if the term is zero there. The caller's D has been multiplied by `gain`."""

    #: Whether D only copies x, or one component of it.
    is_identity = False

    #: The entries of x that D reads: all, or those of one component.
    entries = slice(0, None)

    def __init__(self, x_size: int, size: int, gain: Array | float, is_norm: bool) -> None:
        """Unless h `is_norm`, a subclass also gives `in_units`."""
        super().__init__(x_size, size)
        self.gain = gain
        self.is_norm = is_norm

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
    def alone(self) -> "Term":
        """The same term, of its `entries` alone."""
        return self

    @property
    def cross_section(self) -> float:
        """About the count of the numbers of x that D ties together across its longest axis."""
        return 1.0

    def conjugate(self, p: Array, multiple: float) -> float:
        """Return h*(multiple p), given that this is finite."""
        return 0.0 if self.is_norm else self.as_operators().h.conjugate(p, multiple)

    def in_units(self, x_unit: float, single: bool) -> "Term":
        """Return the term with h in these units, as `Regulariser.in_units` has them."""
        if not self.is_norm:
            raise NotImplementedError
        return self

    def slope_at(self, x: Array, p: Array, share: float) -> Array:
        """At a flat x, return p less what no scaling could make a slope of h.

        D x may be off by this share of its products.
        """
        return p if self.is_norm else 0 * p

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


class OperatorForm(Term):
    """A term that holds its h and its D, which is what the general methods work with."""

    def __init__(self, h: Regulariser, D: LinearMap) -> None:
        super().__init__(D.n, D.m, D.properties.gain, h.is_norm)
        self.h = h
        self.D = D

    @property
    @abstractmethod
    def gram(self) -> Gram:
        """What is known of DᴴD. Its `norm` is at least ‖D‖²."""

    def as_operators(self) -> "OperatorForm":
        return self
