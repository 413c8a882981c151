"""Dask's collections as A: an operator whose products run where the chunks are, or a copy here."""

import sys
from typing import Any

import numpy as np

from lbfw import _checks, _costs
from lbfw._compiled.calls import Call
from lbfw._operators.base import Operator
from lbfw._operators.wiring import COMPLEX, NO_WORK, REAL, Calls, DType, Scratch
from lbfw._remote.chunks import Chunks
from lbfw._types import Array

# An array of up to this many bytes is smaller than the graphs that would leave it in place.
_SMALL_BYTES = 1 << 20


def _model_chunk(A: Any) -> Any:
    """Return an empty chunk of the kind that a Dask matrix declares, or None for anything else."""
    module = sys.modules.get("dask.array")  # if it was never imported, A is not from it
    if module is None or not isinstance(A, module.Array) or A.ndim != 2:
        return None
    return module.utils.meta_from_array(A)


def stays_remote(A: Any) -> bool:
    """Whether A is a Dask matrix of dense numbers, and not a tiny one."""
    is_dense = isinstance(_model_chunk(A), np.ndarray) and A.dtype.kind in "biufc"
    return is_dense and not A.nbytes <= _SMALL_BYTES  # the size may be NaN


def is_sparse(A: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # if it was never imported, A is not from it
    return module is not None and module.issparse(A)


def gathered(A: Any) -> Any:
    """Return a Dask collection as what it stands for, and anything else as it is."""
    if not hasattr(A, "__dask_graph__"):
        return A
    if is_sparse(_model_chunk(A)):  # not every version of Dask can join such chunks
        import dask
        from scipy.sparse import block_array

        (chunks,) = dask.compute(A.to_delayed().tolist())
        return block_array(chunks)
    if not hasattr(A, "iloc"):  # a table cannot tell its size
        what = "a Dask array, which only solve and path leave in place,"
        _checks.require_memory(getattr(A, "nbytes", 0), what)
    return A.compute()


class Remote(Operator):
    """Some `rows` of the `chunks`."""

    def __init__(self, chunks: Chunks, rows: Array | None = None) -> None:
        m, n = chunks.shape
        self.chunks = chunks
        self.rows = np.arange(m) if rows is None else rows
        self._define((self.rows.size,), (n,), COMPLEX if chunks.dtype.kind == "c" else REAL, "A")
        self._takes += "D"
        self._compiled = False
        self._single = chunks.dtype.char in "fF"
        self._nanoseconds = m * n * chunks.dtype.itemsize * _costs.REMOTE_BYTE

    def _on_all_rows(self, values: Array) -> Array:
        """Put zeros, along the last axis, for the rows that are left out."""
        padded = np.zeros((*values.shape[:-1], self.chunks.shape[0]), values.dtype)
        padded[..., self.rows] = values
        return padded

    def column_norms(self) -> Array:
        return self.chunks.column_norms(self._on_all_rows(np.ones(self.rows.size)))

    def normal_matrix(self, factors: Array) -> Array:
        """Return AᴴA for A with its rows times these factors."""
        return self.chunks.normal_matrix(self._on_all_rows(factors))

    def _on_own_rows(self, columns: Array) -> Array:
        return columns if self.rows.size == self.chunks.shape[0] else columns.take(self.rows, 1)

    def columns(self, chosen: Array) -> Array:
        """Return these columns as rows."""
        distinct, places = np.unique(chosen, return_inverse=True)
        columns = np.empty((distinct.size, self.chunks.shape[0]), self.chunks.dtype)
        self.chunks.fetch(distinct, columns, np.arange(distinct.size))
        return self._on_own_rows(columns[places])

    def held_part(self) -> Array:
        """Return the columns at hand as rows."""
        return self._on_own_rows(self.chunks.columns)

    def _multiply(self, x: Array, out: Array, work: Array, after: int, adjoint: bool) -> None:
        """Multiply along the middle axis of (before, length, after)."""
        length = self.rows.size if adjoint else self.chunks.shape[1]
        lines = x.reshape(-1, length, after).swapaxes(1, 2).reshape(-1, length)
        if adjoint:
            images = self.chunks.products(self._on_all_rows(lines), adjoint)
        else:
            images = self._on_own_rows(self.chunks.products(lines, adjoint))
        out[:] = images.reshape(-1, after, images.shape[1]).swapaxes(1, 2).ravel()

    def _lines(self, dtype: DType, before: int, after: int, scratch: Scratch) -> Calls:
        rows, columns = ((dtype, before * length * after) for length in self._shape)
        return (
            Call(self._multiply, columns, rows, NO_WORK, (after, self._flipped)),
            Call(self._multiply, rows, columns, NO_WORK, (after, not self._flipped)),
        )

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        return self._lines(dtype or self._dtype, 1, 1, Scratch())
