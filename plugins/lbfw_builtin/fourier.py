"""Rows of the orthonormal discrete cosine and Fourier transforms.

The kernels are imported on first use, because importing the FFT library takes a fifth of a second.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.parameters import switch


def _partial(
    name: str,
    functions: tuple[Callable[..., None], Callable[..., None]],
    rows: ArrayLike | None,
    inverse: bool,
    **details: Any,
) -> lbfw.Operator:
    if switch(inverse, "inverse"):
        name, functions = f"inverse {name}", functions[::-1]
    whole = lbfw.Operator(*functions, orthonormal_rows=True, name=name, **details)
    return whole if rows is None else whole[rows]


def dct(
    shape: int | tuple[int, ...], rows: ArrayLike | None = None, inverse: bool = False
) -> lbfw.Operator:
    """``scipy.fft.dctn(x, norm="ortho")``, or `idctn` if `inverse`, then `rows`."""
    from lbfw_builtin import dct_kernels, fft_kernels

    shape = lbfw.as_shape(shape)
    n, axes = math.prod(shape), np.arange(len(shape))
    if len(shape) == 1 and n % 2 == 0:
        halved, tables = (dct_kernels.dct, dct_kernels.idct), (dct_kernels.twiddles(n), axes)
        return _partial("dct", halved, rows, inverse, input_shape=n, args=tables, work_size=n)
    functions, args = (fft_kernels.dct, fft_kernels.idct), (shape, axes, (n << len(shape)) ** -0.5)
    return _partial("dct", functions, rows, inverse, input_shape=shape, args=args)


def dft(
    shape: int | tuple[int, ...], rows: ArrayLike | None = None, inverse: bool = False
) -> lbfw.Operator:
    """``scipy.fft.fftn(x, norm="ortho")``, or `ifftn` if `inverse`, then `rows`."""
    from lbfw_builtin import fft_kernels

    shape = lbfw.as_shape(shape)
    functions = fft_kernels.fft, fft_kernels.ifft
    args = shape, np.arange(len(shape)), math.prod(shape) ** -0.5
    return _partial("dft", functions, rows, inverse, input_shape=shape, dtype=complex, args=args)
