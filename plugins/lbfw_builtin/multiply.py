"""Elementwise multiplication, with broadcasting."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import finite_array, in_single
from lbfw_builtin.resample import identity

Array = NDArray[Any]

#: From this many entries a slice of an array repays being an operator of its own.
SLICE = 1024

# Nanoseconds for each byte of the values, with the two vectors that stream beside them.
_BYTE_COST = 0.04

# Magnitudes this close to 1 count as 1: the rounding of exp(iθ), or of a normalisation.
_UNIT_ROUNDING = 1e-14


@lbfw.kernel
def _forward(x: Array, out: Array, work: Array, values: Array) -> None:
    for i in range(out.size):
        out[i] = values[i] * x[i]


@lbfw.kernel
def _adjoint(y: Array, out: Array, work: Array, values: Array) -> None:
    for i in range(out.size):
        out[i] = values[i].conjugate() * y[i]


def _elementwise(values: Array) -> lbfw.Operator:
    is_real = values.dtype.kind != "c"
    return lbfw.Operator(
        _forward,
        _adjoint,
        input_shape=values.size,
        dtype=values.dtype,
        args=(values.ravel(),),
        norm_bound=float(np.abs(values).max()) or None,
        name="multiply",
        dtypes=(np.float32, np.complex64, np.complex128) if is_real else in_single(values),
        cost=_BYTE_COST * values.nbytes,
    )


def multiply(
    shape: int | tuple[int, ...], values: ArrayLike, rows: ArrayLike | None = None
) -> lbfw.Operator:
    """``values * x``, broadcast as by NumPy, then `rows`.

    `shape` is that of x. Values with more axes, such as one map for each coil, give an output
    with those axes too.
    """
    shape = lbfw.as_shape(shape)
    values = finite_array(values, "values")
    try:
        full = lbfw.as_shape(np.broadcast_shapes(shape, values.shape))
    except ValueError as error:
        raise ValueError(
            f"values {values.shape} must broadcast with shape {shape}: {error}"
        ) from None
    values = np.broadcast_to(values, full)
    size = math.prod(shape)
    own = (1,) * (len(full) - len(shape)) + shape
    copied = tuple(axis for axis, length in enumerate(full) if length != own[axis])
    if not copied:
        whole = _elementwise(values)
    elif size >= SLICE and math.prod(own[: copied[-1]]) == 1:
        whole = lbfw.vstack([_elementwise(part) for part in values.reshape(-1, size)])
    else:
        copies = np.broadcast_to(np.arange(size).reshape(own), full)
        whole = _elementwise(values) @ identity(size)[copies.ravel()]
    peak = float(np.abs(values).max())  # a unit that keeps the squares in range
    relative = values / peak if peak else values
    norms = peak * np.sqrt((np.abs(relative) ** 2).sum(axis=copied))  # of the columns
    whole = lbfw.as_operator(
        whole,
        orthonormal_columns=bool(np.abs(norms - 1).max() < _UNIT_ROUNDING),
        norm_bound=float(norms.max()) or None,
        input_shape=shape,
        output_shape=full,
        name="multiply",
    )
    return whole if rows is None else whole[rows]
