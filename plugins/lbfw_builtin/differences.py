"""Forward differences along every axis, zero past the edge, with the axis as the last index.

`strides` and `lengths` are tuples, so the loops over axes have a fixed count and unroll.
"""

import math
from typing import Any

from numpy import uint64
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]


@lbfw.kernel
def _forward(x: Array, out: Array, work: Array, lengths: Shape, strides: Shape) -> None:
    ndim = len(lengths)
    width = lengths[-1]
    for line in range(x.size // width):
        start = line * width
        for axis in range(ndim - 1):
            stride = strides[axis]
            if start // stride % lengths[axis] == lengths[axis] - 1:
                stride = 0
            for j in range(width):
                at = start + j
                out[uint64(at * ndim + axis)] = x[uint64(at + stride)] - x[uint64(at)]
        for j in range(width - 1):
            at = start + j
            out[uint64(at * ndim + ndim - 1)] = x[uint64(at + 1)] - x[uint64(at)]
        out[uint64((start + width) * ndim - 1)] = 0


@lbfw.kernel
def _adjoint(p: Array, out: Array, work: Array, lengths: Shape, strides: Shape) -> None:
    ndim = len(lengths)
    width = lengths[-1]
    for line in range(out.size // width):
        start = line * width
        end = start + width - 1
        out[uint64(start)] = 0
        if width > 1:
            out[uint64(start)] = -p[uint64(start * ndim + ndim - 1)]
            out[uint64(end)] = p[uint64(end * ndim - 1)]
        for j in range(width - 2):
            at = start + 1 + j
            out[uint64(at)] = p[uint64(at * ndim - 1)] - p[uint64(at * ndim + ndim - 1)]
        for axis in range(ndim - 1):
            index = start // strides[axis] % lengths[axis]
            enters = index > 0
            leaves = index < lengths[axis] - 1
            back = strides[axis] * ndim if enters else 0
            for j in range(width):
                at = (start + j) * ndim + axis
                out[uint64(start + j)] += enters * p[uint64(at - back)] - leaves * p[uint64(at)]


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
