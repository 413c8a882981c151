"""Calls made of other calls: in a row, in blocks, on several cores, or through other dtypes."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.system import cores, one_core
from lbfw._kernels import compose
from lbfw._types import Array

DType: TypeAlias = np.dtype[Any]

#: A product and its adjoint.
Calls: TypeAlias = tuple[Call, Call]

# The dtype and the length of a vector.
_Vector: TypeAlias = tuple[DType, int]

REAL = np.dtype(np.float64)
COMPLEX = np.dtype(np.complex128)
_BYTE = np.dtype(np.uint8)
NO_WORK = np.empty(0)
_NO_BYTES = np.empty(0, _BYTE)

# A thread takes up to a quarter of a millisecond to start. Its input is in another core's cache,
# and so is its output for the next reader. Under this much work for each, that can cost a fifth.
_THREAD_NANOSECONDS = 1_000_000

_CACHE_LINE = 64

# Finding an address takes a microsecond, which alignment repays from about this many bytes.
_ALIGNED_BYTES = 1 << 13


def real_dtype(dtype: DType) -> DType:
    """Return the dtype of a real part."""
    return np.dtype(dtype.char.lower()) if dtype.kind == "c" else dtype


def single_dtype(dtype: DType) -> DType:
    """Return float32 for a real dtype and complex64 for a complex one."""
    return np.dtype("F" if dtype.kind == "c" else "f")


class Scratch:
    """Work space for calls that never run at once, so that they can share what is in cache."""

    def __init__(self) -> None:
        self._bytes = _NO_BYTES
        self._below: Scratch | None = None

    def take(self, length: int, dtype: DType) -> Array:
        """Return an array that any other taker may overwrite between two calls."""
        size = length * dtype.itemsize
        if size > self._bytes.size:
            self._bytes = np.zeros(size + _CACHE_LINE, _BYTE)
            if size >= _ALIGNED_BYTES:
                self._bytes = self._bytes[-self._bytes.ctypes.data % _CACHE_LINE :]
        return self._bytes[:size].view(dtype)

    @property
    def below(self) -> "Scratch":
        """The space of the calls that a taker of this one makes."""
        if self._below is None:
            self._below = Scratch()
        return self._below


class _Frames(np.ndarray[Any, Any]):
    """The addresses of calls, which it keeps alive."""

    calls: Sequence[Call]


def _frames(calls: Sequence[Call], repeats: int = 1) -> Array:
    frames = np.array([call.address for call in calls] * repeats, np.int64).view(_Frames)
    frames.calls = calls
    return frames


class _Loan(np.ndarray[Any, Any]):
    """An empty work space that gives calls back to their pool when its last user is gone."""

    give_back: Callable[[], None]

    def __del__(self) -> None:
        self.give_back()


def borrowed(pool: list[Calls], make: Callable[[], Calls]) -> Calls:
    """Return calls with counters of their own, which pass on to those taken from a pool."""
    calls = take(pool, make)
    loan = _NO_BYTES.view(_Loan)
    loan.give_back = functools.partial(pool.append, calls)
    forward, adjoint = (Call(compose.relay, (_BYTE, 0), (_BYTE, 0), loan, (c,)) for c in calls)
    return forward, adjoint


def take(pool: list[Calls], make: Callable[[], Calls]) -> Calls:
    """Remove idle calls from a pool that threads share, or make new ones if it has none."""
    with contextlib.suppress(IndexError):
        return pool.pop()
    return make()


def threads(nanoseconds: float) -> int:
    """Count the threads that this much work repays, of the cores allowed."""
    wanted = int(nanoseconds // _THREAD_NANOSECONDS)
    return min(wanted, cores()) if wanted > 1 else 1


def side_by_side(calls: Sequence[Call]) -> Call:
    """Run compiled calls on the same two vectors, each on a thread of its own."""
    if len(calls) == 1:
        return calls[0]
    clock = np.zeros(3, np.int64)
    first = Call(compose.timed, (_BYTE, 0), (_BYTE, 0), clock, (calls[0],))
    return Call(
        compose.side_by_side, (_BYTE, 0), (_BYTE, 0), clock, (_frames([first, *calls[1:]]),)
    )


def _in_a_row(calls: Sequence[Call], work: Array, half: int) -> Call:
    return Call(compose.chain, (_BYTE, 0), (_BYTE, 0), work, (_frames(calls), half))


class Stage(NamedTuple):
    """One step of a chain, on vectors of `dtype`."""

    calls: Calls
    dtype: DType
    shape: tuple[int, int]


def _cast(source: DType, target: DType, length: int) -> Call:
    function = compose.real_part if (source.kind, target.kind) == ("c", "f") else compose.cast
    return Call(function, (source, length), (target, length), NO_WORK)


def chain(stages: Sequence[Stage], x: DType, y: DType, scratch: Scratch) -> Calls:
    """Apply stages from first to last, from dtype `x` to `y`, casting wherever dtypes differ."""
    steps: list[Calls] = []
    sizes = []  # the bytes that each step writes
    dtype = x
    length = stages[0].shape[1]
    for stage in (*stages, None):
        wanted = y if stage is None else stage.dtype
        if wanted != dtype:
            steps.append((_cast(dtype, wanted, length), _cast(wanted, dtype, length)))
            sizes.append(length * wanted.itemsize)
        if stage is not None:
            dtype = wanted
            length = stage.shape[0]
            steps.append(stage.calls)
            sizes.append(length * dtype.itemsize)
    if len(steps) == 1:
        return steps[0]
    # An odd number of lines keeps the two halves from competing for the same sets of the cache.
    half = (-(-max(sizes[:-1]) // _CACHE_LINE) | 1) * _CACHE_LINE
    work = scratch.take(half * min(len(steps) - 1, 2), _BYTE)
    forwards, adjoints = zip(*steps, strict=True)
    return _in_a_row(forwards, work, half), _in_a_row(adjoints[::-1], work, half)


def by_parts(calls: Calls, real: DType, shape: tuple[int, int], scratch: Scratch) -> Calls:
    """Turn the calls of a real operator into calls on complex vectors."""
    rows = real, 2 * shape[0]
    columns = real, 2 * shape[1]
    work = scratch.take(2 * sum(shape), real)
    return (
        Call(compose.by_parts, columns, rows, work, calls[:1]),
        Call(compose.by_parts, rows, columns, work, calls[1:]),
    )


def conjugated(stage: Stage, scratch: Scratch) -> Calls:
    """Return the calls of x ↦ conj(A conj(x))."""
    dtype = stage.dtype
    shape = stage.shape

    def conjugation(length: int) -> Stage:
        call = Call(compose.conjugate, (dtype, length), (dtype, length), NO_WORK)
        return Stage((call, call), dtype, (length, length))

    return chain([conjugation(shape[1]), stage, conjugation(shape[0])], dtype, dtype, scratch)


def transposition(dtype: DType, count: int, rows: int, columns: int) -> Stage:
    """Return the stage that transposes each of `count` blocks of this shape."""
    vector = dtype, count * rows * columns
    forward = Call(compose.transpose, vector, vector, NO_WORK, (rows, columns))
    adjoint = Call(compose.transpose, vector, vector, NO_WORK, (columns, rows))
    return Stage((forward, adjoint), dtype, (vector[1], vector[1]))


def selection(dtype: DType, length: int, rows: Array) -> Stage:
    """Return the stage that keeps these entries of a vector."""
    whole = dtype, length
    part = dtype, rows.size
    forward = Call(compose.select, whole, part, NO_WORK, (rows,))
    adjoint = Call(compose.select_adjoint, part, whole, NO_WORK, (rows,))
    return Stage((forward, adjoint), dtype, (rows.size, length))


class BlockGrid(NamedTuple):
    """Where each block of a matrix lies.

    On either side the blocks follow one another, or all start at zero and so overlap.
    """

    shape: tuple[int, int]
    rows: Array
    columns: Array


def _run_blocks(
    frames: Array, x: _Vector, out: _Vector, reads: Array, writes: Array, work: Scratch | None
) -> Call:
    """Return a call that runs some blocks in turn, and adds them up if it is given work space."""
    dtype = x[0]
    size = x[0].itemsize
    if work is None:
        vectors = (_BYTE, x[1] * size), (_BYTE, out[1] * size)
        return Call(compose.each, *vectors, _NO_BYTES, (frames, reads * size, writes * size))
    real = real_dtype(dtype)
    width = size // real.itemsize
    vectors = (real, x[1] * width), (real, out[1] * width)
    return Call(compose.total, *vectors, work.take(out[1] * width, real), (frames, reads * width))


def add_up(calls: Sequence[Call], dtype: DType, length: int, scratch: Scratch) -> Call:
    """Run calls side by side, each into a vector of its own, and add those up."""
    real = real_dtype(dtype)
    size = length * dtype.itemsize
    zero = np.zeros(1, np.int64)
    slots = _BYTE, len(calls) * size
    numbers = size // real.itemsize
    placed = [
        Call(compose.each, (_BYTE, 0), slots, _NO_BYTES, (_frames([call]), zero, zero + k * size))
        for k, call in enumerate(calls)
    ]
    add = Call(compose.add_blocks, (real, len(calls) * numbers), (real, numbers), NO_WORK)
    return _in_a_row([side_by_side(placed), add], scratch.take(slots[1], _BYTE), 0)


def blocks(
    bind: Callable[[range, Scratch], list[Calls]],
    grid: BlockGrid,
    dtype: DType,
    nanoseconds: float,
    scratch: Scratch,
) -> Calls:
    """Return the calls of a block matrix, shared between as many cores as `nanoseconds` repay.

    ``bind(indices, scratch)`` gives the calls of some blocks, or one pair that serves them all.
    """
    count = len(grid.rows)
    shares = min(threads(nanoseconds), count)
    bounds = [count * k // shares for k in range(shares + 1)]
    groups = [range(*pair) for pair in itertools.pairwise(bounds)]
    if shares == 1:
        spaces = [scratch]
        bound = [bind(groups[0], scratch.below)]
    else:
        spaces = [Scratch() for _ in groups]
        with one_core():
            bound = [bind(group, space.below) for group, space in zip(groups, spaces, strict=True)]

    def direction(side: int) -> Call:
        out = dtype, grid.shape[side]
        x = dtype, grid.shape[1 - side]
        writes = grid.columns if side else grid.rows
        reads = grid.rows if side else grid.columns
        overlap = count > 1 and not writes[-1]
        calls = []
        for group, space, pairs in zip(groups, spaces, bound, strict=True):
            frames = _frames([pair[side] for pair in pairs], len(group) // len(pairs))
            own = slice(group.start, group.stop)
            work = space if overlap else None
            calls.append(_run_blocks(frames, x, out, reads[own], writes[own], work))
        return add_up(calls, *out, scratch) if overlap and shares > 1 else side_by_side(calls)

    return direction(0), direction(1)
