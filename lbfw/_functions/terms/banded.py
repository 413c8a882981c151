"""A term whose D is a narrow band, as in trend filtering. Its linear algebra is direct."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._kernels.vectors import norm
from lbfw._linear.entries import row_length, sparse_form
from lbfw._linear.gram import FEW_COLUMNS, Decomposition, Gram, can_decompose, cosine_basis
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.saddle import Pivoted, Solve
from lbfw._linear.stencil import cosine_bound, difference_factor
from lbfw._linear.triplets import Triplets
from lbfw._types import Array

# Beyond this condition of D, rounding hides which vectors it annuls.
_WORST_CONDITION = 1e13

# The most diagonals on either side of the main one.
_WIDEST_BAND = 32

# A D that is not stored is probed for rows of about this many entries.
_LONGEST_ROW = 12


class Band:
    """Those `rows` of D that are neither zero nor free, each divided by its entry of `divisors`."""

    def __init__(self, matrix: Triplets, is_weighted: Array) -> None:
        self.row_norms = np.sqrt(matrix**2 @ np.ones(matrix.shape[1]))
        self.rows = np.flatnonzero(is_weighted & (self.row_norms > 0))
        self.divisors = np.exp2(np.round(np.log2(self.row_norms[self.rows])))  # which lose no digit
        kept = matrix[self.rows]
        self.matrix = replace(kept, values=kept.values / self.divisors[kept.rows])
        self.saddle = Pivoted(kept)

    @classmethod
    def of(cls, D: LinearMap, is_weighted: Array) -> "Band | None":
        """Return the band of D, if it is narrow."""
        if row_length(D) > _WIDEST_BAND:
            return None
        matrix = sparse_form(D, _LONGEST_ROW)
        if matrix is None or not 0 < matrix.values.size <= _WIDEST_BAND * min(matrix.shape):
            return None
        band = cls(matrix, is_weighted)
        return band if 0 < band.saddle.width <= _WIDEST_BAND else None

    def whole_p(self, p: Array) -> Array:
        """Return the p of all of D, given that of these rows."""
        whole = np.zeros(self.row_norms.size)
        whole[self.rows] = p / self.divisors
        return whole


class BandedTerm(OperatorTerm):
    """It needs no DᴴD for a proof, since it can factorise the band."""

    def __init__(
        self, h: Regulariser, D: LinearMap, band: Band, find_gram: Callable[[], Gram]
    ) -> None:
        super().__init__(h, D, find_gram)
        self._band = band

    @cached_property
    def gram(self) -> Gram:
        if not self.factor or can_decompose(self.D):
            return self._find_gram()
        basis = cosine_basis(self.D.n)
        eigenvalues = cosine_bound(self.D.n, self.order, self.factor)
        return Gram(Decomposition(eigenvalues, False, basis, annuls_constants=True), self.D.n)

    @property
    def order(self) -> int:
        return self.D.n - self._band.rows.size

    @cached_property
    def factor(self) -> float:
        """The multiple of the differences of that `order` that D is, or zero."""
        return difference_factor(self.D, self.order) if 0 < self.order <= FEW_COLUMNS else 0.0

    @cached_property
    def _row_norms(self) -> Array:
        return self._band.row_norms

    @cached_property
    def _solve(self) -> Solve | None:
        """Splits a vector into its flat part and Dᴴp, if D's rows are clearly independent."""
        band = self._band
        n = self.D.n
        zeros = np.zeros(band.rows.size)
        if not 0 <= self.order <= FEW_COLUMNS:
            return None
        solve = band.saddle.factorised(band.matrix.values, np.ones(n), zeros)
        if solve is None:
            return None
        column_norms = np.sqrt(band.matrix.T**2 @ (1 + zeros))  # so that x's units do not count
        _, shortest_p = solve(column_norms * np.random.default_rng(0).standard_normal(n), zeros)
        return solve if norm(shortest_p) <= _WORST_CONDITION else None

    def _split(self, v: Array) -> tuple[Array, Array]:
        assert self._solve is not None
        flat, p = self._solve(v, np.zeros(self._band.rows.size))
        return flat, self._band.whole_p(p)

    @cached_property
    def _null_space(self) -> Array:
        rows = np.random.default_rng(1).standard_normal((self.order, self.D.n))
        for _ in range(2 if len(rows) else 0):  # the second pass clears the first one's rounding
            rows = np.array([self._split(row)[0] for row in rows])
            rows = np.linalg.solve(np.linalg.cholesky(rows @ rows.T), rows)
        return rows

    def adjoint_error(self, p: Array, scale: float, varying: Array, offset: Array) -> float:
        """Go entry by entry, since x may be in mixed units."""
        band = self._band
        sizes = np.sqrt(band.matrix.T**2 @ (p[band.rows] * band.divisors) ** 2)
        return float(sizes @ np.abs(varying)) + norm(sizes * offset)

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
