"""The sum of the lengths of groups of D x, for any operator D."""

import functools
import math
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.penalties.grouping import Grouping, Shape
from lbfw._functions.penalties.part import Part, Unknowns, one_row_longer
from lbfw._functions.regularisers.separable import Separable
from lbfw._functions.terms.banded import Band, BandedTerm
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import Gram, decompose
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._types import Array

#: An orthonormal Q and numbers e such that DᴴD = Qᴴ diag(e) Q.
Eigenbasis = tuple[Operator, Array]


class AnalysisPart(Part):
    """Σ w_g ‖(D x)_g‖₂, which is always a term. The caller's `claim` has yet to be tested."""

    operator: Operator

    def __init__(
        self,
        name: str,
        shape: Shape,
        grouping: Grouping,
        operator: Operator,
        has_channels: bool = False,
        claim: Eigenbasis | None = None,
    ) -> None:
        super().__init__(name, shape)
        self.grouping = grouping
        self.operator = operator
        self.has_channels = has_channels
        self.claim = claim
        self.weights_shape = grouping.weights_shape(operator.output_shape)

    @property
    def compiled(self) -> bool:
        return self.operator.compiled

    def takes(self, given: Any, x: Unknowns) -> bool:
        return self.grouping.takes(given, self.operator.shape[0], x.channels)

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        size = self.operator.shape[0]
        shapes = self.shape, self.weights_shape
        return self.grouping.checked_weights(given, size, x.channels, shapes, self)

    def gain(self, x: Unknowns) -> float:
        return Properties.of(self.operator, x.width, x.p_width).gain

    def can_be_g(self, is_bounded: bool) -> bool:
        return False

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> Separable:
        return self.grouping.norm(weights, width, lower)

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
        h = self.grouping.norm(weights, x.p_width, -math.inf)
        is_weighted = h.on_free(np.ones(h.size)) == 0
        if self.claim is None and (band := Band.of(D, is_weighted)):
            return BandedTerm(h, D, band, functools.partial(self.gram, D))
        gram = self.gram(D)  # now, to refuse a wrong claim
        return OperatorTerm(h, D, lambda: gram)

    def without_last_row(self, own: Shape) -> "AnalysisPart":
        D = self.operator @ first_rows(own)
        return AnalysisPart(self.name, one_row_longer(own), self.grouping, D, self.has_channels)


def first_rows(own: Shape) -> Operator:
    """Return the operator that drops the last row of an x with one more than `own`."""
    return algebra.scaling(Operator._blank(), one_row_longer(own), 1.0)[: math.prod(own)]


def checked_claim(gram: Any, operator: Operator) -> Eigenbasis:
    """Check the form of the caller's argument."""
    if not (isinstance(gram, tuple) and len(gram) == 2 and isinstance(gram[0], Operator)):
        raise TypeError(f"gram must be a pair of an Operator and its eigenvalues, got {gram!r}")
    n = operator.shape[1]
    eigenvalues = _checks.as_array(gram[1], "gram").astype(float).ravel()
    if gram[0].shape != (n, n) or eigenvalues.size != n or not (eigenvalues >= 0).all():
        raise ValueError(f"gram must be an operator of shape {n, n}, and {n} numbers of at least 0")
    return gram[0], eigenvalues
