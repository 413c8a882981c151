"""Any part as a function of D x, for any operator D."""

import functools
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.penalties.grouping import Shape
from lbfw._functions.penalties.part import Part, Unknowns
from lbfw._functions.terms.banded import Band, BandedTerm
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import Gram, decompose
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.base import Operator
from lbfw._types import Array

#: An orthonormal Q and numbers e such that DᴴD = Qᴴ diag(e) Q.
Eigenbasis = tuple[Operator, Array]


class AnalysisPart(Part):
    """The `inner` part at D x, which is always a term. The `claim` has yet to be tested."""

    operator: Operator

    def __init__(
        self,
        name: str,
        shape: Shape,
        inner: Part,
        operator: Operator,
        has_channels: bool = False,
        claim: Eigenbasis | None = None,
    ) -> None:
        super().__init__(name, shape)
        self.inner = inner
        self.is_homogeneous = inner.is_homogeneous
        self.operator = operator
        self.has_channels = has_channels
        self.claim = claim
        self.weights_shape = inner.weights_shape

    @property
    def compiled(self) -> bool:
        return self.operator.compiled and self.inner.compiled

    def _image(self, x: Unknowns) -> Unknowns:
        return x._replace(size=self.operator.shape[0], shapes=(self.shape,), width=x.p_width)

    def takes(self, given: Any, x: Unknowns) -> bool:
        return self.inner.takes(given, self._image(x))

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        return self.inner.checked_weights(given, self._image(x))

    def sizes(self, x: Array) -> Array | None:
        return self.inner.sizes(self.operator @ x)

    def gain(self, x: Unknowns) -> float:
        gain = Properties.of(self.operator, x.width, x.p_width).gain
        return gain if self.is_homogeneous else gain**2

    def can_be_g(self, is_bounded: bool) -> bool:
        return False

    def linear_map(self, x_width: int, p_width: int) -> LinearMap:
        """Return D, having tested its adjoint."""
        return LinearMap(Properties.of(self.operator, x_width, p_width))

    def eigenbasis(self) -> Eigenbasis | None:
        return self.claim

    def gram(self, D: LinearMap) -> Gram:
        """Return DᴴD, having tested any `eigenbasis`."""
        key = D.properties.x_width, D.properties.y_width
        if key not in self._memo:
            self._memo[key] = decompose(D, self.eigenbasis(), repr(self))
        return Gram(self._memo[key], D.n)

    def term(self, weights: Array, x: Unknowns) -> Term:
        D = self.linear_map(x.width, x.p_width)
        h = self.inner.regulariser(weights, self.operator.shape[0], x.p_width)
        is_weighted = h.on_free(np.ones(h.size)) == 0
        if self.claim is None and (band := Band.of(D, is_weighted)):
            return BandedTerm(h, D, band, functools.partial(self.gram, D))
        gram = self.gram(D)  # now, to refuse a wrong claim
        return OperatorTerm(h, D, lambda: gram)


def composed(part: Part, D: Operator) -> AnalysisPart:
    """Return the part at D x. It has been built for D's output."""
    name = f"{part.name} @ {D._name}"
    if not isinstance(part, AnalysisPart):
        return AnalysisPart(name, D.input_shape, part, D, part.has_channels)
    claim = part.eigenbasis()
    keeps_claim = D.orthonormal_rows and D.orthonormal_columns and D.dtype.kind != "c"
    claim = (claim[0] @ D, claim[1]) if claim and keeps_claim else None
    product = part.operator @ D
    return AnalysisPart(name, D.input_shape, part.inner, product, part.has_channels, claim)


def checked_claim(gram: Any, operator: Operator) -> Eigenbasis:
    """Check the form of the caller's argument."""
    if not (isinstance(gram, tuple) and len(gram) == 2 and isinstance(gram[0], Operator)):
        raise TypeError(f"gram must be a pair of an Operator and its eigenvalues, got {gram!r}")
    n = operator.shape[1]
    eigenvalues = _checks.as_array(gram[1], "gram").astype(float).ravel()
    if gram[0].shape != (n, n) or eigenvalues.size != n or not (eigenvalues >= 0).all():
        raise ValueError(f"gram must be an operator of shape {n, n}, and {n} numbers of at least 0")
    return gram[0], eigenvalues
