"""Subsampled Gaussian blur, one axis at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import nonnegative

Array = NDArray[Any]

# The kernel ends this many standard deviations out, as in scipy.ndimage.
_TRUNCATE = 4.0

# Our names for the boundaries and scipy.ndimage's, as np.pad's. Each makes the blur symmetric.
_PADDING = {
    "zero": "constant",
    "constant": "constant",
    "periodic": "wrap",
    "wrap": "wrap",
    "reflect": "symmetric",
}


@lbfw.kernel
def _convolve(
    x: Array, out: Array, padded: Array, taps: Array, sources: Array, length: int, stride: int
) -> None:
    """Filter the axis of this length and stride.

    A block of `length * stride` entries is padded, with `sources` giving the sample that each
    padded position repeats, or -1 for zero. Then each tap is one long contiguous loop.
    """
    block = length * stride
    radius = taps.size // 2
    for start in range(0, x.size, block):
        signal, result = x[start : start + block], out[start : start + block]
        middle = padded[radius * stride :]
        for i in range(block):
            middle[i] = signal[i]
            result[i] = taps[radius] * signal[i]
        for edge in range(2 * radius):
            at = edge if edge < radius else edge + length
            for i in range(stride):
                inside = sources[at] >= 0
                padded[at * stride + i] = signal[sources[at] * stride + i] if inside else 0.0
        for k in range(radius):
            before, after = padded[k * stride :], padded[(2 * radius - k) * stride :]
            tap = taps[k]
            for i in range(block):
                result[i] += tap * (before[i] + after[i])


def _along(axis: int, shape: tuple[int, ...], width: float, padding: Any) -> lbfw.Operator:
    length, stride = shape[axis], math.prod(shape[axis + 1 :])
    radius = int(_TRUNCATE * width + 0.5)
    padded_shape = lbfw.as_shape((length + 2 * radius, stride))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (width or 1.0)) ** 2)
    sources = np.pad(np.arange(1, length + 1), radius, padding) - 1
    return lbfw.Operator(
        _convolve,
        _convolve,
        input_shape=shape,
        args=(taps / taps.sum(), sources, length, stride),
        work_size=math.prod(padded_shape),
        norm_bound=1.0,
        name="blur",
    )


def blur(
    shape: int | tuple[int, ...],
    width: float | tuple[float, ...],
    rows: ArrayLike | None = None,
    boundary: str = "zero",
) -> lbfw.Operator:
    """``scipy.ndimage.gaussian_filter(x, width)``, then `rows`.

    `width` is the standard deviation in samples, one for all axes or one for each.
    `boundary` is "zero", "periodic" or "reflect".
    """
    shape = lbfw.as_shape(shape)
    widths = np.ravel(width).tolist() * (1 if np.ndim(width) else len(shape))
    if len(widths) != len(shape):
        raise ValueError(f"width must be one number or one for each axis of {shape}, got {width}")
    if boundary not in _PADDING:
        raise ValueError(f"boundary must be 'zero', 'periodic' or 'reflect', got {boundary!r}")
    whole, *others = (
        _along(axis, shape, nonnegative(each, "width"), _PADDING[boundary])
        for axis, each in enumerate(widths)
    )
    for other in others:
        whole = other @ whole
    return whole if rows is None else whole[rows]
