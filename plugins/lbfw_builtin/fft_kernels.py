"""rocket-fft's transforms, written straight into the output.

Each gets one thread (see `fft_pool`), and lbfw shares the lines between threads of its own. `lines`
is (before, length, after).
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
def _share(lines: Shape, size: int, piece: int, pieces: int) -> tuple[int, Shape, Shape]:
    """Return the start, shape and strides of one piece's lines, which lie along the middle axis.

    Views made from these compile far sooner than slices do.
    """
    before, length, after = lines
    strides = length * after * size, after * size, size
    count = before if before >= pieces else after
    first = count * piece // pieces
    own = count * (piece + 1) // pieces - first
    if before >= pieces:
        return first * length * after, (own, length, after), strides
    return first, (before, length, own), strides


@lbfw.kernel
def dct(
    x: Array, out: Array, work: Array, lines: Shape, inverse: bool, piece: int, pieces: int
) -> None:
    start, shape, strides = _share(lines, x.itemsize, piece, pieces)
    source = as_strided(x[start:], shape, strides)
    target = as_strided(out[start:], shape, strides)
    rocket_fft.dct(source, target, _MIDDLE, 3 if inverse else 2, (2 * lines[1]) ** -0.5, True, 1)


@lbfw.kernel
def fft(
    x: Array, out: Array, work: Array, lines: Shape, inverse: bool, piece: int, pieces: int
) -> None:
    start, shape, strides = _share(lines, x.itemsize, piece, pieces)
    source = as_strided(x[start:], shape, strides)
    target = as_strided(out[start:], shape, strides)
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
