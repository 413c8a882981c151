"""Read B and write x in runs of columns, where they are stored outside memory.

Zarr, HDF5 and Dask read or write a whole chunk for any part of it, so runs follow their chunks.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._remote.operator import gathered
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


def _chunk_widths(array: Any) -> int | Sequence[int]:
    """Return the columns in every chunk, or in each; 1 if the array has no chunks."""
    # Zarr's first name covers shards, and chunks of several widths, for which the others raise.
    for name in ("write_chunk_sizes", "shards", "chunks"):
        if chunks := getattr(array, name, None):
            return chunks[-1]
    return 1


class _Runs:
    """An array's columns, cut where its chunks end, and within a chunk that is too large."""

    def __init__(self, array: Any) -> None:
        self._count = array.shape[-1]
        column_bytes = math.prod(array.shape[:-1]) * array.dtype.itemsize
        fitting = max(_MOST_BYTES // column_bytes, 1)
        widths = _chunk_widths(array)
        self._starts: Sequence[int]
        if isinstance(widths, Sequence):
            chunks = itertools.pairwise(itertools.accumulate(widths, initial=0))
            self._starts = [j for first, stop in chunks for j in range(first, stop, fitting)]
        else:
            self._starts = range(0, self._count, min(widths, fitting))
        self.are_single_columns = len(self._starts) == self._count

    def around(self, column: int) -> range:
        """Return the run that has this column."""
        following = bisect.bisect(self._starts, column)
        stop = self._starts[following] if following < len(self._starts) else self._count
        return range(self._starts[following - 1], stop)


class Reader:
    """Gives columns of B in a floating dtype, with NaN for masked entries."""

    def __init__(self, B: Any, dtype: np.dtype[Any]) -> None:
        self._B = B
        self._dtype = dtype
        self._runs = _Runs(B)
        self._first = 0
        self._run = np.empty(0)

    def _load(self, columns: slice) -> Array:
        part = gathered(self._B[_at(self._B, columns)])
        return _checks.array_with_gaps(part, "B").astype(self._dtype, copy=False)

    def read(self, block: range) -> Array:
        if block.step > 1:
            return self._load(slice(block.start, block.stop, block.step))
        if not self._first <= block.start < block.stop <= self._first + self._run.shape[-1]:
            self._first = block.start
            stop = self._runs.around(block[-1]).stop
            self._run = self._load(slice(block.start, stop))
        return self._run[..., block.start - self._first : block.stop - self._first]


class Writer:
    """Takes each column once, in any order, as ``writer[..., start:stop] = columns``."""

    def __init__(self, out: Any) -> None:
        self.shape = out.shape
        self._out = out
        self._runs = _Runs(out)
        self._buffers: dict[range, Array] = {}  # of the runs that are begun
        self._missing: dict[range, int] = {}

    def __setitem__(self, index: tuple[Any, slice], columns: Array) -> None:
        block = index[-1]
        if self._runs.are_single_columns:
            self._out[_at(self._out, block)] = columns
            return
        start = block.start
        while start < block.stop:
            run = self._runs.around(start)
            stop = min(run.stop, block.stop)
            part = columns[..., start - block.start : stop - block.start]
            self._add(run, start - run.start, part)
            start = stop

    def _add(self, run: range, offset: int, columns: Array) -> None:
        if run not in self._buffers:
            self._buffers[run] = np.empty((*self.shape[:-1], len(run)), self._out.dtype)
            self._missing[run] = len(run)
        self._buffers[run][..., offset : offset + columns.shape[-1]] = columns
        self._missing[run] -= columns.shape[-1]
        if not self._missing[run]:
            del self._missing[run]
            self._out[_at(self._out, slice(run.start, run.stop))] = self._buffers.pop(run)
