"""Rows of the orthonormal discrete cosine and Fourier transforms.

The kernels are imported on first use, because importing the FFT library takes a fifth of a second.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.fft_pool import without_pool
from lbfw_builtin.multiply import SLICE, multiply
from lbfw_builtin.parameters import chosen_axes, nonnegative, per_axis, switch
from lbfw_builtin.resample import pad, resample

Shape = tuple[int, ...]
Transform = Callable[[Shape, Shape], lbfw.Operator]

# The nanoseconds that the FFT library takes for each real number and each halving of a length.
_LIBRARY_COST = 0.25

# It is about this much slower beyond the caches, and again on a length with a large prime factor.
_SLOWER = 2.0
_HUGE = 1 << 20
_SMALL_PRIMES = 2 * 3 * 5 * 7 * 11 * 13

# From this length a DCT repays the compiling of tiles. Its other steps take so many nanoseconds
# for each sample.
_LONG_DCT = 1 << 15
_STEP_COST = 0.7

# If the kept rows lie in at most this share of an axis's lines, the others are dropped early.
_FEW_LINES = 0.6


def library_cost(numbers: int, length: int) -> float:
    """Guess the nanoseconds of transforms of this length on so many real numbers."""
    awkward = pow(_SMALL_PRIMES, length.bit_length(), length) != 0
    return (
        _LIBRARY_COST * numbers * math.log2(2 * length) * _SLOWER ** (awkward + (numbers >= _HUGE))
    )


def _from_library(
    function: Callable[..., None],
    args: tuple[Any, ...],
    shape: Shape,
    length: int,
    dtype: type,
    **more: Any,
) -> lbfw.Operator:
    """Wrap a function that takes `args`, and then whether to invert."""
    numbers = math.prod(shape) * (2 if dtype is complex else 1)
    return lbfw.Operator(
        function,
        function,
        input_shape=shape,
        dtype=dtype,
        args=(*args, False),
        adjoint_args=(*args, True),
        orthonormal_rows=True,
        dtypes=(np.complex64 if dtype is complex else np.float32,),
        cost=library_cost(numbers, length),
        setup=without_pool,
        **more,
    )


def _by_axes(
    function: Callable[..., None], shape: Shape, axes: Shape, dtype: type, name: str
) -> lbfw.Operator:
    """Return a transform of lines along one axis after another."""
    passes = []
    for axis in axes:
        lines = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        passes.append(
            _from_library(function, (lines,), shape, shape[axis], dtype, name=name, divisible=True)
        )
    return functools.reduce(operator.matmul, passes)


def _long_dct(n: int) -> lbfw.Operator | None:
    """Return the DCT of an even length in passes that cores can share, if tiles suit it."""
    from lbfw_builtin import dct_kernels, fft_plan

    def step(function: Callable[..., None], *args: Any) -> lbfw.Operator:
        return lbfw.Operator(
            function,
            function,
            input_shape=n,
            args=(*args, False),
            adjoint_args=(*args, True),
            dtypes=(np.float32,),
            cost=_STEP_COST * n,
            divisible=True,
        )

    if (fft := fft_plan.one_line(n // 2, as_pairs=True)) is None:
        return None
    whole = step(dct_kernels.untangle, dct_kernels.twiddles(n)) @ fft @ step(dct_kernels.reorder)
    return lbfw.as_operator(whole, orthonormal_rows=True, name="dct")


def _whole_dct(shape: Shape, axes: Shape) -> lbfw.Operator:
    from lbfw_builtin import dct_kernels, fft_kernels

    n = shape[0]
    if len(shape) == 1 and n % 2 == 0:
        if n >= _LONG_DCT and (whole := _long_dct(n)):
            return whole
        plan = dct_kernels.twiddles(n), np.array(axes)
        return _from_library(dct_kernels.dct, plan, shape, n, float, name="dct", work_size=n)
    return _by_axes(fft_kernels.dct, shape, axes, float, "dct")


def whole_dft(shape: Shape, axes: Shape) -> lbfw.Operator:
    """Return the orthonormal DFT along checked axes."""
    from lbfw_builtin import fft_plan

    if whole := fft_plan.tiled(shape, axes):
        return whole
    from lbfw_builtin import fft_kernels

    return _by_axes(fft_kernels.fft, shape, axes, complex, "dft")


def _sampled(
    transform: Transform,
    shapes: tuple[Shape, Shape],
    axes: Shape,
    kept: NDArray[Any] | None,
    inverse: bool,
    centred: bool,
) -> lbfw.Operator:
    """Return the rows `kept` of a map between a signal and its spectrum, of these two shapes."""
    signal, spectrum = shapes
    source, target = shapes[::-1] if inverse else shapes
    lead = min(axes)
    count = math.prod(signal[:lead])
    size = math.prod(target[lead:])
    if count > 1 and size >= SLICE:
        # Slices that keep the same rows go through all the steps one at a time, in cache.
        starts = size * np.arange(count)[:, None]
        if kept is None or np.array_equal(kept, (starts + kept[kept < size]).ravel()):
            own = None if kept is None else kept[kept < size]
            inner = tuple(axis - lead for axis in axes)
            each = _sampled(
                transform, (signal[lead:], spectrum[lead:]), inner, own, inverse, centred
            )
            return lbfw.kron([count, each])

    def directed(shape: Shape, axes: Shape) -> lbfw.Operator:
        return transform(shape, axes).H if inverse else transform(shape, axes)

    def padded(whole: lbfw.Operator) -> lbfw.Operator:
        margins = [(0, m - n) for n, m in zip(source, spectrum, strict=True)]
        return whole if source == spectrum else whole @ pad(source, margins)

    if kept is None and not centred and target == spectrum:
        return padded(directed(spectrum, axes))

    # Moving the origin of the output only picks other rows; that of the input turns their phases.
    where = list(np.unravel_index(np.arange(math.prod(target)) if kept is None else kept, target))
    turns = np.zeros(where[0].size)
    for axis in axes if centred else ():
        where[axis] = (where[axis] - target[axis] // 2) % spectrum[axis]
        turns += where[axis] * (source[axis] // 2) % spectrum[axis] / spectrum[axis]
    picked = padded(_picked(directed, spectrum, axes, where))
    if not centred:
        return picked
    return multiply(turns.size, np.exp((-2j if inverse else 2j) * np.pi * turns)) @ picked


def _picked(transform: Transform, shape: Shape, axes: Shape, where: list[Any]) -> lbfw.Operator:
    """Return the entries `where` of a transform, without the work on lines that hold none."""
    if len(axes) > 1 and math.prod(shape) >= SLICE:
        used = {axis: np.flatnonzero(np.bincount(where[axis])) for axis in axes}
        axis = min(axes, key=lambda axis: used[axis].size / shape[axis])
        if used[axis].size <= _FEW_LINES * shape[axis]:
            lines = resample(
                shape, [used[k] if k == axis else np.arange(n) for k, n in enumerate(shape)]
            )
            where = [
                np.searchsorted(used[k], at) if k == axis else at for k, at in enumerate(where)
            ]
            others = tuple(k for k in axes if k != axis)
            return (
                _picked(transform, lines.output_shape, others, where)
                @ lines
                @ transform(shape, (axis,))
            )
    return transform(shape, axes)[np.ravel_multi_index(where, shape)]


def _partial(
    name: str,
    transform: Transform,
    shape: Any,
    rows: Any,
    inverse: Any,
    axes: Any,
    oversample: Any,
    centred: Any = False,
) -> lbfw.Operator:
    signal = lbfw.as_shape(shape)
    axes = chosen_axes(axes, signal)
    lengths = list(signal)
    for axis, factor in zip(axes, per_axis(oversample, "oversample", len(axes)), strict=True):
        if nonnegative(factor, "oversample") < 1:
            raise ValueError(f"oversample must be at least 1, got {factor}")
        lengths[axis] = round(factor * signal[axis])
    spectrum = lbfw.as_shape(lengths)
    source, target = (spectrum, signal) if switch(inverse, "inverse") else (signal, spectrum)
    kept = None if rows is None else lbfw.as_rows(rows, target).astype(np.intp)
    flat = None if kept is None else kept.ravel()
    if inverse:
        name = f"inverse {name}"
    return lbfw.as_operator(
        _sampled(transform, (signal, spectrum), axes, flat, inverse, switch(centred, "centred")),
        input_shape=source,
        output_shape=target if kept is None else kept.shape,
        name=name if rows is None else f"{name}[rows]",
    )


def dct(
    shape: int | Shape,
    rows: ArrayLike | None = None,
    inverse: bool = False,
    axes: int | Shape | None = None,
    oversample: float | tuple[float, ...] = 1,
) -> lbfw.Operator:
    """``scipy.fft.dctn(x, axes=axes, norm="ortho")``, or its adjoint if `inverse`, then `rows`.

    `shape` is the signal's. Its spectrum is `oversample` times as long on each of the `axes`,
    as if zeros followed the signal.
    """
    return _partial("dct", _whole_dct, shape, rows, inverse, axes, oversample)


def dft(
    shape: int | Shape,
    rows: ArrayLike | None = None,
    inverse: bool = False,
    axes: int | Shape | None = None,
    oversample: float | tuple[float, ...] = 1,
    centred: bool = False,
) -> lbfw.Operator:
    """``scipy.fft.fftn(x, axes=axes, norm="ortho")``, or its adjoint if `inverse`, then `rows`.

    `shape` is the signal's. Its spectrum is `oversample` times as long on each of the `axes`,
    as if zeros followed the signal. If `centred`, the origin of either is at its length // 2.
    """
    return _partial("dft", whole_dft, shape, rows, inverse, axes, oversample, centred)
