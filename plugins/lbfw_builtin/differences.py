"""Forward differences along every axis, zero past the edge, with the axis as the last index.

`strides` and `lengths` are tuples, so the loops over axes have a fixed count and unroll.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]


@lbfw.kernel
def _forward(x: Array, out: Array, work: Array, lengths: Shape, strides: Shape) -> None:
    count, width = np.uint64(len(lengths)), np.uint64(lengths[-1])
    for start in range(0, x.size, lengths[-1]):
        row, target = x[start:], out[start * len(lengths) :]
        for axis in range(len(lengths)):
            if axis == len(lengths) - 1:
                ahead, stop = x[start + 1 :], width - np.uint64(1)
                target[stop * count + np.uint64(axis)] = 0
            else:
                at_edge = start // strides[axis] % lengths[axis] == lengths[axis] - 1
                ahead, stop = x[start + (0 if at_edge else strides[axis]) :], width
            for j in range(stop):
                target[j * count + np.uint64(axis)] = ahead[j] - row[j]


@lbfw.kernel
def _adjoint(p: Array, out: Array, work: Array, lengths: Shape, strides: Shape) -> None:
    count, width, one = np.uint64(len(lengths)), np.uint64(lengths[-1]), np.uint64(1)
    for start in range(0, out.size, lengths[-1]):
        row, own = out[start:], p[(start + 1) * len(lengths) - 1 :]
        row[0] = -own[0] * (width > one)
        for j in range(one, width):
            row[j] = own[(j - one) * count] - own[j * count]
        if width > one:
            row[width - one] = own[(width - one - one) * count]
        for axis in range(len(lengths) - 1):
            index = start // strides[axis] % lengths[axis]
            here = p[start * len(lengths) + axis :]
            behind = p[(start - (strides[axis] if index else 0)) * len(lengths) + axis :]
            enters, leaves = 1.0 if index else 0.0, 1.0 if index < lengths[axis] - 1 else 0.0
            for j in range(width):
                row[j] += enters * behind[j * count] - leaves * here[j * count]


def differences(shape: Shape) -> lbfw.Operator:
    """Return the map from x to its gradient, of shape (*shape, len(shape))."""
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return lbfw.Operator(
        _forward,
        _adjoint,
        input_shape=shape,
        output_shape=(*shape, len(shape)),
        args=(shape, strides),
        norm_bound=2 * math.sqrt(len(shape)),
        dtypes=(complex,),
        cost=0.5 * len(shape) * math.prod(shape),
        name="differences",
    )
