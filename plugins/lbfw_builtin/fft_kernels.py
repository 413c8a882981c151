"""rocket-fft's transforms, written straight into the output."""

from typing import Any

import rocket_fft
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]


@lbfw.kernel
def dct(x: Array, out: Array, work: Array, shape: Shape, axes: Array, scale: float) -> None:
    rocket_fft.dct(x.reshape(shape), out.reshape(shape), axes, 2, scale, True, 1)


@lbfw.kernel
def idct(x: Array, out: Array, work: Array, shape: Shape, axes: Array, scale: float) -> None:
    rocket_fft.dct(x.reshape(shape), out.reshape(shape), axes, 3, scale, True, 1)


@lbfw.kernel
def fft(x: Array, out: Array, work: Array, shape: Shape, axes: Array, scale: float) -> None:
    rocket_fft.c2c(x.reshape(shape), out.reshape(shape), axes, True, scale, 1)


@lbfw.kernel
def ifft(x: Array, out: Array, work: Array, shape: Shape, axes: Array, scale: float) -> None:
    rocket_fft.c2c(x.reshape(shape), out.reshape(shape), axes, False, scale, 1)
