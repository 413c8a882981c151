"""A term whose D is a narrow band, as in trend filtering. Its linear algebra is direct."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._kernels.vectors import norm
from lbfw._linear.gram import FEW_COLUMNS, Decomposition, Gram, can_decompose, cosine_basis
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.saddle import Saddle, Solve
from lbfw._linear.stencil import cosine_bound, difference_factor
from lbfw._types import Array

# Beyond this condition of D, rounding hides which vectors it annuls.
_WORST_CONDITION = 1e13


class BandedTerm(OperatorTerm):
    """It needs no DᴴD for a proof, since `saddle` has the band."""

    def __init__(
        self, h: Regulariser, D: LinearMap, saddle: Saddle, find_gram: Callable[[], Gram]
    ) -> None:
        super().__init__(h, D, find_gram)
        self.saddle = saddle

    @cached_property
    def gram(self) -> Gram:
        if not self.factor or can_decompose(self.D):
            return self._find_gram()
        basis = cosine_basis(self.D.n)
        eigenvalues = cosine_bound(self.D.n, self.order, self.factor)
        return Gram(Decomposition(eigenvalues, False, basis, annuls_constants=True), self.D.n)

    @property
    def order(self) -> int:
        return self.saddle.n - self.saddle.rows.size

    @cached_property
    def factor(self) -> float:
        """The multiple of the differences of that `order` that D is, or zero."""
        return difference_factor(self.D, self.order) if 0 < self.order <= FEW_COLUMNS else 0.0

    @cached_property
    def _row_norms(self) -> Array:
        return self.saddle.row_norms

    @cached_property
    def _solve(self) -> Solve | None:
        """Splits a vector into its flat part and Dᴴp, if D's rows are clearly independent."""
        saddle = self.saddle
        count = saddle.rows.size
        if not 0 <= self.order <= FEW_COLUMNS:
            return None
        solve = saddle.factorised(np.ones(saddle.n), np.zeros(count), 1.0)
        if solve is None:
            return None
        probe = np.random.default_rng(0).standard_normal(saddle.n)
        shortest_p = solve(np.append(probe, np.zeros(count)))[saddle.n :]
        return solve if norm(shortest_p) <= _WORST_CONDITION else None

    def _split(self, v: Array) -> tuple[Array, Array]:
        assert self._solve is not None
        both = self._solve(np.append(v, np.zeros(self.saddle.rows.size)))
        return both[: v.size], self.saddle.whole_p(both[v.size :])

    @cached_property
    def _null_space(self) -> Array:
        rows = np.random.default_rng(1).standard_normal((self.order, self.saddle.n))
        for _ in range(2 if len(rows) else 0):  # the second pass clears the first one's rounding
            rows = np.array([self._split(row)[0] for row in rows])
            rows = np.linalg.solve(np.linalg.cholesky(rows @ rows.T), rows)
        return rows

    @property
    def knows_null_space(self) -> bool:
        return self._solve is not None or super().knows_null_space

    def null_space(self) -> Array:
        return super().null_space() if self._solve is None else self._null_space

    def balanced(self, p: Array, error: Array) -> Array:
        return super().balanced(p, error) if self._solve is None else p + self._split(error)[1]

    @property
    def condition(self) -> float:
        return math.inf
