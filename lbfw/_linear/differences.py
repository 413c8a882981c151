"""Forward differences along some axes, zero past the edge, with the axis as the last index.

The loops run over rows of `width` entries. Along most axes a row's neighbour is another row, and
only along the last one is it the same row, shifted. `lengths`, `strides` and `factors` are those of
the chosen axes; they are tuples, so the loops over them have a fixed count and unroll.
"""

import math

from numpy import uint64

from lbfw._compiled.jit import kernel
from lbfw._kernels import compose
from lbfw._operators.base import Operator
from lbfw._types import Array

Shape = tuple[int, ...]
Factors = tuple[float, ...]


@kernel
def _forward(
    x: Array, out: Array, work: Array, lengths: Shape, strides: Shape, factors: Factors, width: int
) -> None:
    count = len(lengths)
    for start in range(0, x.size, width):
        row = x[start:]
        target = out[start * count :]
        for axis in range(count):
            if strides[axis] < width:
                ahead = x[start + 1 :]
                stop = uint64(width - 1)
                target[stop * uint64(count) + uint64(axis)] = 0
            else:
                at_edge = start // strides[axis] % lengths[axis] == lengths[axis] - 1
                ahead = x[start + (0 if at_edge else strides[axis]) :]
                stop = uint64(width)
            for j in range(stop):
                target[j * uint64(count) + uint64(axis)] = factors[axis] * (ahead[j] - row[j])


@kernel
def _adjoint(
    p: Array, out: Array, work: Array, lengths: Shape, strides: Shape, factors: Factors, width: int
) -> None:
    count = len(lengths)
    for line in range(out.size // width):
        start = line * width
        end = start + width - 1
        if strides[-1] < width:
            factor = factors[-1]
            out[uint64(start)] = -factor * p[uint64(start * count + count - 1)]
            out[uint64(end)] = factor * p[uint64(end * count - 1)]
            for j in range(width - 2):
                at = start + 1 + j
                inflow = p[uint64(at * count - 1)] - p[uint64(at * count + count - 1)]
                out[uint64(at)] = factor * inflow
        else:
            for j in range(width):
                out[uint64(start + j)] = 0
        for axis in range(count):
            if strides[axis] < width:
                continue
            index = start // strides[axis] % lengths[axis]
            enters = factors[axis] if index > 0 else 0.0
            leaves = factors[axis] if index < lengths[axis] - 1 else 0.0
            back = strides[axis] * count if index > 0 else 0
            for j in range(width):
                at = (start + j) * count + axis
                out[uint64(start + j)] += enters * p[uint64(at - back)] - leaves * p[uint64(at)]


def differences(shape: Shape, axes: Shape, factors: Factors) -> Operator:
    """Return the map from x to its gradient along these rising axes: shape (*shape, len(axes))."""
    lengths = tuple(shape[axis] for axis in axes)
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in axes)
    width = lengths[-1] if strides[-1] == 1 else strides[-1]
    return Operator(
        _forward,
        _adjoint,
        input_shape=shape,
        output_shape=(*shape, len(axes)),
        args=(lengths, strides, factors, width),
        norm_bound=2 * math.hypot(*factors),
        dtypes=(complex,),
        cost=0.5 * len(axes) * math.prod(shape),
        name="differences",
    )


def channels_last(shape: Shape, axis: int) -> Operator:
    """Return the map that moves this axis to the end."""
    after = math.prod(shape[axis + 1 :])
    return Operator(
        compose.transpose,
        compose.transpose,
        input_shape=shape,
        output_shape=(*shape[:axis], *shape[axis + 1 :], shape[axis]),
        args=(shape[axis], after),
        adjoint_args=(after, shape[axis]),
        orthonormal_rows=True,
        dtypes=(complex,),
        cost=math.prod(shape),
        name="moveaxis",
    )
