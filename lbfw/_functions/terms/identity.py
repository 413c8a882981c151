"""A norm of x itself that has no joint prox with g, and so has a dual vector of its own."""

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import Decomposition, Gram
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.convert import identity
from lbfw._types import Array


class IdentityTerm(OperatorTerm):
    """D copies x. If x is real and p is complex, it adds imaginary parts of zero."""

    is_identity = True

    def __init__(self, h: Regulariser, D: LinearMap) -> None:
        super().__init__(h, D, lambda: Gram(Decomposition(np.ones(1), exact=True), D.n))

    def neglected(self, x: Array) -> float:
        return self.h.neglected(self.D.matvec(x))


def identity_map(size: int, x_width: int = 1, p_width: int = 1) -> LinearMap:
    """Return the D that copies so many entries."""
    return LinearMap(Properties.of(identity((size,)), x_width, p_width))
