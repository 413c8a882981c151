"""A growing set of chosen groups, and products that have entries for those alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import Call, call
from lbfw._compiled.jit import inner
from lbfw._compiled.limits import cores
from lbfw._compiled.system import smaller, wide_vectors
from lbfw._operators.stored import Dense, Sparse, over_cores
from lbfw._operators.wiring import NO_WORK, REAL, side_by_side, single_dtype
from lbfw._penalties.norm import Norm, entry, pull, span
from lbfw._problem import sketch, store
from lbfw._problem.model import Model
from lbfw._problem.store import BEFORE, ENTRIES, GROUPS
from lbfw._types import Address, Array

# Products in single precision are good to about a tenth of this.
_SINGLE_ACCURACY = 4e-6

# The share of a large matrix's size that a method's own matrices may take, and what is large.
_MATRIX_SHARE, _LARGE_MATRIX = 0.22, 100_000_000

# Stored columns repay a second thread from this many bytes on.
_THREADED_BYTES = 5 << 20

# Few scores pass, so a block of this many is tested with vector instructions before any one.
_BLOCK = 32

#: `choose` found more groups than there is room for.
FULL = -1


class Columns(NamedTuple):
    """The chosen `groups`, and their `entries` in that order, as far as `span` counts them."""

    forward: Address
    adjoint: Address
    scan: Address  # Aᴴy for all entries, to two digits at least
    copy: Address  # stores the columns that are newly chosen; zero if there is no need
    groups: Array
    entries: Array
    span: Array
    weights: Array
    starts: Array
    whole: Array  # where `adjoint` has to compute all of Aᴴy anyway, it leaves it here; else empty
    spread: Array  # and there `forward` keeps x with its zeros


@inner
def restricted(norm: Norm, columns: Columns) -> Norm:
    """The norm on vectors that have the chosen entries only."""
    weights, none = columns.weights[: columns.span[GROUPS]], norm.members[:0]
    return Norm(weights, norm.floor, norm.lanes, columns.starts, none, 0, 0, 0, norm.scratch)


@inner
def silence(columns: Columns, scores: Array) -> None:
    """Zero the scores of the chosen entries, so that they are not chosen twice."""
    for i in columns.entries[: columns.span[ENTRIES]]:
        scores[np.uint64(i)] = 0.0


@inner
def choose(norm: Norm, columns: Columns, scores: Array, bar: float, share: float, room: int) -> int:
    """Add the groups that pull harder than bar + share w; return the entries in all, or FULL."""
    wide_vectors()
    count, size, weights = columns.span[GROUPS], columns.span[ENTRIES], norm.weights
    for block in range((weights.size + _BLOCK - 1) // _BLOCK):
        start = block * _BLOCK
        if start + _BLOCK <= weights.size:
            passing = False
            for k in range(_BLOCK):
                passing |= pull(norm, scores, start + k) > bar + share * weights[start + k]
            if not passing:
                continue
        for g in range(start, smaller(start + _BLOCK, weights.size)):
            if pull(norm, scores, g) > bar + share * weights[g]:
                first, last = span(norm, g)
                if size + np.int64(last - first) > smaller(room, columns.entries.size):
                    return FULL
                for place in range(first, last):
                    columns.entries[size] = entry(norm, place)
                    size += 1
                columns.groups[count], columns.weights[count] = g, weights[g]
                count += 1
                columns.starts[count] = size
    columns.span[BEFORE], columns.span[ENTRIES] = columns.span[ENTRIES], size
    columns.span[GROUPS] = count
    if columns.copy and size > columns.span[BEFORE]:
        call(columns.copy, scores, scores)
    return size


@inner
def choose_support(norm: Norm, columns: Columns, x: Array) -> int:
    """Choose just the groups where x is not zero; return their entries, or FULL."""
    for k in range(columns.span[ENTRIES] if columns.spread.size else 0):
        columns.spread[np.uint64(columns.entries[k])] = 0.0
    columns.span[ENTRIES] = columns.span[GROUPS] = 0
    return choose(norm, columns, x, 0.0, 0.0, x.size)


class WorkingSet(NamedTuple):
    columns: Columns
    calls: tuple[Call, ...]  # kept alive


def room_beside(model: Model) -> int | None:
    """The bytes that a method's own matrices may take; None unless A is a large dense matrix."""
    matrix = model.survey.matrix
    if isinstance(matrix, Dense) and matrix._stored.nbytes >= _LARGE_MATRIX:
        return int(_MATRIX_SHARE * matrix._stored.nbytes)
    return None


def _lists(capacity: int) -> tuple[Array, ...]:
    """Return `groups`, `entries`, `span`, `weights` and `starts`, for this many entries."""
    indices = np.empty((3, capacity + 1), np.int64)
    indices[2, 0] = 0
    return indices[0, :-1], indices[1, :-1], np.zeros(3, np.int64), np.empty(capacity), indices[2]


def _whole(model: Model) -> WorkingSet:
    survey, (full_forward, full_adjoint) = model.survey, model.fast
    lists, whole, spread = _lists(survey.n), np.empty(survey.n), np.zeros(survey.n)
    rows, chosen = (REAL, survey.m), (REAL, survey.n)
    forward = Call(store.whole_forward, chosen, rows, spread, (full_forward, *lists[1:3]))
    adjoint = Call(store.whole_adjoint, rows, chosen, whole, (full_adjoint, *lists[1:3]))
    addresses = forward.address, adjoint.address, full_adjoint.address, 0
    return WorkingSet(Columns._make((*addresses, *lists, whole, spread)), (forward, adjoint))


def _sparse(model: Model, matrix: Sparse) -> WorkingSet:
    survey, lists = model.survey, _lists(model.survey.n)
    rows, chosen = (REAL, survey.m), (REAL, survey.n)
    args = (matrix._values, matrix._rows, matrix._starts), *lists[1:3], survey.gain
    forward = Call(store.sparse_forward, chosen, rows, NO_WORK, args)
    adjoint = Call(store.sparse_adjoint, rows, chosen, NO_WORK, args)
    model.count(forward, adjoint)
    addresses = forward.address, adjoint.address, model.fast[1].address, 0
    return WorkingSet(Columns._make((*addresses, *lists, NO_WORK, NO_WORK)), (forward, adjoint))


def _dense(model: Model, matrix: Dense, single: bool, most: float) -> WorkingSet:
    survey, (m, n), stored = model.survey, matrix.shape, matrix._stored
    dtype = single_dtype(matrix.dtype) if single else matrix.dtype
    width, room = survey.n // n, room_beside(model) or math.inf
    lines = width * REAL.itemsize // matrix.dtype.itemsize
    capacity = int(min(n, most / width, room / (m * dtype.itemsize)))
    copies, lists = np.empty((capacity, m), dtype), _lists(capacity * width)
    rows, chosen = (matrix.dtype, m * lines), (matrix.dtype, capacity * lines)
    args = copies, lists[2], width

    def product(function: Any, first: Any, second: Any, share: tuple[int, ...] = ()) -> Call:
        return Call(function, first, second, np.empty((m + capacity) * lines, dtype), args + share)

    def threaded(function: Any, first: Any, second: Any) -> Call:
        alone = product(function, first, second, (0, 1))
        if copies.nbytes < 2 * _THREADED_BYTES or cores() == 1:
            return alone
        halves = side_by_side([product(function, first, second, (k, 2)) for k in range(2)])
        most = _THREADED_BYTES // (m * dtype.itemsize) * width
        return Call(store.by_size, (REAL, 0), (REAL, 0), NO_WORK, (alone, halves, lists[2], most))

    if lines > 1:
        forward, adjoint = (
            product(store.lines_forward, chosen, rows),
            product(store.lines_adjoint, rows, chosen),
        )
    else:
        forward, adjoint = (
            threaded(store.dense_forward, chosen, rows),
            threaded(store.dense_adjoint, rows, chosen),
        )
    model.count(forward, adjoint)
    source = stored, matrix._by_columns, survey.gain, *lists[1:3], width
    copy = over_cores(
        lambda *share: Call(store.copy_columns, (REAL, 0), (REAL, 0), copies, (*source, *share)),
        0 if matrix._by_columns else stored.nbytes,
    )
    scan = model.fast[1]
    if (single or most < math.inf) and survey.coarse is not None:
        args = *survey.coarse, matrix._by_columns
        scan = Call(sketch.coarse_adjoint, rows, (REAL, n), np.empty(m + n, np.float32), args)
        model.count(None, scan)
    addresses = forward.address, adjoint.address, scan.address, copy.address
    columns = Columns._make((*addresses, *lists, NO_WORK, NO_WORK))
    return WorkingSet(columns, (forward, adjoint, scan, copy))


def whole_operator(model: Model, use: str = "primal") -> Columns:
    """Return the model's working set that stores nothing. Whoever uses it chooses afresh."""
    if use not in model.cache:
        model.cache[use] = _whole(model)
    return model.cache[use].columns


def working_set(model: Model, accuracy: float, most: float = math.inf) -> Columns:
    """Return the model's working set whose products are good to `accuracy`.

    It has room for at `most` so many entries. With such a limit, or in single precision, its scans
    are rough.
    """
    survey, key = model.survey, (accuracy >= _SINGLE_ACCURACY, most)
    if key not in model.cache:
        if isinstance(survey.matrix, Dense) and survey.x_width == survey.y_width:
            model.cache[key] = _dense(model, survey.matrix, *key)
        elif isinstance(survey.matrix, Sparse) and (survey.m, survey.n) == survey.matrix.shape:
            model.cache[key] = _sparse(model, survey.matrix)
        else:
            return whole_operator(model)
    return model.cache[key].columns
