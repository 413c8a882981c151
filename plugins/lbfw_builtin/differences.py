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
    ndim = uint64(len(lengths))
    width = uint64(lengths[-1])
    for start in range(0, x.size, lengths[-1]):
        row = x[start:]
        target = out[start * len(lengths) :]
        for axis in range(len(lengths)):
            if axis == len(lengths) - 1:
                ahead = x[start + 1 :]
                stop = width - uint64(1)
                target[stop * ndim + uint64(axis)] = 0
            else:
                at_edge = start // strides[axis] % lengths[axis] == lengths[axis] - 1
                ahead = x[start + (0 if at_edge else strides[axis]) :]
                stop = width
            for j in range(stop):
                target[j * ndim + uint64(axis)] = ahead[j] - row[j]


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
