"""Work out every offset that the kernels use, so that they need no modulo and know no shape.

With filters g₀ (low) and g₁ (high) of F taps and p = F/2 − 1, one level along one axis is

    analysis     c_r[i] = Σ_k g_r[k] x[2i + k − p]
    synthesis    x[2i + r − p] = Σ_t Σ_s g_s[2t + r] c_s[i − t]

with periodic indices. Either way, two outputs are weighted sums of the same F inputs.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lbfw_wavelets.kernels import GROUP


def build(
    shape: tuple[int, ...], bank: NDArray[np.float64], depth: int
) -> tuple[tuple[Any, ...], int]:
    """Return the arguments of the kernels after `work`, and the length of `work`.

    Returns
    -------
    lines : ndarray, shape (L, 2)
        For each line along the last axis of each level's block: its offset, and whether it
        starts in the next coarser block.
    levels : ndarray, shape (depth, ndim + 3)
        For each level: half its lines' length, its range in `lines`, and the boundaries in
        `routes` of its passes along the other axes.
    buffers : tuple of int
        The offsets in `work` of four half-lines, the margin around each, and p mod 2.
    analysis, synthesis : tuple
        The weights of the two outputs, shape (2, F); the offsets of the F inputs in the line
        buffers; and `routes`, whose rows hold the offsets of F input lines and two output lines.
    """
    delay = bank.shape[1] // 2 - 1
    bank = np.pad(bank, ((0, 0), (0, -bank.shape[1] % GROUP)))
    taps = bank.shape[1]
    k = np.arange(taps)
    r = np.arange(2)

    size = math.prod(shape)
    margin = taps // 2
    pitch = shape[-1] // 2 + 2 * margin
    halves = size + margin + pitch * np.arange(4)

    starts = np.arange(0, size, shape[-1]).reshape(shape[:-1])
    lines: list[NDArray[Any]] = []
    levels = []
    down = [np.empty((0, taps + 2), int)]
    up = [np.empty((0, taps + 2), int)]
    for level in range(depth):
        block = np.asarray(starts[tuple(slice(n >> level) for n in starts.shape)])
        nested = np.zeros_like(block)
        nested[tuple(slice(n // 2) for n in block.shape)] = level + 1 < depth
        first = sum(map(len, lines))
        lines.append(np.column_stack([block.ravel(), nested.ravel()]))
        bounds = [sum(map(len, down))]
        for axis, n in enumerate(block.shape):
            half = n // 2
            i = np.arange(half)[:, None]
            splits = np.hstack([(2 * i + k - delay) % n, i + half * r])
            merges = np.hstack([(i - k // 2) % half + half * (k % 2), (2 * i + r - delay) % n])
            along = np.moveaxis(block, axis, -1)
            down.append(along[..., splits].reshape(-1, taps + 2))
            up.append(along[..., merges].reshape(-1, taps + 2))
            bounds.append(bounds[-1] + block.size // 2)
        levels.append([shape[-1] >> (level + 1), first, first + block.size, *bounds])

    analysis = (
        np.ascontiguousarray(bank),
        _offsets(halves[(k - delay) % 2] + (k - delay) // 2),
        _offsets(np.vstack(down)),
    )
    synthesis = (
        np.ascontiguousarray(bank[k % 2, k - k % 2 + r[:, None]]),
        _offsets(halves[k % 2] + delay // 2 - k // 2),
        _offsets(np.vstack(up)),
    )
    buffers = (*halves.tolist(), margin, delay % 2)
    return (np.vstack(lines), np.array(levels), buffers, analysis, synthesis), size + 4 * pitch


def _offsets(values: NDArray[Any]) -> NDArray[np.uint64]:
    return np.ascontiguousarray(values, dtype=np.uint64)
