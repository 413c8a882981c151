"""Two factorisations of the saddle point system of a sparse K, for a ≥ 0 and c ≥ 0:

    [ diag(a)     Kᵀ    ] [x]   [e]
    [    K     −diag(c) ] [u] = [f]

Eliminating u squares the condition of K, which for second differences is already n². `Pivoted`
avoids that, but needs an order that makes a band. `Eliminated` serves any pattern.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw import _costs
from lbfw._kernels import band, ldl
from lbfw._linear.triplets import Triplets
from lbfw._types import Array

# No band is sought for a row or a column with more entries than this.
_WIDEST = 256

# A row's weight is found from a c of at least this.
_LEAST_C = 2.0**-90

# A row with this many times √n entries would fill all that comes after it, so it goes last.
_DENSE_ROW = 8.0

#: Returns x and u, given e and f.
Solve = Callable[[Array, Array], tuple[Array, Array]]


def _matrix(rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    """Return SciPy's matrix with ones at these places."""
    from scipy.sparse import csr_array

    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0])))
    by_rows = columns[np.argsort(rows, kind="stable")]
    return csr_array((np.ones(rows.size), by_rows.astype(np.int32), starts.astype(np.int32)), shape)


def _inverse(order: Array) -> Array:
    places = np.empty(order.size, np.intp)
    places[order] = np.arange(order.size)
    return places


class Pivoted:
    """Gaussian elimination with partial pivoting, in the reverse order of Cuthill and McKee.

    Each row of K competes for a pivot with the weight 1 / √c. So K's entries should be near 1, and
    so should the larger of a and the usual 1 / c.
    """

    def __init__(self, pattern: Triplets) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        m, n = pattern.shape
        rows = pattern.rows
        columns = pattern.columns
        ends = np.append(n + rows, columns), np.append(columns, n + rows)
        places = _inverse(reverse_cuthill_mckee(_matrix(*ends, (n + m, n + m)), True))
        self._weights = np.ones(n + m)  # of the band's rows
        self._of_x = places[:n]
        self._of_u = places[n:]
        self.width = width = int((places[ends[1]] - places[ends[0]]).max(initial=0))
        self._entries = self._of_u[rows].astype(np.uint64), places[columns].astype(np.uint64)
        self.numbers = (n + m) * (3 * width + 1)
        self.cost = (_costs.BAND_ENTRY + _costs.BAND_MULTIPLY * width) * self.numbers

    @classmethod
    def of(cls, pattern: Triplets) -> "Pivoted | None":
        """Return it, unless a long row or column shows that there is no band."""
        longest = max(
            np.bincount(places).max(initial=0) for places in (pattern.rows, pattern.columns)
        )
        return cls(pattern) if longest <= _WIDEST else None

    def factorised(self, values: Array, a: Array, c: Array) -> Solve | None:
        """Return the solver for these entries of K and these diagonals, unless it is singular."""
        size = a.size + c.size
        width = self.width
        factors = np.zeros((size + 2 * width, 3 * width + 1))
        weights = 1 / np.sqrt(c + _LEAST_C)
        self._weights[self._of_u] = weights
        factors[self._of_x, width] = a
        factors[self._of_u, width] = -c * weights
        band.enter_pairs(factors, *self._entries, values, self._weights)
        pivots = np.empty(size, np.uint64)

        def solve(e: Array, f: Array) -> tuple[Array, Array]:
            vector = np.zeros(len(factors))
            vector[self._of_x] = e
            vector[self._of_u] = weights * f
            band.substitute(factors, pivots, vector)
            return vector[self._of_x], vector[self._of_u]

        return solve if band.factorise(factors, pivots) else None


def _minimum_degree(matrix: Any) -> Array:
    """Return each column's place in an order that keeps the factor of KᵀK sparse.

    SciPy offers it only with a factorisation, so ask for one that drops every entry.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    gram = matrix.T @ matrix
    gram = gram + gram.sum() * eye_array(gram.shape[0]) + eye_array(gram.shape[0])
    options = {"drop_tol": 1.0, "fill_factor": 1, "drop_rule": "basic", "panel_size": 1, "relax": 1}
    return spilu(gram.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, **options).perm_c


class Eliminated:
    """L D Lᵀ without pivoting: first the u of the sparse rows, then x, then the other u."""

    def __init__(self, pattern: Triplets) -> None:
        m, n = pattern.shape
        rows = pattern.rows
        columns = pattern.columns
        is_dense = np.bincount(rows, minlength=m) > _DENSE_ROW * math.sqrt(n)
        is_sparse = ~is_dense[rows]
        order = _minimum_degree(_matrix(rows[is_sparse], columns[is_sparse], (m, n)))
        first = m - np.count_nonzero(is_dense)
        self._of_x = first + order.astype(np.intp)
        self._of_u = _inverse(np.argsort(is_dense, kind="stable")) + n * is_dense

        ends = self._of_u[rows], self._of_x[columns]
        later = np.maximum(*ends)
        self._by_rows = np.argsort(later, kind="stable")
        self._factor = ldl.Factor(
            np.bincount(later, minlength=m + n), np.minimum(*ends)[self._by_rows]
        )
        counts = self._factor.counts.astype(float)
        self.numbers = 2 * counts.sum()
        self.cost = (
            _costs.SPARSE_MULTIPLY * (counts @ counts) / 2 + _costs.SPARSE_ENTRY * counts.sum()
        )

    def factorised(self, values: Array, a: Array, c: Array) -> Solve | None:
        """Return the solver, which serves until the next one is asked for. Each c is above zero."""
        diagonal = np.empty(a.size + c.size)
        diagonal[self._of_x] = a
        diagonal[self._of_u] = -c
        if not self._factor.factorise(values[self._by_rows], diagonal):
            return None

        def solve(e: Array, f: Array) -> tuple[Array, Array]:
            vector = np.empty(diagonal.size)
            vector[self._of_x] = e
            vector[self._of_u] = f
            self._factor.substitute(vector)
            return vector[self._of_x], vector[self._of_u]

        return solve
