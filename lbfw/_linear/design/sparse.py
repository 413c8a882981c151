"""A design whose X is sparse, and stays so."""

from functools import cached_property
from typing import Any

import numpy as np

from lbfw._kernels import moments
from lbfw._kernels.vectors import EPSILON
from lbfw._linear.design.base import Design
from lbfw._types import Array

# A sparse X is cut into this many runs of rows, where SciPy would copy all of it.
_SPARSE_SLABS = 8


class SparseDesign(Design):
    """X is in SciPy's compressed rows or columns, without duplicates."""

    @property
    def nbytes(self) -> int:
        return self.X.data.nbytes + self.X.indices.nbytes

    @property
    def _slab_height(self) -> int:
        return self.shape[0] // _SPARSE_SLABS + 1

    @property
    def by_rows(self) -> bool:
        return self.X.format == "csr"

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The values, their indices and the starts of the lines, for a compiled loop."""
        return self.X.data, self.X.indices.view(f"u{self.X.indices.itemsize}"), self.X.indptr

    @cached_property
    def counts(self) -> Array:
        if not self.by_rows:
            return np.diff(self.X.indptr)
        parts = np.array_split(self.X.indices, _SPARSE_SLABS)  # since each is widened
        return np.sum([np.bincount(part, minlength=self.factors.size) for part in parts], axis=0)

    def _sums(self, weights: Array, pivot_row: int) -> tuple[Array, Array]:
        pivots = self.X[pivot_row : pivot_row + 1].toarray()[0].astype(float)
        sums = np.zeros((3, pivots.size))
        moments.add_compressed(sums, self.arrays, self.by_rows, weights, pivots)
        of_zeros = weights.sum() - sums[moments.WEIGHT]
        of_zeros[of_zeros <= weights.size * EPSILON * weights.sum()] = 0
        sums[moments.FIRST] -= of_zeros * pivots
        sums[moments.SECOND] += of_zeros * pivots**2
        return pivots, sums

    def _times(self, x: Array) -> Array:
        return np.subtract((self.X @ x.T).T, (x @ self.means)[:, None], order="C")

    def _adjoint(self, y: Array) -> Array:
        v = np.outer(y.sum(axis=1), self.means)
        return np.subtract((self.X.T @ y.T).T, v, out=v)

    def _gram(self, roots: Array | None, beside: Array, dtype: Any) -> Array:
        m, n = self.X.shape
        weights = np.ones(m) if roots is None else roots**2
        gram = np.zeros((n + beside.shape[1],) * 2)
        for rows in self._slabs():
            slab = self.X[rows].tocsr()
            weighted = slab.astype(float)
            weighted.data *= weights[rows].repeat(np.diff(slab.indptr))
            gram[:n, :n] += (slab.T.tocsr() @ weighted).toarray()
        shifts = np.outer(self.means, self.X.T @ weights - weights.sum() / 2 * self.means)
        gram[:n, :n] -= shifts + shifts.T
        gram[n:] = np.hstack([self._adjoint(beside.T * weights), (beside.T * weights) @ beside])
        gram[:n, n:] = gram[n:, :n].T
        return gram

    def written_out(self) -> tuple[Any, Array]:
        """Only a column that is half full is centred. No other has a mean above its deviation."""
        from scipy import sparse

        m = self.shape[0]
        ones = sparse.csc_array(np.ones((m, 1)))
        means = np.where(2 * self.counts > m, self.means, 0.0)
        A = (self.X.tocsc() - ones @ sparse.csc_array(means[None])) * self.factors
        return sparse.hstack([A, *[self.ones * ones] * self.has_ones], format="csc"), means
