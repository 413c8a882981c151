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

_HALF = math.sqrt(0.5)


def twiddles(n: int) -> Array:
    """Return t for each k up to h / 2."""
    return np.exp(np.arange(n // 4 + 1) * (-0.5j * np.pi / n))


# These two spell out their complex products, which Numba is slow to compile: a line has the real
# and the imaginary part of one number. A call in their loops, even for t⁴, makes the DCT up to half
# as slow again. They take k = h − k in a call of its own, since its overlap would forbid
# vectorising. Unsigned indices spare a test for negative ones.


@lbfw.kernel
def _untangle(z: Array, out: Array, turns: Array, first: Any, last: Any) -> None:
    h = np.uint64(z.size // 2)
    one = np.uint64(1)
    for k in range(first, last):
        j = h - k
        c, s = turns[k].real, turns[k].imag  # t
        c4, s4 = 1 - 8 * (c * s) * (c * s), 4 * (c * s) * (c * c - s * s)  # t⁴
        ar, ai = z[k + k], z[k + k + one]  # Z[k]
        br, bi = z[j + j], -z[j + j + one]  # conj Z[h − k]
        tr, ti = c4 * (ai - bi) + s4 * (ar - br), s4 * (ai - bi) - c4 * (ar - br)  # 2 T
        pr, pi = ar + br + tr, ai + bi + ti  # 2 (E + T)
        mr, mi = ar + br - tr, ai + bi - ti  # 2 (E − T)
        hr, hi = c * mr - s * mi, c * mi + s * mr  # t times that
        out[k] = c * pr - s * pi
        out[h + j] = -(c * pi + s * pr)
        out[j] = _HALF * (hr - hi)
        out[h + k] = _HALF * (hr + hi)


@lbfw.kernel
def _tangle(x: Array, z: Array, turns: Array, first: Any, last: Any) -> None:
    h = np.uint64(z.size // 2)
    one = np.uint64(1)
    for k in range(first, last):
        j = h - k
        c, s = turns[k].real, turns[k].imag  # t
        c4, s4 = 1 - 8 * (c * s) * (c * s), 4 * (c * s) * (c * c - s * s)  # t⁴
        ar, ai = x[k], -x[h + j]  # t (E + T)
        br, bi = _HALF * (x[h + k] + x[j]), _HALF * (x[h + k] - x[j])  # t (E − T)
        pr, pi = c * ar + s * ai, c * ai - s * ar  # E + T
        mr, mi = c * br + s * bi, c * bi - s * br  # E − T
        tr, ti = s4 * (pr - mr) - c4 * (pi - mi), c4 * (pr - mr) + s4 * (pi - mi)  # 2 i T / t⁴
        z[k + k] = pr + mr + tr
        z[k + k + one] = pi + mi + ti
        z[j + j] = pr + mr - tr
        z[j + j + one] = ti - pi - mi


@lbfw.kernel
def reorder(x: Array, out: Array, work: Array, inverse: bool, piece: int, pieces: int) -> None:
    """Put the odd samples, reversed, after the even ones, and halve all; or the adjoint."""
    h = x.size // 2
    last = np.uint64(x.size - 1)
    own = range(h * piece // pieces, h * (piece + 1) // pieces)
    if inverse:
        for j in own:
            out[np.uint64(2 * j)] = x[np.uint64(j)] / 2
            out[np.uint64(2 * j + 1)] = x[last - np.uint64(j)] / 2
    else:
        for j in own:
            out[np.uint64(j)] = x[np.uint64(2 * j)] / 2
            out[last - np.uint64(j)] = x[np.uint64(2 * j + 1)] / 2


@lbfw.kernel
def untangle(
    x: Array, out: Array, work: Array, turns: Array, inverse: bool, piece: int, pieces: int
) -> None:
    """Make X of the orthonormal FFT of what `reorder` gives; or the adjoint."""
    h = x.size // 2
    pairs = (h - 1) // 2
    first = np.uint64(1 + pairs * piece // pieces)
    last = np.uint64(1 + pairs * (piece + 1) // pieces)
    end = np.uint64(h // 2 + 1) if piece == pieces - 1 else last
    if inverse:
        _tangle(x, out, turns, first, last)
        _tangle(x, out, turns, last, end)
    else:
        _untangle(x, out, turns, first, last)
        _untangle(x, out, turns, last, end)
    if piece == 0:
        other = x[h if inverse else 1]
        out[0] = (x[0] + other) / _HALF
        out[1 if inverse else h] = (x[0] - other) / _HALF


@lbfw.kernel
def dct(x: Array, out: Array, work: Array, turns: Array, axes: Array, inverse: bool) -> None:
    """All three steps, with the library's FFT."""
    z = np.frombuffer(work, turns.dtype)  # `view` is three times slower to compile
    pieces = axes.size  # which is 1; a literal would compile both kernels again
    piece = pieces - 1
    if inverse:
        untangle(x, work, work, turns, inverse, piece, pieces)
    else:
        reorder(x, work, work, inverse, piece, pieces)
    rocket_fft.c2c(z, z, axes, not inverse, z.size**-0.5, 1)
    if inverse:
        reorder(work, out, work, inverse, piece, pieces)
    else:
        untangle(work, out, work, turns, inverse, piece, pieces)
