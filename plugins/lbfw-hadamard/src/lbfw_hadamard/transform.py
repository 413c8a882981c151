"""Check the user's parameters and build the operator."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_hadamard.kernels import walsh_hadamard

ORDERS = ("natural", "sequency", "dyadic")

# Nanoseconds for each sample: to read it, and for each stage.
READ_COST = 0.5
STAGE_COST = 0.08


def hadamard(
    shape: int | Sequence[int],
    rows: ArrayLike | None = None,
    order: str = "natural",
    axes: int | Sequence[int] | None = None,
) -> lbfw.Operator:
    """The orthonormal Walsh–Hadamard transform. It is its own inverse.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the signal. The length of each of the `axes` must be a power of two.
    rows : array_like, optional
        The outputs to keep, as flat indices or a mask, counted in `order`.
    order : {"natural", "sequency", "dyadic"}
        The order of the patterns along each axis: Sylvester's, as in `scipy.linalg.hadamard`;
        Walsh's, where pattern k changes sign k times; or Paley's, from coarse scales to fine.
    axes : int or sequence of int, optional
        The axes to transform, by default all.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.operator("hadamard", shape=4) @ [1.0, 1.0, 1.0, 1.0]
    array([2., 0., 0., 0.])
    """
    shape = lbfw.as_shape(shape)
    every = range(len(shape))
    try:
        chosen = normalize_axis_tuple(every if axes is None else axes, len(shape), "axes")
    except (TypeError, ValueError) as error:
        raise ValueError(f"axes must be distinct axes of shape {shape}: {error}") from None
    if any(shape[axis] & (shape[axis] - 1) for axis in chosen):
        raise ValueError(
            f"every length in shape must be a power of two, got {shape}; pad or crop the signal"
        )
    if not isinstance(order, str) or order not in ORDERS:
        raise ValueError(f"order must be one of {ORDERS}, got {order!r}")
    if len(chosen) == len(shape):
        whole = _whole(shape, order)
    else:
        whole = lbfw.kron(_whole((n,), order) if k in chosen else n for k, n in enumerate(shape))
    return whole if rows is None else whole[rows]


def _whole(shape: tuple[int, ...], order: str) -> lbfw.Operator:
    # H_m ⊗ H_n = H_mn, so one flat transform serves every shape. With rows permuted by P the
    # matrix is still symmetric, P H = H Pᵀ, so the kernel can permute as it reads its input.
    size = math.prod(shape)
    inverses = [np.argsort(_natural_rows(n, order)) for n in shape]
    reads = np.arange(size, dtype=np.uint32 if size <= 2**32 else np.uint64).reshape(shape)
    return lbfw.Operator(
        walsh_hadamard,
        walsh_hadamard,
        input_shape=shape,
        args=(reads[np.ix_(*inverses)].ravel(),),
        orthonormal_rows=True,
        name="hadamard",
        cost=size * (READ_COST + STAGE_COST * math.log2(size)),
    )


def _natural_rows(n: int, order: str) -> NDArray[np.intp]:
    """Return the row of Sylvester's matrix at each position of `order`."""
    k = np.arange(n)
    if order == "natural":
        return k
    bit_reversed = k.reshape((2,) * (n.bit_length() - 1)).T.ravel()
    return bit_reversed if order == "dyadic" else bit_reversed[k ^ (k >> 1)]  # by Gray code
