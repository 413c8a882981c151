"""Rows of the orthonormal discrete cosine and Fourier transforms."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.parameters import switch


def _partial(
    name: str,
    functions: tuple[Callable[..., None], Callable[..., None]],
    dtype: type,
    shape: int | tuple[int, ...],
    rows: ArrayLike | None,
    inverse: bool,
) -> lbfw.Operator:
    shape = lbfw.as_shape(shape)
    forward, adjoint = functions[::-1] if switch(inverse, "inverse") else functions
    period = math.prod(shape) * (2 ** len(shape) if dtype is float else 1)
    whole = lbfw.Operator(
        forward,
        adjoint,
        input_shape=shape,
        dtype=dtype,
        args=(shape, np.arange(len(shape)), period**-0.5),
        orthonormal_rows=True,
        name=f"inverse {name}" if inverse else name,
    )
    return whole if rows is None else whole[rows]


def dct(
    shape: int | tuple[int, ...], rows: ArrayLike | None = None, inverse: bool = False
) -> lbfw.Operator:
    """``scipy.fft.dctn(x, norm="ortho")``, or `idctn` if `inverse`, then `rows`."""
    from lbfw_builtin import fft_kernels  # importing the FFT library takes a fifth of a second

    return _partial("dct", (fft_kernels.dct, fft_kernels.idct), float, shape, rows, inverse)


def dft(
    shape: int | tuple[int, ...], rows: ArrayLike | None = None, inverse: bool = False
) -> lbfw.Operator:
    """``scipy.fft.fftn(x, norm="ortho")``, or `ifftn` if `inverse`, then `rows`."""
    from lbfw_builtin import fft_kernels

    return _partial("dft", (fft_kernels.fft, fft_kernels.ifft), complex, shape, rows, inverse)
