"""A Dask array that stays where it is, and the passes over it.

A pass is one Dask computation, which reads each chunk once and leaves nothing on the scheduler.
Vectors travel inside its graph, so a lost worker takes nothing with it that cannot be made again.
Its tasks need NumPy alone: those written here are local functions, which are sent by value.
"""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._memory import usable_memory
from lbfw._operators.stored import Dense
from lbfw._types import Array

# The columns that the caller holds may be this share of A's. While they are replaced or solved on,
# they take under three times their size,
_HELD_SHARE = 1 / 14

# so they may be this share of the caller's memory.
_MEMORY_SHARE = 0.1

# A sum of squares within this factor of 1 has neither overflowed nor lost its small terms.
SAFE_SQUARES = 1e200


# Dask's setting for the size of a graph that draws a warning. Ours are large by design.
_GRAPH_LIMIT = "distributed.admin.large-graph-warning-threshold"


class Halted(Exception):
    """A pass was not begun, since the run must end."""


@contextlib.contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Lift Dask's limit in this context, and leave its configuration as it was.

    Without `distributed` there is no limit. To set one would cost all of that package's defaults,
    if the pass imports it. One that is lifted already is for another thread to put back.
    """
    import dask

    lifted = "1 TB"
    usual = dask.config.get(_GRAPH_LIMIT, lifted)
    if usual == lifted:
        yield
        return
    dask.config.set({_GRAPH_LIMIT: lifted})
    try:
        yield
    finally:
        dask.config.set({_GRAPH_LIMIT: usual})


def _without_empty_chunks(array: Any) -> Any:
    """Drop those that a filter has emptied, of which no maximum can be taken."""
    if 0 in array.shape:
        raise ValueError(f"A is empty: it has shape {array.shape}")
    row_chunks, column_chunks = array.chunks
    if 0 in row_chunks:
        array = array.blocks[np.flatnonzero(row_chunks)]
    if 0 in column_chunks:
        array = array.blocks[:, np.flatnonzero(column_chunks)]
    return array


def _filled(array: Any) -> Any:
    """Return the array with NaN for masked entries."""

    def fill(chunk: Any) -> Any:
        if hasattr(chunk, "nnz"):
            raise TypeError(
                f"A has sparse chunks ({type(chunk).__name__}) that Dask takes for dense ones: "
                "make them CSR or CSC, and pass an empty one as meta= where the array is made"
            )
        return np.ma.filled(chunk, np.nan)

    return array.map_blocks(fill, meta=np.empty((0, 0), array.dtype))


class Chunks:
    """The matrix, with an exact copy of some of its columns.

    Attributes
    ----------
    held : ndarray
        The indices of those columns, rising. There may be up to `capacity`.
    columns : ndarray
        The columns, as rows.
    """

    def __init__(self, array: Any) -> None:
        self._passes = [0, 0]
        self._should_halt: Callable[[], bool] | None = None
        if math.isnan(array.size):  # as after filtering rows
            array = array.copy().compute_chunk_sizes()
            self._passes[0] += 1
        self.shape = array.shape
        self.dtype = _checks.floating_dtype(array.dtype)
        self._wide = np.promote_types(self.dtype, np.float64)
        self._array = _filled(_without_empty_chunks(array).astype(self.dtype))
        m, n = self.shape
        fitting = _MEMORY_SHARE * usable_memory() / (m * self.dtype.itemsize)
        self.capacity = int(min(_HELD_SHARE * n, fitting))
        self._last_products: list[dict[bytes, Array]] = [{}, {}]
        self._drop_columns()

    def times(self, factors: Array) -> "Chunks":
        """Return the matrix with each column times its factor."""
        return Chunks(self._array * factors.astype(self.dtype))

    def _drop_columns(self) -> None:
        self.held = np.empty(0, np.intp)
        self.columns = np.empty((0, self.shape[0]), self.dtype)

    def _sent(self, values: Array, *chunks: Any) -> Any:
        """Return an array of the caller's, cut to match A's chunks."""
        import dask.array

        return dask.array.from_array(values, chunks, name=False)

    def _pass(self, *collections: Any, adjoint: bool = False) -> tuple[Any, ...]:
        import dask

        if self._should_halt is not None and self._should_halt():
            raise Halted
        self._passes[adjoint] += 1
        with _large_graphs_allowed():
            return dask.compute(*collections)

    @contextlib.contextmanager
    def until(self, should_halt: Callable[[], bool]) -> Iterator[None]:
        """In this context, ask before each pass whether to raise `Halted` instead."""
        self._should_halt = should_halt
        try:
            yield
        finally:
            self._should_halt = None

    def count_passes(self) -> list[int]:
        """Return those since the last count: first all others, then the products with Aᴴ."""
        passes = self._passes
        self._passes = [0, 0]
        return passes

    def _weighted(self, factors: Array) -> Any:
        """Return A in double precision, with each row times its factor."""
        return self._array * self._sent(factors[:, None], self._array.chunks[0], 1)

    def column_norms(self, factors: Array) -> Array:
        """Return those of A with its rows times these factors; refuse NaN and infinity."""
        squares = self._column_squares(factors)
        if 1 / SAFE_SQUARES < squares.sum() < SAFE_SQUARES:
            return np.sqrt(squares)
        (peaks,) = self._pass(abs(self._array).max(axis=0))
        if not np.isfinite(peaks).all():
            raise ValueError(
                "A must be finite, but has NaN, infinity or masked entries, the first in column "
                f"{np.isfinite(peaks).argmin()}"
            )
        unit = max(float(peaks.max()), np.finfo(float).tiny)
        return unit * np.sqrt(self._column_squares(factors / unit))

    def _column_squares(self, factors: Array) -> Array:
        weighted = self._weighted(factors)
        of_chunks = weighted.map_blocks(
            lambda chunk: np.einsum("ij,ij->j", chunk.conj(), chunk).real[None],
            chunks=(1, weighted.chunks[1]),
            meta=np.empty((0, 0)),
        )
        return self._pass(of_chunks.sum(axis=0))[0]

    def normal_matrix(self, factors: Array) -> Array:
        """Return AᴴA for A with its rows times these factors."""
        n = self.shape[1]
        height = max(math.prod(self._array.chunksize) // n, n)
        bands = self._weighted(factors)
        if bands.numblocks[1] > 1:
            bands = bands.rechunk((height, n))
        of_bands = bands.map_blocks(
            lambda band: (band.conj().T @ band)[None],
            new_axis=2,
            chunks=(1, n, n),
            meta=np.empty((0, 0, 0), self._wide),
        )
        return self._pass(of_bands.sum(axis=0))[0]

    def fetch(self, chosen: Array, out: Array, places: Array) -> None:
        """Write these columns, whose indices rise, to those rows of `out`."""
        import dask.array

        row_chunks, column_chunks = self._array.chunks
        is_chosen = np.zeros(self.shape[1], bool)
        is_chosen[chosen] = True
        picked = dask.array.blockwise(
            lambda chunk, mask: chunk[:, mask].T.copy(),
            "ij",
            *(self._array, "ij"),
            *(self._sent(is_chosen, column_chunks), "j"),
            meta=np.empty((0, 0), self.dtype),
        ).to_delayed()
        tops = np.cumsum([0, *row_chunks])
        firsts = np.searchsorted(chosen, np.cumsum([0, *column_chunks]))
        wanted = list(itertools.product(range(len(row_chunks)), np.flatnonzero(np.diff(firsts))))
        pieces = self._pass(*(picked[i, j] for i, j in wanted))
        for (i, j), piece in zip(wanted, pieces, strict=True):
            out[places[firsts[j] : firsts[j + 1]], tops[i] : tops[i + 1]] = piece

    def hold(self, chosen: Array) -> None:
        """Have just these columns at hand. Their indices rise."""
        columns = np.empty((chosen.size, self.shape[0]), self.dtype)
        _, new_places, old_places = np.intersect1d(chosen, self.held, return_indices=True)
        for new, old in zip(new_places, old_places, strict=True):
            columns[new] = self.columns[old]
        missing = np.setdiff1d(np.arange(chosen.size), new_places)
        self._drop_columns()
        if missing.size:
            self.fetch(chosen[missing], columns, missing)
        self.held = chosen
        self.columns = columns

    def products(self, vectors: Array, adjoint: bool) -> Array:
        """Return A, or Aᴴ, times each row, in double precision.

        That takes no pass if the columns at hand are all that it needs, or if the last pass had
        the same vectors but for powers of two.
        """
        if not vectors.any():
            return np.zeros((len(vectors), self.shape[adjoint]), vectors.dtype)
        if not adjoint and np.count_nonzero(vectors[:, self.held]) == np.count_nonzero(vectors):
            return (Dense(self.columns).T @ vectors[:, self.held].T).T
        units = np.ldexp(0.5, np.frexp(np.abs(vectors).max(axis=1, keepdims=True))[1])
        vectors = vectors / units + 0.0  # which leaves no negative zero
        keys = [hashlib.sha256(vector.tobytes()).digest() for vector in vectors]
        known = self._last_products[adjoint]
        if not known.keys() >= set(keys):
            known.clear()
            known.update(zip(keys, self._multiply(vectors, adjoint), strict=True))
        images = np.array([known[key] for key in keys])
        images *= units
        return images

    def _multiply(self, vectors: Array, adjoint: bool) -> Array:
        row_chunks, column_chunks = self._array.chunks
        if adjoint:
            product = self._sent(vectors.conj(), -1, row_chunks) @ self._array
            return self._pass(product, adjoint=True)[0].conj()
        return self._pass(self._array @ self._sent(vectors.T, column_chunks, -1))[0].T
