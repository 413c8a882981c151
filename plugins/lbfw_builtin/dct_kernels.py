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


# These two spell out their complex products, which Numba is slow to compile, and take k = h − k in
# a call of its own: its overlap would forbid vectorising.


@lbfw.kernel
def _untangle(z: Array, out: Array, turns: Array, first: Any, last: Any) -> None:
    h, one = np.uint64(z.size // 2), np.uint64(1)  # unsigned indices spare a test for negative ones
    for k in range(first, last):
        c, s, j = turns[k].real, turns[k].imag, h - k
        c4, s4 = 1 - 8 * (c * s) * (c * s), 4 * (c * s) * (c * c - s * s)
        ar, ai, br, bi = z[k + k], z[k + k + one], z[j + j], -z[j + j + one]
        tr, ti = c4 * (ai - bi) + s4 * (ar - br), s4 * (ai - bi) - c4 * (ar - br)
        pr, pi, mr, mi = ar + br + tr, ai + bi + ti, ar + br - tr, ai + bi - ti
        hr, hi = c * mr - s * mi, c * mi + s * mr
        out[k], out[h + j] = c * pr - s * pi, -(c * pi + s * pr)
        out[j], out[h + k] = _HALF * (hr - hi), _HALF * (hr + hi)


@lbfw.kernel
def _tangle(x: Array, z: Array, turns: Array, first: Any, last: Any) -> None:
    h, one = np.uint64(z.size // 2), np.uint64(1)
    for k in range(first, last):
        c, s, j = turns[k].real, turns[k].imag, h - k
        c4, s4 = 1 - 8 * (c * s) * (c * s), 4 * (c * s) * (c * c - s * s)
        ar, ai, br, bi = x[k], -x[h + j], _HALF * (x[h + k] + x[j]), _HALF * (x[h + k] - x[j])
        lr, li, hr, hi = c * ar + s * ai, c * ai - s * ar, c * br + s * bi, c * bi - s * br
        tr, ti = s4 * (lr - hr) - c4 * (li - hi), c4 * (lr - hr) + s4 * (li - hi)
        z[k + k], z[k + k + one] = lr + hr + tr, li + hi + ti
        z[j + j], z[j + j + one] = lr + hr - tr, ti - li - hi


@lbfw.kernel
def dct(x: Array, out: Array, work: Array, turns: Array, axes: Array, inverse: bool) -> None:
    h, last, scale = x.size // 2, np.uint64(x.size - 1), (2 * x.size) ** -0.5
    z = np.frombuffer(work, turns.dtype)  # `view` is three times slower to compile
    one, middle, end = np.uint64(1), np.uint64((h + 1) // 2), np.uint64(h // 2 + 1)
    if inverse:
        work[0], work[1] = (x[0] + x[h]) / _HALF, (x[0] - x[h]) / _HALF
        _tangle(x, work, turns, one, middle)
        _tangle(x, work, turns, middle, end)
    else:
        for j in range(h):
            work[j], work[last - np.uint64(j)] = x[2 * j], x[2 * j + 1]
    rocket_fft.c2c(z, z, axes, not inverse, scale, 1)
    if inverse:
        for j in range(h):
            out[2 * j], out[2 * j + 1] = work[j], work[last - np.uint64(j)]
    else:
        out[0], out[h] = (work[0] + work[1]) / _HALF, (work[0] - work[1]) / _HALF
        _untangle(work, out, turns, one, middle)
        _untangle(work, out, turns, middle, end)
