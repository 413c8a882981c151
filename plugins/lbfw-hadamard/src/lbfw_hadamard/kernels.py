"""The fast transform: log₂ n stages of butterflies (a, b) → (a + b, a − b), in any order.

Indices are unsigned in the inner loops: Numba tests a signed one for counting from the end,
which prevents vectorisation.
"""

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

import lbfw

Floats = NDArray[np.float64]
Four = tuple[float, float, float, float]

TILE = 16  # Strides below this are too short for vector loops, so those stages run in registers.
BLOCK = 4096  # 32 KiB, finished while it is in the first-level cache. TILE times a power of four.


@lbfw.kernel
def butterfly(a: float, b: float, c: float, d: float) -> Four:
    """H₄ (a, b, c, d)"""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@lbfw.kernel
def read_four(x: Floats, reads: NDArray[Any], i: int) -> Four:
    a, b = x[reads[uint64(i)]], x[reads[uint64(i + 1)]]
    return butterfly(a, b, x[reads[uint64(i + 2)]], x[reads[uint64(i + 3)]])


@lbfw.kernel
def write_four(out: Floats, i: int, stride: int, values: Four) -> None:
    out[uint64(i)], out[uint64(i + stride)] = values[0], values[1]
    out[uint64(i + 2 * stride)], out[uint64(i + 3 * stride)] = values[2], values[3]


@lbfw.kernel
def first_stages(x: Floats, reads: NDArray[Any], out: Floats, scale: float) -> None:
    """out = scale (I ⊗ H₁₆) x[reads]"""
    for i in range(0, out.size, TILE):
        a, b = read_four(x, reads, i), read_four(x, reads, i + 4)
        c, d = read_four(x, reads, i + 8), read_four(x, reads, i + 12)
        for j in range(4):
            values = butterfly(scale * a[j], scale * b[j], scale * c[j], scale * d[j])
            write_four(out, i + j, 4, values)


@lbfw.kernel
def later_stages(v: Floats, stride: int) -> None:
    """v = (H ⊗ I_stride) v, two stages a sweep while two remain."""
    while 4 * stride <= v.size:
        for offset in range(0, v.size, 4 * stride):
            # The mask changes nothing, but keeps LLVM from testing the four ranges for overlap
            # once for the whole sweep. There they interleave, and it would run scalar code.
            start = offset & (v.size - 1)
            a, b = uint64(start), uint64(start + stride)
            c, d = uint64(start + 2 * stride), uint64(start + 3 * stride)
            for j in range(uint64(stride)):
                values = butterfly(v[a + j], v[b + j], v[c + j], v[d + j])
                v[a + j], v[b + j], v[c + j], v[d + j] = values
        stride *= 4
    if stride < v.size:
        b = uint64(stride)
        for j in range(b):
            v[j], v[b + j] = v[j] + v[b + j], v[j] - v[b + j]


@lbfw.kernel
def walsh_hadamard(x: Floats, out: Floats, work: Floats, reads: NDArray[Any]) -> None:
    """out = H x[reads] / √n"""
    scale = 1 / np.sqrt(x.size)
    if x.size < TILE:
        for i in range(x.size):
            out[i] = scale * x[reads[i]]
        later_stages(out, 1)
        return
    for start in range(0, x.size, BLOCK):
        block = out[start : start + BLOCK]
        first_stages(x, reads[start : start + BLOCK], block, scale)
        later_stages(block, TILE)
    later_stages(out, BLOCK)
