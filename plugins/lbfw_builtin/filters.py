"""Direct convolution: each line of the output is a weighted sum of shifted lines of the input.

Along the last axis a line is first padded, and split into its `step` phases, so that only the
samples kept are computed and every loop is contiguous. Along the others, a table names the lines.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

import lbfw
from lbfw_builtin.parameters import in_single
from lbfw_builtin.resample import extended, flat_indices, resample

Array = NDArray[Any]
Shape = tuple[int, ...]

#: For each line, where its terms start; and for each term, its offset and its weight.
Table = tuple[Array, Array, Array]

# Terms added in one sweep, with their weights in registers. Lines have a multiple of this many.
_GROUP = 4

# This much of a line stays in the first-level cache between sweeps.
_CHUNK = 1024

# Spreading the nonzeros one by one wins when fewer than one entry in this many is nonzero.
_SPARSE_RATIO = 50

# Smaller inputs do not repay compiling that.
_SPARSE_SIZE = 1 << 16

# Entries sampled to judge that.
_SAMPLES = 1021

# Entries tested for zero together. The compiler would unroll a shorter test, and not vectorise it.
_BATCH = 64

# Shorter lines do not fill vectors, so their axis is moved out of the way.
_SHORTEST_LINE = 16

# Nanoseconds for each real product, and to start a term.
_PRODUCT_COST = 0.08
_TERM_COST = 1.5


@lbfw.kernel
def _sums(
    x: Array, out: Array, work: Array, table: Table, margin: int, piece: int, pieces: int
) -> None:
    """out[i, j] = Σₖ weights[k] x[offsets[k] + j], over the terms k of line i.

    With a `margin`, the offsets are those in a copy of x with that many zeros around each line.
    """
    starts, offsets, weights = table
    length = out.size // (starts.size - 1)
    source = x
    if margin:
        short = length - margin
        at = 0
        for start in range(0, x.size + 1, short):
            for j in range(margin):
                work[uint64(at + j)] = 0
            for j in range(short if start < x.size else 0):
                work[uint64(at + margin + j)] = x[uint64(start + j)]
            at += length
        source = work
    at = out.size * piece // pieces
    stop = out.size * (piece + 1) // pieces
    i = at // length
    first = at - i * length
    while at < stop:
        count = length - first if length - first < _CHUNK else _CHUNK
        if count > stop - at:
            count = stop - at
        here = uint64(first)
        to = uint64(at)
        for j in range(uint64(count)):
            out[to + j] = 0
        k = starts[i]
        while k < starts[i + 1]:
            a, p = offsets[k] + here, weights[k]
            b, q = offsets[k + 1] + here, weights[k + 1]
            c, r = offsets[k + 2] + here, weights[k + 2]
            d, s = offsets[k + 3] + here, weights[k + 3]
            for j in range(uint64(count)):
                pair = p * source[a + j] + q * source[b + j]
                out[to + j] += pair + r * source[c + j] + s * source[d + j]
            k += _GROUP
        at += count
        first += count
        if first == length:
            i += 1
            first = 0


@lbfw.kernel
def _skipping_zeros(
    x: Array,
    out: Array,
    work: Array,
    table: Table,
    reverse: Table,
    margin: int,
    piece: int,
    pieces: int,
) -> None:
    """`_sums` without shifts. A sparse x is spread from its nonzeros, by the adjoint's table."""
    found = 0
    stride = x.size // _SAMPLES | 1  # odd, so as not to follow one column
    for k in range(0, x.size, stride):
        found += x[k] != 0
    if found * stride * _SPARSE_RATIO >= x.size:
        _sums(x, out, work, table, margin, piece, pieces)
        return
    starts, offsets, weights = reverse
    length = x.size // (starts.size - 1)
    first = length * piece // pieces
    last = length * (piece + 1) // pieces
    for start in range(first, out.size, length):
        for j in range(last - first):
            out[uint64(start + j)] = 0
    for i in range(starts.size - 1):
        for at in range(first, last, _BATCH):
            here = uint64(i * length + at)
            count = min(_BATCH, last - at)
            if count == _BATCH:
                found = 0
                for j in range(_BATCH):
                    found += x[here + uint64(j)] != 0
                if not found:
                    continue
            for j in range(count):
                value = x[here + uint64(j)]
                if value != 0:
                    for k in range(starts[i], starts[i + 1]):
                        out[offsets[k] + uint64(at + j)] += weights[k].conjugate() * value


def _table(lines: int, targets: Array, offsets: Array, weights: Array) -> Table:
    """Sort terms by the line that they add to, and fill up each line's last group with zeros."""
    order = np.argsort(targets, kind="stable")
    counts = np.bincount(targets, minlength=lines)
    room = np.maximum(-(-counts // _GROUP), 1) * _GROUP
    starts = np.r_[0, np.cumsum(room)]
    places = np.arange(order.size) + (starts[:-1] - np.cumsum(counts) + counts)[targets[order]]
    all_offsets = np.zeros(starts[-1], uint64)
    all_weights = np.zeros(starts[-1], weights.dtype)
    all_offsets[places] = offsets[order]
    all_weights[places] = weights[order]
    return starts.astype(np.int64), all_offsets, all_weights


def _weighted_lines(
    counts: tuple[int, int], length: int, margin: int, terms: list[Array], bound: float | None
) -> lbfw.Operator:
    """out[i, j] = Σ w x[l, j + s] over the terms (i, l, s, w), for j < length and s ≤ margin."""
    targets, sources, shifts, weights = (each[terms[1] >= 0] for each in terms)
    pitch = length + margin
    table = _table(counts[0], targets, sources * pitch + shifts, weights)
    reverse = _table(counts[1], sources, targets * pitch + margin - shifts, weights.conj())
    skips = margin == 0 and counts[1] * length >= _SPARSE_SIZE
    return lbfw.Operator(
        _skipping_zeros if skips else _sums,
        _sums,
        input_shape=counts[1] * pitch,
        output_shape=counts[0] * length,
        dtype=weights.dtype,
        args=(table, reverse, 0) if skips else (table, 0),
        adjoint_args=(reverse, margin),
        work_size=counts[0] * pitch + margin if margin else 0,
        norm_bound=bound,
        name="filter",
        dtypes=in_single(weights),
        cost=_terms_cost(table[2].size, length, weights),
        divisible=True,
    )


def _terms_cost(terms: int, length: int, weights: Array) -> float:
    return terms * (_TERM_COST + _PRODUCT_COST * length * (4 if weights.dtype.kind == "c" else 1))


def _is_across(after: int, taps: Array) -> bool:
    """Whether the axes after the kernel's make the lines; their table must not dwarf the data."""
    return after >= max(_SHORTEST_LINE, int(np.count_nonzero(taps)))


def direct_cost(shape: Shape, taps: Array, steps: Shape, after: int) -> float:
    """Guess the nanoseconds of `direct`."""
    *lines, length = (-(-n // step) for n, step in zip(shape, steps, strict=True))
    if _is_across(after, taps):
        length, after = after, length
    return _terms_cost(math.prod(lines) * after * int(np.count_nonzero(taps)), length, taps)


def direct(shape: Shape, taps: Array, steps: Shape, mode: Any, after: int) -> lbfw.Operator:
    """Convolve along the axes of `shape`, in an array with one more axis, of length `after`."""
    if _is_across(after, taps):
        shape = *shape, after
        taps = taps[..., None]
        steps = *steps, 1
        after = 1
    flipped = np.flip(taps)
    places = np.nonzero(flipped) if taps.any() else np.nonzero(np.ones_like(flipped))
    sources = [
        extended(n, (size - 1) // 2, size // 2, mode)
        for n, size in zip(shape, taps.shape, strict=True)
    ]
    kept = [-(-n // step) for n, step in zip(shape, steps, strict=True)]
    length = kept[-1]
    step = min(steps[-1], taps.shape[-1])  # phases past the kernel are unused
    margin = (taps.shape[-1] - 1) // steps[-1]
    count = math.prod(kept[:-1])

    # Sample j of phase r is sample j × step + r of the padded line.
    at = np.arange(length + margin) * steps[-1] + np.arange(step)[:, None]
    phases = np.where(at < sources[-1].size, sources[-1].take(at, mode="clip"), -1).ravel()
    lines = np.empty((count, places[0].size), np.int64)
    for k, place in enumerate(zip(*places, strict=True)):
        picks = [s[p::by][:m] for s, p, by, m in zip(sources, place, steps, kept, strict=True)]
        lines[:, k] = flat_indices(picks[:-1], shape[:-1]).ravel()
    lines = np.where(lines < 0, -1, lines * step + places[-1] % steps[-1])
    terms = np.broadcast_arrays(
        np.arange(count)[:, None], lines, places[-1] // steps[-1], flipped[places]
    )
    counts = count, math.prod(shape[:-1]) * step
    # Schur's test, roughly: no line is read more than `most` times.
    most = np.bincount(lines[lines >= 0]).max(initial=1)
    bound = math.sqrt(most) * float(np.abs(taps).sum()) or None
    whole = _weighted_lines(counts, length, margin, list(terms), bound)
    if (margin, steps[-1]) != (0, 1):
        sides = math.prod(shape[:-1]), shape[-1]
        whole = whole @ resample(sides, [np.arange(sides[0]), phases], steps[-1])
    return whole if after == 1 else lbfw.kron([whole, after])
