"""rocket-fft's transforms, written straight into the output.

Each gets one thread, since the library's pool would outlive the call and raises if it cannot start.
lbfw shares the lines between threads of its own. `lines` is (before, length, after).
"""

from typing import Any

import numpy as np
import rocket_fft
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]

_MIDDLE = np.array([1])


@lbfw.kernel
def _share(x: Array, lines: Shape, piece: int, pieces: int) -> Array:
    """Return one piece's lines, which lie along the middle axis."""
    before, length, after = lines
    size = x.itemsize
    strides = length * after * size, after * size, size
    count = before if before >= pieces else after
    first = count * piece // pieces
    own = count * (piece + 1) // pieces - first
    start = first * length * after if before >= pieces else first
    shape = (own, length, after) if before >= pieces else (before, length, own)
    return as_strided(x[start:], shape, strides)  # which compiles far sooner than slices do


@lbfw.kernel
def dct(
    x: Array, out: Array, work: Array, lines: Shape, inverse: bool, piece: int, pieces: int
) -> None:
    source = _share(x, lines, piece, pieces)
    target = _share(out, lines, piece, pieces)
    rocket_fft.dct(source, target, _MIDDLE, 3 if inverse else 2, (2 * lines[1]) ** -0.5, True, 1)


@lbfw.kernel
def fft(
    x: Array, out: Array, work: Array, lines: Shape, inverse: bool, piece: int, pieces: int
) -> None:
    source = _share(x, lines, piece, pieces)
    target = _share(out, lines, piece, pieces)
    rocket_fft.c2c(source, target, _MIDDLE, not inverse, lines[1] ** -0.5, 1)


@lbfw.kernel
def convolve(
    x: Array,
    out: Array,
    work: Array,
    gains: Array,
    shape: Shape,
    half: Shape,
    axes: Array,
    conjugate: bool,
) -> None:
    """Multiply the spectrum of a real array, of shape `half`, by `gains` or their conjugates."""
    spectrum = np.frombuffer(work, gains.dtype)
    rocket_fft.r2c(x.reshape(shape), spectrum.reshape(half), axes, True, 1.0, 1)
    for k in range(gains.size):
        spectrum[k] *= gains[k].conjugate() if conjugate else gains[k]
    rocket_fft.c2r(spectrum.reshape(half), out.reshape(shape), axes, False, 1.0, 1)
