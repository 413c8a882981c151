"""The working set of a sparse matrix, whose products read only the chosen columns."""

from collections.abc import Callable

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, inner
from lbfw._compiled.system import prefetch, smaller
from lbfw._linear.stored import SparseMatrix
from lbfw._methods.working_set.base import Selection, StoredSet, by_size
from lbfw._operators.wiring import (
    NO_WORK,
    REAL,
    Scratch,
    Stage,
    add_up,
    chain,
    selection,
    side_by_side,
    threads,
)
from lbfw._problem.model import Model
from lbfw._types import Array

# The values and their rows, and where each column starts and stops in those.
_Arrays = tuple[Array, Array, Array, Array]

# The chosen columns lie scattered, so each is asked for this many columns before it is read.
_AHEAD = 6

# The products repay a second thread from this many nanoseconds on.
_THREADED_COST = 6e5


@inner
def _look_ahead(chosen: Selection, k: int, matrix: _Arrays) -> None:
    values, rows, starts, stops = matrix
    j = np.int64(chosen.entries[smaller(k + _AHEAD, chosen.size - 1)])
    first = np.uint64(starts[j])
    last = np.uint64(stops[j])
    for place in (first, (first + last) // np.uint64(2), last):
        prefetch(values, place)
        prefetch(rows, place)


@entry
def _forward(
    z: Array,
    out: Array,
    work: Array,
    chosen: Selection,
    matrix: _Arrays,
    gain: float,
    part: int,
    parts: int,
) -> None:
    """The product with one of `parts` shares of the set."""
    values, rows, starts, stops = matrix
    for i in range(out.size):
        out[i] = 0
    for k in range(chosen.size * part // parts, chosen.size * (part + 1) // parts):
        _look_ahead(chosen, k, matrix)
        if z[k] != 0:
            j = np.int64(chosen.entries[k])
            factor = gain * z[k]
            for at in range(starts[j], stops[j]):
                out[rows[at]] += values[at] * factor


@entry
def _adjoint(
    y: Array,
    out: Array,
    work: Array,
    chosen: Selection,
    matrix: _Arrays,
    gain: float,
    part: int,
    parts: int,
) -> None:
    values, rows, starts, stops = matrix
    for k in range(chosen.size * part // parts, chosen.size * (part + 1) // parts):
        _look_ahead(chosen, k, matrix)
        j = np.int64(chosen.entries[k])
        total = 0.0
        for at in range(starts[j], stops[j]):
            total += values[at] * y[rows[at]]
        out[k] = gain * total


def sparse_set(model: Model, matrix: SparseMatrix) -> StoredSet:
    A = model.A
    columns = StoredSet(model, A.n)
    chosen = columns.reference(Selection)
    cut = matrix.cut
    starts = matrix.starts[:-1]
    stops = matrix.starts[1:] if cut is None else np.where(cut.is_live, matrix.starts[1:], starts)
    args = chosen, (matrix.values, matrix.rows, starts, stops), A.properties.gain
    m = matrix.height

    def shares(function: Callable[..., None], x: int, out: int, parts: int) -> list[Call]:
        vectors = (REAL, x), (REAL, out)
        return [Call(function, *vectors, NO_WORK, (*args, part, parts)) for part in range(parts)]

    (forward,) = shares(_forward, A.n, m, 1)
    (adjoint,) = shares(_adjoint, m, A.n, 1)
    if threads(A.properties.product_cost) > 1:
        most_alone = int(A.n * _THREADED_COST / A.properties.product_cost)
        halves = add_up(shares(_forward, A.n, m, 2), REAL, m, Scratch())
        forward = by_size(chosen, most_alone, forward, halves)
        adjoint = by_size(chosen, most_alone, adjoint, side_by_side(shares(_adjoint, m, A.n, 2)))
    if cut is not None:
        stages = [Stage((forward, adjoint), REAL, (m, A.n)), selection(REAL, m, cut.rows)]
        forward, adjoint = chain(stages, REAL, REAL, Scratch())
    columns.bind(model, forward, adjoint)
    return columns
