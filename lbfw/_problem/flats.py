"""Least squares over the flat x, those with D x = 0, without storing any vector."""

import numpy as np

from lbfw._functions.terms.taker import Taker
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.span import RANK_TOLERANCE, Span
from lbfw._types import Array


class Flats:
    """With an orthonormal basis N of the term's null space, it keeps only a factor of (NᴴAᴴA N)⁺.

    Attributes
    ----------
    independent : bool
        Whether A annuls none of them.
    """

    def __init__(self, A: LinearMap, term: Taker) -> None:
        self._A = A
        self._term = term
        self._factor = None if A.properties.isometry else self._factor_for(1.0)
        self.independent = self._factor is None or len(self._factor) == self._factor.shape[1]

    def _factor_for(self, room: Array | float) -> Array:
        columns = np.array([self._A.matvec(row) for row in self._term.null_space()])
        least = RANK_TOLERANCE * self._A.properties.column_norm
        columns[np.linalg.norm(columns, axis=1) < least] = 0
        columns *= room
        return Span(columns).inverse

    def _solve(self, v: Array, factor: Array | None) -> Array:
        """Return N (NᴴAᴴA N)⁺ Nᴴ v."""
        coordinates = self._term.null_coordinates(v)
        if factor is None:
            return self._term.flat_with(coordinates / self._A.properties.isometry_square)
        return self._term.flat_with(factor @ (coordinates @ factor))

    def fit(self, b: Array) -> Array:
        """Return the flat x that fits b best. A second pass clears the first one's rounding."""
        A = self._A
        x = self._solve(A.rmatvec(b), self._factor)
        x += self._solve(A.rmatvec(b - A.matvec(x)), self._factor)
        return x

    def least_change(self, error: Array, room: Array | None) -> Array:
        """Return the shortest change of y, in units of its room, for which Aᴴ change has the flat
        part of the error.
        """
        if room is None:
            return self._A.matvec(self._solve(error, self._factor))
        return room**2 * self._A.matvec(self._solve(error, self._factor_for(room)))
