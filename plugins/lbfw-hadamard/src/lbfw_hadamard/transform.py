"""Check the user's parameters and build the operator."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_hadamard.kernels import walsh_hadamard

ORDERS = ("natural", "sequency", "dyadic")


def hadamard(
    shape: int | Sequence[int], rows: ArrayLike | None = None, order: str = "natural"
) -> lbfw.Operator:
    """The orthonormal Walsh–Hadamard transform along every axis. It is its own inverse.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the signal. Each length must be a power of two.
    rows : array_like, optional
        The outputs to keep, as flat indices or a mask, counted in `order`.
    order : {"natural", "sequency", "dyadic"}
        The order of the patterns along each axis: Sylvester's, as in `scipy.linalg.hadamard`;
        Walsh's, where pattern k changes sign k times; or Paley's, from coarse scales to fine.
    """
    shape = lbfw.as_shape(shape)
    if any(n & (n - 1) for n in shape):
        raise ValueError(
            f"every length in shape must be a power of two, got {shape}; pad or crop the signal"
        )
    if not isinstance(order, str) or order not in ORDERS:
        raise ValueError(f"order must be one of {ORDERS}, got {order!r}")

    # H_m ⊗ H_n = H_mn, so one flat transform serves every shape. With rows permuted by P the
    # matrix is still symmetric, P H = H Pᵀ, so the kernel can permute as it reads its input.
    size = math.prod(shape)
    inverses = [np.argsort(_natural_rows(n, order)) for n in shape]
    reads = np.arange(size, dtype=np.uint32 if size <= 2**32 else np.uint64).reshape(shape)
    whole = lbfw.Operator(
        walsh_hadamard,
        walsh_hadamard,
        input_shape=shape,
        args=(reads[np.ix_(*inverses)].ravel(),),
        orthonormal_rows=True,
        name="hadamard",
    )
    return whole if rows is None else whole[rows]


def _natural_rows(n: int, order: str) -> NDArray[np.intp]:
    """Return the row of Sylvester's matrix at each position of `order`."""
    k = np.arange(n)
    if order == "natural":
        return k
    bit_reversed = k.reshape((2,) * (n.bit_length() - 1)).T.ravel()
    return bit_reversed if order == "dyadic" else bit_reversed[k ^ (k >> 1)]  # by Gray code
