"""A sparse matrix as a list of entries. SciPy's take longer to make than a small solve does."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import uint64

from lbfw._compiled.routines import compiled
from lbfw._types import Array, Indices, Vector


@compiled
def _add_product(out: Vector, rows: Indices, columns: Indices, values: Vector, x: Vector) -> None:
    for k in range(uint64(values.size)):
        out[rows[k]] += values[k] * x[columns[k]]


@dataclass(frozen=True)
class Triplets:
    """No place occurs twice. It has those operations of an array that a Newton system needs."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Triplets":
        """Return the entries of SciPy's compressed columns that are not zero."""
        columns = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
        kept = np.flatnonzero(matrix.data)
        rows = matrix.indices[kept].astype(np.int64)
        return cls(rows, columns[kept], matrix.data[kept].astype(float), matrix.shape)

    @classmethod
    def stacked(cls, parts: list["Triplets"]) -> "Triplets":
        tops = np.cumsum([0] + [part.shape[0] for part in parts]).tolist()
        return cls(
            rows=np.concatenate([top + part.rows for top, part in zip(tops, parts, strict=False)]),
            columns=np.concatenate([part.columns for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            shape=(tops[-1], parts[0].shape[1]),
        )

    @property
    def T(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values, self.shape[::-1])

    def __mul__(self, factor: float) -> "Triplets":
        return replace(self, values=factor * self.values)

    def __pow__(self, power: int) -> "Triplets":
        return replace(self, values=self.values**power)

    def __matmul__(self, x: Array) -> Array:
        out = np.zeros(self.shape[0])
        _add_product(out, self.rows.view(uint64), self.columns.view(uint64), self.values, x)
        return out

    def __getitem__(self, rows: Array) -> "Triplets":
        """Return these rows, which may repeat."""
        counts = np.bincount(self.rows, minlength=self.shape[0])
        sizes = counts[rows]
        shifts = (np.cumsum(counts) - counts)[rows] - (np.cumsum(sizes) - sizes)
        kept = np.argsort(self.rows, kind="stable")[shifts.repeat(sizes) + np.arange(sizes.sum())]
        shape = rows.size, self.shape[1]
        return Triplets(
            np.arange(rows.size).repeat(sizes), self.columns[kept], self.values[kept], shape
        )
