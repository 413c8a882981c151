"""The orthonormal DFT as a product of passes, each of which transforms many lines.

An array takes one pass for each axis. A single line of length n₁ n₂ is read as an n₁ × n₂ array
and takes two, with a twist and a transposition between them (Bailey, "FFTs in external or
hierarchical memory", 1990).
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import lbfw
from lbfw_builtin import fft_tiles
from lbfw_builtin.fft_tiles import LANES, UNROLLED

Shape = tuple[int, ...]

# A butterfly's work grows with its radix; beyond this, Bluestein's algorithm is quicker.
_LARGEST_PRIME = 97

# A tile of longer lines no longer fits in the second-level cache.
_LONGEST_LINE = 8192

# Tiles are filled several at a time: as many as have this many slots, which the first-level cache
# holds, or the most for a large array, whose memory is then read in longer runs.
_SLOTS = 320
_MOST_TILES = 8
_LARGE = 1 << 15

# With fewer lines than this, most lanes would be idle.
_FEWEST_LINES = 4

# Nanoseconds for each entry: to copy it in and out, for a halving, and for a unit of an odd radix.
_COPY = 1.3
_HALVING = 0.12
_ODD = 0.06

# From this many entries an array comes from main memory, which makes copying it three times slower.
_HUGE = 1 << 19


class _Lines(NamedTuple):
    """Where the lines of a pass lie: a gap is between two lines, and a step between two samples."""

    blocks: int
    block_gap: int
    lines: int  # in each block
    x_gap: int
    x_step: int
    out_gap: int
    out_step: int


def _radices(n: int) -> list[int] | None:
    """Return the factors of n in the order of the stages, or None if one is too large."""
    factors = []
    for radix in (*UNROLLED, *range(7, _LARGEST_PRIME + 1, 2)):
        while n % radix == 0 and (radix, n & -n) != (8, 16):  # 4 × 4 beats 8 × 2
            factors.append(radix)
            n //= radix
        if n == 1:
            return factors
    return None


def _roots(turns: NDArray[Any], n: int) -> NDArray[Any]:
    centred = np.where(2 * turns > n, turns - n, turns)
    return np.exp(centred * (-2j * np.pi / n))


def _pass(
    size: int, n: int, layout: _Lines, twists: NDArray[Any] | None = None, as_pairs: bool = False
) -> lbfw.Operator:
    """Transform lines of length n. `as_pairs` makes it a real operator on twice the `size`."""
    radices = _radices(n) or []
    done = np.cumprod([1, *radices])
    stages = np.column_stack([done[:-1], radices, n // done[1:]]).astype(np.int64).ravel()
    natural = np.arange(n, dtype=np.int64)
    slots = np.concatenate([natural.reshape(radices).T.ravel(), natural])
    twists = np.empty(0, complex) if twists is None else twists
    looped = sum(radix for radix in radices if radix not in UNROLLED)
    room = (n + looped + 1) | 1  # slots for a tile, the loop's spares, and alignment
    tiles = (
        _MOST_TILES if size >= _LARGE and 1 in (layout.x_gap, layout.out_gap) else _SLOTS // room
    )
    tiles = min(max(tiles, 1), _MOST_TILES)
    plan = _roots(natural, n), stages, slots, twists, np.array([n**-0.5]), (*layout, tiles, room)
    transform = fft_tiles.transform_pairs if as_pairs else fft_tiles.transform
    width = 2 if as_pairs else 1
    return lbfw.Operator(
        transform,
        transform,
        input_shape=width * size,
        dtype=float if as_pairs else complex,
        args=(plan, False),
        adjoint_args=(plan, True),
        work_size=width * tiles * room * LANES,
        orthonormal_rows=True,
        name="dft",
        dtypes=(np.float32 if as_pairs else np.complex64,),
        cost=size * (_COPY * (3 if size >= _HUGE else 1) + _HALVING * math.log2(n) + _ODD * looped),
        divisible=True,
    )


def one_line(n: int, as_pairs: bool = False) -> lbfw.Operator | None:
    """Return the DFT of a single line, or None if tiles do not suit it."""
    divisors = np.flatnonzero(n % np.arange(1, math.isqrt(n) + 1) == 0) + 1
    short = int(divisors[-1])
    long = n // short
    if long > _LONGEST_LINE or _radices(n) is None:
        return None
    # Rows of `LANES` twists, for each group of columns and each frequency along them.
    columns = np.minimum(np.arange(long + -long % LANES), long - 1).reshape(-1, 1, LANES)
    twists = _roots(columns * np.arange(short)[:, None], n).ravel()
    transposing = _Lines(
        blocks=1, block_gap=0, lines=long, x_gap=1, x_step=long, out_gap=short, out_step=1
    )
    in_place = _Lines(
        blocks=1, block_gap=0, lines=short, x_gap=1, x_step=short, out_gap=1, out_step=short
    )
    return _pass(n, long, in_place, None, as_pairs) @ _pass(n, short, transposing, twists, as_pairs)


def _along(shape: Shape, axis: int) -> lbfw.Operator:
    before = math.prod(shape[:axis])
    n = shape[axis]
    after = math.prod(shape[axis + 1 :])
    if after >= min(before, LANES):
        layout = _Lines(
            blocks=before,
            block_gap=n * after,
            lines=after,
            x_gap=1,
            x_step=after,
            out_gap=1,
            out_step=after,
        )
    else:
        gap = n * after
        layout = _Lines(
            blocks=after,
            block_gap=1,
            lines=before,
            x_gap=gap,
            x_step=after,
            out_gap=gap,
            out_step=after,
        )
    return _pass(math.prod(shape), n, layout)


def tiled(shape: Shape, axes: Shape) -> lbfw.Operator | None:
    """Return the DFT along these axes of a flattened array, or None if tiles do not suit it."""
    size = math.prod(shape)
    lengths = [shape[axis] for axis in axes]
    if size in lengths:
        return one_line(size)
    if any(_radices(n) is None for n in lengths):
        return None
    if max(lengths) > _LONGEST_LINE or size // max(lengths) < _FEWEST_LINES:
        return None
    passes = [_along(shape, axis) for axis in sorted(axes, reverse=True)]
    return functools.reduce(operator.matmul, passes)
