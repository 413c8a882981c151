"""Products with operators made of other operators, each held as the address of a frame.

A frame knows the dtype and length of its vectors, so a kernel that only passes vectors on takes
them as bytes, and is compiled once for every dtype.
"""

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry
from lbfw._compiled.system import call_all, larger, monotonic_ns, smaller
from lbfw._types import Address, Array

# A square of this side, and its transpose, fit in the first-level cache.
_TILE = 16

# A clock has, in nanoseconds, the first piece, what threads have saved, and when they may resume.
_FIRST_PIECE, _SAVED, _RESUME = range(3)

# Once threads have lost more than they saved, up to this much, they pause for a multiple of it.
_MOST_SAVED = 10_000_000
_PAUSE_FACTOR = 15


@entry
def relay(x: Array, out: Array, work: Array, a: Address) -> None:
    """out = A x"""
    call(a, x, out)


@entry
def chain(x: Array, out: Array, work: Array, frames: Array, half: int) -> None:
    """Feed each of two or more frames with the output of the one before."""
    call(frames[0], x, work)
    at = 0
    for k in range(1, frames.size - 1):
        call(frames[k], work[at:], work[half - at :])
        at = half - at
    call(frames[frames.size - 1], work[at:], out)


@entry
def each(x: Array, out: Array, work: Array, frames: Array, reads: Array, writes: Array) -> None:
    """out[writes[k]:] = Aₖ x[reads[k]:] for each k."""
    for k in range(frames.size):
        call(frames[k], x[reads[k] :], out[writes[k] :])


@entry
def total(x: Array, out: Array, work: Array, frames: Array, reads: Array) -> None:
    """out = Σₖ Aₖ x[reads[k]:]"""
    call(frames[0], x[reads[0] :], out)
    for k in range(1, frames.size):
        call(frames[k], x[reads[k] :], work)
        for i in range(out.size):
            out[i] += work[i]


@entry
def timed(x: Array, out: Array, clock: Array, a: Address) -> None:
    start = monotonic_ns()
    call(a, x, out)
    clock[_FIRST_PIECE] = monotonic_ns() - start


@entry
def side_by_side(x: Array, out: Array, clock: Array, frames: Array) -> None:
    """Run each frame on a thread of its own. They write different entries of `out`.

    The first is `timed` on the same clock. If threads take longer than a loop would have, the cores
    are busy, and a loop takes over for a while; the result is the same. If a frame raises, all run
    again on this thread, which either has the memory or gets the error.
    """
    start = monotonic_ns()
    if start >= clock[_RESUME] and call_all(frames, x, out):
        now = monotonic_ns()
        saved = clock[_SAVED] + frames.size * clock[_FIRST_PIECE] - (now - start)
        clock[_RESUME] = now - _PAUSE_FACTOR * saved
        clock[_SAVED] = larger(smaller(saved, _MOST_SAVED), 0)
        return
    for k in range(frames.size):
        call(frames[k], x, out)


@entry
def add_blocks(x: Array, out: Array, work: Array) -> None:
    """out = the sum of the two or more blocks, as long as `out`, that x consists of."""
    second = x[out.size :]
    for i in range(out.size):
        out[i] = x[i] + second[i]
    for start in range(2 * out.size, x.size, out.size):
        block = x[start:]
        for i in range(out.size):
            out[i] += block[i]


@entry
def scale(x: Array, out: Array, work: Array, factor: Array) -> None:
    """out = factor[0] x"""
    c = factor[0]
    for i in range(out.size):
        out[i] = c * x[i]


@entry
def scale_adjoint(y: Array, out: Array, work: Array, factor: Array) -> None:
    """out = conj(factor[0]) y"""
    c = factor[0].conjugate()
    for i in range(out.size):
        out[i] = c * y[i]


@entry
def select(x: Array, out: Array, work: Array, rows: Array) -> None:
    """out = x[rows]"""
    for i in range(out.size):
        out[i] = x[rows[i]]


@entry
def select_adjoint(y: Array, out: Array, work: Array, rows: Array) -> None:
    """Put y back on its rows; repeated rows add up."""
    for j in range(out.size):
        out[j] = 0
    for i in range(y.size):
        out[rows[i]] += y[i]


@entry
def transpose(x: Array, out: Array, work: Array, rows: int, columns: int) -> None:
    """Transpose each block of this shape."""
    for start in range(0, x.size, rows * columns):
        for top in range(0, rows, _TILE):
            for j in range(columns):
                source = x[start + top * columns + j :]
                target = out[start + j * rows + top :]
                for i in range(min(_TILE, rows - top)):
                    target[i] = source[np.uint64(i * columns)]


@entry
def conjugate(x: Array, out: Array, work: Array) -> None:
    """out = conj(x)"""
    for i in range(out.size):
        out[i] = x[i].conjugate()


@entry
def cast(x: Array, out: Array, work: Array) -> None:
    """out = x, in another precision or made complex."""
    for i in range(out.size):
        out[i] = x[i]


@entry
def real_part(x: Array, out: Array, work: Array) -> None:
    """out = Re(x), the adjoint of making a vector complex."""
    for i in range(out.size):
        out[i] = x[i].real


@entry
def by_parts(x: Array, out: Array, work: Array, a: Address) -> None:
    """out = A Re(x) + i A Im(x), for a real A and complex numbers read as pairs."""
    n = x.size // 2
    m = out.size // 2
    imaginary = work[n:]
    first = work[2 * n :]
    second = work[2 * n + m :]
    for j in range(n):
        work[j] = x[2 * j]
        imaginary[j] = x[2 * j + 1]
    call(a, work, first)
    call(a, imaginary, second)
    for i in range(m):
        out[2 * i] = first[i]
        out[2 * i + 1] = second[i]
