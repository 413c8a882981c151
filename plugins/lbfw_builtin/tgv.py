"""Total generalised variation of the second order, which leaves ramps as well as steps.

Bredies, Kunisch and Pock, "Total generalized variation" (2010). It is the least, over slopes w, of

    Σ ‖∇u − w‖ + ratio Σ ‖E w‖,

where E w is the symmetric part of w's gradient. x holds u, and then a plane of w for each axis.

The grid is staggered: a slope lies between two points, and is zero past the edge. So u is a sum of
cosines, and w one of sines along its own axis, and DᴴD mixes only the planes at each frequency.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lbfw
from lbfw_builtin.differences import along, differences
from lbfw_builtin.fourier import dct
from lbfw_builtin.parameters import nonnegative, require_room

Array = NDArray[Any]
Shape = tuple[int, ...]

# The slopes are this many times their planes. A sees none of them, so the solver's step for A
# would only hold them back.
_SLOPE_UNIT = 2.0

# Building D and its basis takes the room of about this many numbers for each of x and each plane.
_ROOM = 30


def _operator(points: Shape, ratio: float) -> tuple[Any, int]:
    """Return D, and the length of its runs of rows: at each point, one for each of the two sums."""
    from scipy import sparse

    axes = range(len(points))
    size = math.prod(points)
    steps = [along(points, axis, differences(points[axis])) for axis in axes]
    count = 1 + len(axes)
    planes = [sparse.eye_array(size, count * size, k=k * size) for k in range(count)]
    u = planes[0]
    w = [_SLOPE_UNIT * plane for plane in planes[1:]]
    first = [steps[a] @ u - w[a] for a in axes]
    second = [-ratio * steps[a].T @ w[a] for a in axes]
    for a, b in itertools.combinations(axes, 2):
        second.append(ratio / math.sqrt(2) * (steps[b] @ w[a] + steps[a] @ w[b]))
    length = len(second)
    rows = sparse.vstack([*first, *[0 * u] * (length - len(first)), *second], format="csr")
    rows.eliminate_zeros()
    by_point = np.arange(rows.shape[0]).reshape(2, length, size).transpose(0, 2, 1)
    return rows[by_point.ravel()], length


@lbfw.kernel
def _to_cosines(x: Array, out: Array, work: Array, lengths: Array, strides: Array) -> None:
    """Take each slope's sines to cosines, by differences, and its idle last entry to a constant."""
    size = x.size // (1 + lengths.size)
    out[:size] = x[:size]
    for axis, n in enumerate(lengths):
        stride = strides[axis]
        share = 1 / math.sqrt(n)
        for first in range((1 + axis) * size, (2 + axis) * size, n * stride):
            last = first + (n - 1) * stride
            for row in range(first, last + 1, stride):
                for j in range(stride):
                    behind = x[row - stride + j] if row > first else 0
                    here = x[row + j] if row < last else 0
                    out[row + j] = behind - here + share * x[last + j]


@lbfw.kernel
def _to_sines(y: Array, out: Array, work: Array, lengths: Array, strides: Array) -> None:
    size = y.size // (1 + lengths.size)
    out[:size] = y[:size]
    for axis, n in enumerate(lengths):
        stride = strides[axis]
        share = 1 / math.sqrt(n)
        for first in range((1 + axis) * size, (2 + axis) * size, n * stride):
            last = first + (n - 1) * stride
            for j in range(first, last):
                out[j] = y[j + stride] - y[j]
            for j in range(stride):
                out[last + j] = share * y[first + j : last + j + 1 : stride].sum()


@lbfw.kernel
def _mix(x: Array, out: Array, work: Array, factors: Array) -> None:
    """Plane k of the output is the sum of factors[k, j] times plane j."""
    count, _, size = factors.shape
    out[:] = 0
    for k in range(count):
        mixed = out[k * size : (k + 1) * size]
        for j in range(count):
            plane = x[j * size : (j + 1) * size]
            for i in range(size):
                mixed[i] += factors[k, j, i] * plane[i]


def _basis(points: Shape, factors: Array) -> lbfw.Operator:
    """Return the transform to frequencies, and then `_mix`."""
    shape = len(factors), *points
    strides = [math.prod(points[axis + 1 :]) for axis in range(len(points))]
    options: dict[str, Any] = {"input_shape": shape, "dtypes": (np.float32, complex, np.complex64)}
    transposed = factors.transpose(1, 0, 2).copy()
    mixing = lbfw.Operator(_mix, _mix, args=(factors,), adjoint_args=(transposed,), **options)
    slopes = lbfw.Operator(
        _to_cosines, _to_sines, args=(np.array(points), np.array(strides)), **options
    )
    return mixing @ dct(shape, axes=tuple(range(1, len(shape)))) @ slopes


def _gram(points: Shape, ratio: float) -> tuple[lbfw.Operator, Array]:
    """Return the basis that diagonalises DᴴD, and the eigenvalues."""
    of_axes = [2 * np.sin(np.pi / 2 * np.arange(n) / n) for n in points]  # what a difference gains
    gains = np.stack(np.meshgrid(*of_axes, indexing="ij"), axis=-1).reshape(-1, len(points))
    squares = (gains**2).sum(axis=1)[:, None, None]
    identity = np.eye(len(points))
    of_slopes = identity + ratio**2 / 2 * (squares * identity + gains[:, :, None] * gains[:, None])
    coupling = -_SLOPE_UNIT * gains[:, None]
    blocks = [[squares, coupling], [coupling.transpose(0, 2, 1), _SLOPE_UNIT**2 * of_slopes]]
    values, vectors = np.linalg.eigh(np.block(blocks))
    values[0, 0] = 0  # that of a constant u
    vectors[:, 1:] /= np.where(gains > 0, gains, 1.0)[:, :, None]
    return _basis(points, vectors.transpose(2, 1, 0).copy()), values.T.clip(0)


def tgv(shape: int | Shape, ratio: float = 2.0) -> lbfw.Penalty:
    """Total generalised variation of x[0], whose slopes along each axis are the other planes.

    So for a picture, x has the shape (3, rows, columns), and A should see only x[0]. A change of
    slope costs `ratio` times as much as a step of the same size.
    """
    shape = lbfw.as_shape(shape)
    ratio = nonnegative(ratio, "ratio")
    count, *points = shape
    if not points or count != len(shape):
        raise ValueError(
            "tgv needs an x with a plane for the signal and one for its slope along each axis, "
            f"got shape {shape}. For a signal of that shape, pass A @ lbfw.operator('identity', "
            f"shape={(len(shape) + 1, *shape)}, rows=range({math.prod(shape)}))"
        )
    require_room(_ROOM * count * math.prod(shape), f"tgv on shape {shape}")
    D, length = _operator(tuple(points), ratio)
    operator = lbfw.as_operator(D, input_shape=shape)
    return lbfw.Penalty.of_groups(
        shape, length, operator=operator, gram=_gram(tuple(points), ratio), name="tgv"
    )
