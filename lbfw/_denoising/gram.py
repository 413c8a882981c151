"""Columns of the Gram matrix G = AᴴA, each made by two products when it is first asked for."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbfw._denoising.linear import LinearModel, squared_norm
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

# The most rows of G that a support may need, and the most numbers in them.
_MOST_ROWS = 500
_MOST_NUMBERS = 10_000_000

# Columns with a cosine above this are neighbours: noise can put a spike on the wrong one.
_NEIGHBOUR_COSINE = 0.5

#: This many of a column's closest neighbours are remembered.
NEIGHBOURS = 6


class _SparseVector(NamedTuple):
    indices: Array
    values: Array


class GramColumns:
    def __init__(self, model: LinearModel) -> None:
        self.model = model
        self._diagonal = np.full(model.n, np.nan)
        if model.stored:
            self._diagonal[:] = model.squared_norms
        self._columns: dict[int, _SparseVector] = {}
        self._neighbours: dict[int, Array] = {}

    @cached_property
    def data_correlations(self) -> Array:
        """Aᴴb"""
        return self.model.rmatvec(self.model.b)

    @cached_property
    def best_single_fit(self) -> float:
        """The most of ‖b‖² that one column explains. No entry should explain much more."""
        return float((np.abs(self.data_correlations) ** 2 / self.model.squared_norms).max())

    def _column(self, j: int) -> _SparseVector:
        """Return Aᴴaⱼ without the entries that are rounding. A blur's is then short."""
        if j not in self._columns:
            model = self.model
            column = model.rmatvec(model.column(j))
            self._diagonal[j] = column[j].real
            sizes = np.abs(column) / np.sqrt(model.squared_norms)
            indices = np.flatnonzero(sizes > 50 * EPSILON * np.sqrt(column[j].real))
            self._columns[j] = _SparseVector(indices=indices, values=column[indices])
        return self._columns[j]

    def block(self, rows: Array, columns: Array) -> Array:
        """Return G[rows, columns]. Only the `rows` cost products."""
        block = np.empty((rows.size, columns.size), self.model.dtype)
        dense = np.zeros(self.model.n, self.model.dtype)
        for i, j in enumerate(rows.tolist()):
            column = self._column(j)
            dense[column.indices] = column.values
            block[i] = dense[columns]
            dense[column.indices] = 0
        return block.conj()

    def diagonal(self, entries: Array) -> Array:
        """Return ‖aⱼ‖² exactly. Once time is up, zero keeps a new column from being chosen."""
        for j in entries[np.isnan(self._diagonal[entries])].tolist():
            out_of_time = self.model.monitor.should_halt()
            self._diagonal[j] = 0.0 if out_of_time else squared_norm(self.model.column(j))
        return self._diagonal[entries]

    def neighbours(self, j: int) -> Array:
        """Return the other columns that are most correlated with column j."""
        if j not in self._neighbours:
            column = self._column(j)
            squared_norms = self.model.squared_norms
            norms = np.sqrt(squared_norms[column.indices] * squared_norms[j])
            cosines = np.abs(column.values) / norms
            near = np.flatnonzero((cosines > _NEIGHBOUR_COSINE) & (column.indices != j))
            nearest = near[np.argsort(-cosines[near])[:NEIGHBOURS]]
            self._neighbours[j] = column.indices[nearest]
        return self._neighbours[j]

    def is_coherent(self, x: Array) -> bool:
        """Whether the columns that matter most to x have neighbours, as a blur's do."""
        energies = np.abs(x) ** 2 * self.model.squared_norms
        energies[self.model.unpenalised] = 0
        strongest = np.argsort(-energies)[: min(NEIGHBOURS, np.count_nonzero(energies))]
        return any(self.neighbours(j).size for j in strongest.tolist())

    def is_affordable(self, k: int) -> bool:
        """Whether a support of k entries can have its part of G, going by what has been made."""
        if not self.model.linear_over_entries:
            return False
        numbers = sum(column.indices.size for column in self._columns.values())
        return k <= _MOST_ROWS and k * numbers <= _MOST_NUMBERS * len(self._columns)
