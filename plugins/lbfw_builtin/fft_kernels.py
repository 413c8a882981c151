"""rocket-fft's transforms, written straight into the output."""

from typing import Any

import numpy as np
import rocket_fft
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]


@lbfw.kernel
def dct(
    x: Array,
    out: Array,
    work: Array,
    shape: Shape,
    axes: Array,
    scale: float,
    inverse: bool,
    cores: int,
) -> None:
    kind = 3 if inverse else 2
    rocket_fft.dct(x.reshape(shape), out.reshape(shape), axes, kind, scale, True, cores)


@lbfw.kernel
def fft(
    x: Array,
    out: Array,
    work: Array,
    shape: Shape,
    axes: Array,
    scale: float,
    inverse: bool,
    cores: int,
) -> None:
    rocket_fft.c2c(x.reshape(shape), out.reshape(shape), axes, not inverse, scale, cores)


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
    cores: int,
) -> None:
    """Multiply the spectrum of a real array, of shape `half`, by `gains` or their conjugates."""
    spectrum = np.frombuffer(work, gains.dtype)
    rocket_fft.r2c(x.reshape(shape), spectrum.reshape(half), axes, True, 1.0, cores)
    for k in range(gains.size):
        spectrum[k] *= gains[k].conjugate() if conjugate else gains[k]
    rocket_fft.c2r(spectrum.reshape(half), out.reshape(shape), axes, False, 1.0, cores)


def use_cores(dtype: Any, cores: int) -> tuple[int]:
    """The `setup` that gives these functions their last argument."""
    return (cores,)
