"""The orthonormal DCT of an even length n = 2h, by one complex FFT of length h.

Makhoul, "A fast cosine transform in one and two dimensions" (1980). The FFT library's own DCT
spends more than half its time in scalar passes around that FFT; these passes vectorise.

The even samples followed by the odd ones reversed, read as h complex numbers, have the FFT Z.
With t = exp(−iπk / 2n), E = (Z[k] + conj Z[h−k]) / 2 and T = t⁴ (Z[k] − conj Z[h−k]) / 2i,

    X[k] − i X[n−k] = √(2/n) t (E + T),    X[h−k] + i X[h+k] = √(2/n) exp(iπ/4) t (E − T).
"""

import math
from typing import Any

import numpy as np
import rocket_fft
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]

_EIGHTH_TURN = complex(math.sqrt(0.5), math.sqrt(0.5))


def twiddles(n: int) -> Array:
    """Return t for each k up to h / 2."""
    return np.exp(np.arange(n // 4 + 1) * (-0.5j * np.pi / n))


@lbfw.kernel
def _spans(h: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The k from 1 to h / 2, with k = h − k apart: its overlap would forbid vectorising."""
    return (min(h, 1), (h + 1) // 2), ((h + 1) // 2, h // 2 + 1)


@lbfw.kernel
def _untangle(z: Array, out: Array, turns: Array, span: tuple[int, int]) -> None:
    h = np.uint64(z.size)  # unsigned indices spare the loop a test for negative ones
    for k in range(np.uint64(span[0]), np.uint64(span[1])):
        t, a, b = turns[k], z[k], z[h - k].conjugate()
        odd = (t * t) * (t * t) * (a - b)
        odd = complex(odd.imag, -odd.real)
        low, high = t * (a + b + odd), _EIGHTH_TURN * t * (a + b - odd)
        out[k], out[h + h - k], out[h - k], out[h + k] = low.real, -low.imag, high.real, high.imag


@lbfw.kernel
def _tangle(x: Array, z: Array, turns: Array, span: tuple[int, int]) -> None:
    h = np.uint64(z.size)
    for k in range(np.uint64(span[0]), np.uint64(span[1])):
        t = turns[k].conjugate()
        low = t * complex(x[k], -x[h + h - k])
        high = _EIGHTH_TURN.conjugate() * t * complex(x[h - k], x[h + k])
        odd = (t * t) * (t * t) * (low - high)
        odd = complex(-odd.imag, odd.real)
        z[k], z[h - k] = low + high + odd, (low + high - odd).conjugate()


@lbfw.kernel
def dct(x: Array, out: Array, work: Array, turns: Array, axes: Array) -> None:
    h, z, last = x.size // 2, work.view(turns.dtype), np.uint64(x.size - 1)
    for j in range(h):
        work[j], work[last - np.uint64(j)] = x[2 * j], x[2 * j + 1]
    rocket_fft.c2c(z, z, axes, True, (2 * x.size) ** -0.5, 1)
    out[0], out[h] = math.sqrt(2) * (work[0] + work[1]), math.sqrt(2) * (work[0] - work[1])
    for span in _spans(h):
        _untangle(z, out, turns, span)


@lbfw.kernel
def idct(x: Array, out: Array, work: Array, turns: Array, axes: Array) -> None:
    h, z, last = x.size // 2, work.view(turns.dtype), np.uint64(x.size - 1)
    work[0], work[1] = math.sqrt(2) * (x[0] + x[h]), math.sqrt(2) * (x[0] - x[h])
    for span in _spans(h):
        _tangle(x, z, turns, span)
    rocket_fft.c2c(z, z, axes, False, (2 * x.size) ** -0.5, 1)
    for j in range(h):
        out[2 * j], out[2 * j + 1] = work[j], work[last - np.uint64(j)]
