"""Read B and write x in runs of columns, where they are stored outside memory.

Zarr, HDF5 and Dask read or write a whole chunk for any part of it, so runs follow their chunks.
"""

import math
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._types import Array

# A run has at most this many bytes, even if a chunk is wider.
_MOST_BYTES = 1 << 27


def is_sliceable(value: Any) -> bool:
    """Whether it has the shape, the dtype and the indexing of an array of numbers."""
    dtype = getattr(value, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind in "biufc"):
        return False
    is_unlike = isinstance(value, np.matrix) or any(
        hasattr(value, name)
        for name in ("iloc", "nnz")  # as pandas' and sparse arrays have
    )
    shape = getattr(value, "shape", None)
    has_shape = isinstance(shape, tuple) and not math.isnan(math.prod(shape))
    return has_shape and hasattr(value, "__getitem__") and not is_unlike


def _at(array: Any, columns: slice) -> tuple[slice, ...]:
    return (*(slice(None) for _ in array.shape[:-1]), columns)


def _run_width(array: Any) -> int:
    """Return the columns in a chunk, or 1 if the array has no chunks."""
    chunks = getattr(array, "shards", None) or getattr(array, "chunks", None) or (1,)
    fitting = _MOST_BYTES // (math.prod(array.shape[:-1]) * array.dtype.itemsize)
    return max(min(int(np.max(chunks[-1])), fitting), 1)  # Dask lists the width of each


class Reader:
    """Gives columns of B in a floating dtype, with NaN for masked entries."""

    def __init__(self, B: Any, dtype: np.dtype[Any]) -> None:
        self._B = B
        self._dtype = dtype
        self._width = _run_width(B)
        self._first = 0
        self._run = np.empty(0)

    def _load(self, columns: slice) -> Array:
        part = _checks.array_with_gaps(self._B[_at(self._B, columns)], "B")
        return part.astype(self._dtype, copy=False)

    def read(self, block: range) -> Array:
        if block.step > 1:
            return self._load(slice(block.start, block.stop, block.step))
        if not self._first <= block.start < block.stop <= self._first + self._run.shape[-1]:
            self._first = block.start
            stop = math.ceil(block.stop / self._width) * self._width
            self._run = self._load(slice(block.start, min(stop, self._B.shape[-1])))
        return self._run[..., block.start - self._first : block.stop - self._first]


class Writer:
    """Takes each column once, in any order, as ``writer[..., start:stop] = columns``."""

    def __init__(self, out: Any) -> None:
        self.shape = out.shape
        self._out = out
        self._width = _run_width(out)
        self._runs: dict[int, Array] = {}  # by their first columns
        self._missing: dict[int, int] = {}

    def __setitem__(self, index: tuple[Any, slice], columns: Array) -> None:
        block = index[-1]
        if self._width == 1:
            self._out[_at(self._out, block)] = columns
            return
        for first in range(block.start - block.start % self._width, block.stop, self._width):
            start = max(first, block.start)
            stop = min(first + self._width, block.stop)
            self._add(first, start - first, columns[..., start - block.start : stop - block.start])

    def _add(self, first: int, offset: int, columns: Array) -> None:
        width = min(self._width, self.shape[-1] - first)
        if first not in self._runs:
            self._runs[first] = np.empty((*self.shape[:-1], width), self._out.dtype)
            self._missing[first] = width
        self._runs[first][..., offset : offset + columns.shape[-1]] = columns
        self._missing[first] -= columns.shape[-1]
        if not self._missing[first]:
            del self._missing[first]
            self._out[_at(self._out, slice(first, first + width))] = self._runs.pop(first)
