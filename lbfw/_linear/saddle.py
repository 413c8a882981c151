"""Saddle point systems of a sparse D that can be ordered into a narrow band, in linear time.

    [ diag(a)     Dᵀ    ] [x]   [e]
    [    D     −diag(c) ] [p] = [f]

Eliminating either unknown would square the condition of D, which for second differences is n².
So this factorises the whole, with pivoting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw._kernels.band import factorise, substitute
from lbfw._kernels.vectors import norm
from lbfw._linear.gram import FORM_TOLERANCE
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.stored import DenseMatrix
from lbfw._types import Array

# The most diagonals on either side of the main one.
_WIDEST_BAND = 32

# A D that is not stored is probed for this many.
_REACH = 4

# Each a is scaled to at most this, so that pivots come from D wherever c is small.
_DIAGONAL_SCALE = 2.0**-45

#: Returns (x, p), given (e, f). Each pair is one vector.
Solve = Callable[[Array], Array]


def _probed(D: LinearMap) -> Any:
    """Return D's matrix if each row reaches only the entries near its own place, or else None."""
    from scipy import sparse

    period = 2 * _REACH + 1
    places = np.arange(D.n)
    if abs(D.m - D.n) > _REACH or np.count_nonzero(D.matvec(1.0 * (places == D.n // 2))) > period:
        return None
    rows = np.tile(np.arange(D.m), period)
    combs = np.arange(period)
    values = np.concatenate([D.matvec(1.0 * (places % period == comb)) for comb in combs])
    columns = rows - _REACH + (combs.repeat(D.m) - rows + _REACH) % period
    kept = (values != 0) & (columns >= 0) & (columns < D.n)
    matrix = sparse.csr_array((values[kept], (rows[kept], columns[kept])), (D.m, D.n))
    x = np.random.default_rng(0).random(D.n) - 0.5
    image = D.matvec(x)
    return matrix if norm(matrix @ x - image) <= FORM_TOLERANCE * norm(image) else None


def _as_sparse(D: LinearMap) -> Any:
    """Return D in compressed rows, or None if it has too many entries for a band."""
    from scipy import sparse

    properties = D.properties
    matrix = properties.matrix
    if matrix is None or not properties.is_plain:
        return _probed(D) if properties.y_width == 1 else None
    if np.count_nonzero(matrix.values) > _WIDEST_BAND * min(matrix.shape):
        return None
    if isinstance(matrix, DenseMatrix):
        return sparse.csr_array(matrix.to_numpy(), dtype=float) * properties.gain
    return sparse.csr_array(matrix.to_scipy(), dtype=float) * properties.gain


class Saddle:
    """The system for those `rows` of D that are neither zero nor free.

    Attributes
    ----------
    matrix : sparse array
        Those rows, each divided by its entry of `divisors`.
    """

    def __init__(self, matrix: Any, is_weighted: Array) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.row_norms = np.sqrt((matrix * matrix).sum(axis=1))
        self.rows = np.flatnonzero(is_weighted & (self.row_norms > 0))
        self.divisors = np.exp2(np.round(np.log2(self.row_norms[self.rows])))  # which lose no digit
        self.matrix = sparse.diags_array(1 / self.divisors) @ matrix[self.rows]
        self.n = matrix.shape[1]
        whole = sparse.block_array([[None, self.matrix.T], [self.matrix, None]], format="csr")
        self._order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        self._places = np.empty(self._order.size, np.intp)
        self._places[self._order] = np.arange(self._order.size)
        entries = whole.tocoo()
        rows = self._places[entries.row]
        diagonals = self._places[entries.col] - rows
        self.width = int(diagonals.max(initial=0))
        self._in_band = rows * (3 * self.width + 1) + self.width + diagonals
        self._values = entries.data

    @classmethod
    def of(cls, D: LinearMap, is_weighted: Array) -> "Saddle | None":
        """Return the system of D, if its band is narrow."""
        matrix = _as_sparse(D)
        if matrix is None:
            return None
        saddle = cls(matrix, is_weighted)
        return saddle if 0 < saddle.width <= _WIDEST_BAND else None

    def whole_p(self, p: Array) -> Array:
        """Return the p of all of D, given that of `matrix`."""
        whole = np.zeros(self.row_norms.size)
        whole[self.rows] = p / self.divisors
        return whole

    def factorised(self, a: Array, c: Array, usual_a: float) -> Solve | None:
        """Return the solver for these diagonals, unless the system is singular."""
        size = self._order.size
        scale = _DIAGONAL_SCALE / usual_a
        band = np.zeros((size + 2 * self.width, 3 * self.width + 1))
        band.reshape(-1)[self._in_band] = self._values
        band[:size, self.width] = np.append(scale * a, -c / scale)[self._order]
        pivots = np.empty(size, np.uint64)

        def solve(right: Array) -> Array:
            vector = np.zeros(len(band))
            vector[self._places[: self.n]] = scale * right[: self.n]
            vector[self._places[self.n :]] = right[self.n :]
            substitute(band, pivots, vector)
            both = vector[self._places]
            both[self.n :] /= scale
            return both

        return solve if factorise(band, pivots) else None
