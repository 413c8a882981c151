"""Mallat's pyramid algorithm, following the offsets of `plan.build`.

Each level filters a corner block: first every line along the last axis, through buffers with
periodic margins, then along each other axis, by combining whole lines. So all the arithmetic is
in one contiguous loop.

Indices are unsigned in the inner loops: Numba tests a signed one for counting from the end,
which prevents vectorisation.
"""

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

import lbfw

Floats = NDArray[np.float64]
Table = NDArray[Any]
Index = int | np.int64
Direction = tuple[Floats, Table, Table]

# Taps applied in one sweep, with their weights in registers. Filters are padded to a multiple.
GROUP = 8


@lbfw.kernel
def weighted_sum(w: Any, v: Any) -> float:
    left = w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3]
    return left + w[4] * v[4] + w[5] * v[5] + w[6] * v[6] + w[7] * v[7]


@lbfw.kernel
def group(a: Table, k: int) -> Any:
    return a[k], a[k + 1], a[k + 2], a[k + 3], a[k + 4], a[k + 5], a[k + 6], a[k + 7]


@lbfw.kernel
def combine(
    source: Floats,
    inputs: Table,
    weights: Floats,
    target: Floats,
    one: Index,
    two: Index,
    count: int,
) -> None:
    """target[(one, two)[r] + j] = Σ_k weights[r, k] source[inputs[k] + j], for j < count."""
    for k in range(0, weights.shape[1], GROUP):
        a, b, c, d, e, f, g, h = group(inputs, k)
        w_one, w_two = group(weights[0], k), group(weights[1], k)
        for j in range(uint64(count)):
            v = (source[a + j], source[b + j], source[c + j], source[d + j],
                 source[e + j], source[f + j], source[g + j], source[h + j])  # fmt: skip
            sum_one, sum_two = weighted_sum(w_one, v), weighted_sum(w_two, v)
            if k:
                sum_one += target[uint64(one) + j]
                sum_two += target[uint64(two) + j]
            target[uint64(one) + j] = sum_one
            target[uint64(two) + j] = sum_two


@lbfw.kernel
def wrap(work: Floats, start: int, count: int, margin: int) -> None:
    """Extend a buffer periodically. Going outwards, the margin may be longer than the period."""
    for j in range(margin):
        work[uint64(start + count + j)] = work[uint64(start + j)]
        work[uint64(start - 1 - j)] = work[uint64(start + count - 1 - j)]


@lbfw.kernel
def copy(source: Floats, start: int, target: Floats, to: int, count: int) -> None:
    for j in range(count):
        target[uint64(to + j)] = source[uint64(start + j)]


@lbfw.kernel
def filter_other_axes(out: Floats, work: Floats, level: Table, direction: Direction) -> None:
    """Filter along each axis but the last, alternating between the arrays to end in `out`."""
    weights, _, routes = direction
    bounds = level[3:]
    for axis in range(bounds.size - 1):
        source, target = (out, work) if (bounds.size - axis) % 2 else (work, out)
        for i in range(bounds[axis], bounds[axis + 1]):
            one, two = np.int64(routes[i, -2]), np.int64(routes[i, -1])
            combine(source, routes[i], weights, target, one, two, 2 * level[0])


@lbfw.kernel
def analyse(
    x: Floats,
    out: Floats,
    work: Floats,
    lines: Table,
    levels: Table,
    buffers: tuple[int, ...],
    analysis: Direction,
    synthesis: Direction,
) -> None:
    """out = W x, from the finest level to the coarsest."""
    even, odd, _, _, margin, _ = buffers
    weights, inputs, _ = analysis
    target = work if levels.shape[1] % 2 else out  # by the parity of the number of axes
    for depth in range(len(levels)):
        source = out if depth else x
        half = levels[depth, 0]
        for start in lines[levels[depth, 1] : levels[depth, 2], 0]:
            line = source[start:]
            for j in range(half):
                work[uint64(even + j)] = line[2 * j]
                work[uint64(odd + j)] = line[2 * j + 1]
            wrap(work, even, half, margin)
            wrap(work, odd, half, margin)
            combine(work, inputs, weights, target, start, start + half, half)
        filter_other_axes(out, work, levels[depth], analysis)


@lbfw.kernel
def synthesise(
    y: Floats,
    out: Floats,
    work: Floats,
    lines: Table,
    levels: Table,
    buffers: tuple[int, ...],
    analysis: Direction,
    synthesis: Direction,
) -> None:
    """out = Wᵀ y, from the coarsest level to the finest."""
    low, high, one, two, margin, skew = buffers
    weights, inputs, _ = synthesis
    target = work if levels.shape[1] % 2 else out
    # The two outputs are x[2i − p] and x[2i + 1 − p], so an odd p swaps their roles.
    even, odd = (two, one + 1) if skew else (one, two)
    for depth in range(len(levels) - 1, -1, -1):
        half = levels[depth, 0]
        for i in range(levels[depth, 1], levels[depth, 2]):
            start = lines[i, 0]
            nested = lines[i, 1]
            if nested:
                copy(out, start, work, low, half)
            else:
                copy(y, start, work, low, half)
            copy(y, start + half, work, high, half)
            wrap(work, low, half, margin)
            wrap(work, high, half, margin)
            combine(work, inputs, weights, work, one, two, half + skew)
            line = target[start:]
            for j in range(half):
                line[2 * j] = work[uint64(even + j)]
                line[2 * j + 1] = work[uint64(odd + j)]
        filter_other_axes(out, work, levels[depth], synthesis)
