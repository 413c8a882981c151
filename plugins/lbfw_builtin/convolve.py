"""Convolution with any kernel, and Gaussian blur."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin import filters
from lbfw_builtin.fft_pool import without_pool
from lbfw_builtin.fourier import library_cost, whole_dft
from lbfw_builtin.multiply import multiply
from lbfw_builtin.parameters import count, finite_array, nonnegative, per_axis, require_room
from lbfw_builtin.resample import extended, identity, padding, resample

Array = NDArray[Any]
Shape = tuple[int, ...]

# A Gaussian ends this many standard deviations out, as in scipy.ndimage.
_TRUNCATE = 4.0

# Even a Gaussian much wider than the signal has all its taps stored, so its width has a limit.
_WIDEST = 100_000

# A kernel this close to an outer product, beside its largest entry, differs by rounding alone.
_RANK_ONE = 1e-14

# A convolution by FFT holds about this many arrays of the padded shape.
_FFT_COPIES = 4


def _fast_length(least: int) -> int:
    """Return the first length from `least` on that has no prime factor above 5."""
    odd = (3**a * 5**b for a in range(least.bit_length()) for b in range(least.bit_length()))
    return min(k << ((least - 1) // k).bit_length() for k in odd)


def _circular_lengths(shape: Shape, taps: Array, mode: str) -> Shape:
    """Return lengths at which a circular convolution is quick, and wraps only where it should."""
    return tuple(
        n if mode == "wrap" and n == _fast_length(n) else _fast_length(n + size - 1)
        for n, size in zip(shape, taps.shape, strict=True)
    )


def _wrapped(taps: Array, lengths: Sequence[int], origins: Sequence[int]) -> Array:
    """Lay the taps on a periodic grid, with the one at `origins` first."""
    grid = np.zeros(lengths, taps.dtype)
    sides = zip(taps.shape, origins, lengths, strict=True)
    np.add.at(grid, np.ix_(*((np.arange(size) - at) % n for size, at, n in sides)), taps)
    return grid


def _circular(grid: Array, after: int) -> lbfw.Operator:
    shape = *grid.shape, after
    axes = tuple(range(grid.ndim))
    if grid.dtype.kind == "c":
        transform = whole_dft(shape, axes)
        return transform.H @ multiply(shape, np.fft.fftn(grid)[..., None]) @ transform
    from lbfw_builtin import fft_kernels

    gains = np.repeat(np.fft.rfftn(grid)[..., None], after, axis=-1)
    args = gains.ravel() / grid.size, shape, gains.shape, np.array(axes)
    return lbfw.Operator(
        fft_kernels.convolve,
        fft_kernels.convolve,
        input_shape=shape,
        args=(*args, False),
        adjoint_args=(*args, True),
        work_size=2 * gains.size,
        norm_bound=float(np.abs(gains).max()) or None,
        name="circular convolution",
        dtypes=(np.float32,),
        cost=_circular_cost(grid.size, after),
        setup=without_pool,
    )


def _circular_cost(size: int, after: int) -> float:
    return 2 * library_cost(size * after, size)


def _by_fft(shape: Shape, taps: Array, steps: Shape, mode: Any, after: int) -> lbfw.Operator:
    lengths = _circular_lengths(shape, taps, mode)
    require_room(math.prod(lengths) * after * _FFT_COPIES, "the convolution")
    sources = []
    origins = []
    for n, size, length in zip(shape, taps.shape, lengths, strict=True):
        left, right = (0, 0) if length == n else ((size - 1) // 2, size // 2)
        sources.append(
            np.r_[extended(n, left, right, mode), np.full(length - n - left - right, -1)]
        )
        origins.append(left + size // 2)
    whole = _circular(_wrapped(taps, lengths, origins), after)
    rest = (after,) if after > 1 else ()
    if lengths != shape:
        whole = whole @ resample(shape + rest, [*sources, *map(np.arange, rest)])
    if lengths != shape or max(steps) > 1:
        kept = [np.arange(0, n, step) for n, step in zip(shape + rest, (*steps, 1), strict=False)]
        whole = resample(lengths + rest, kept, 1 if rest else steps[-1]) @ whole
    return whole


def _schur_bound(shape: Shape, taps: Array, steps: Shape, mode: Any) -> float:
    """Return √(largest row sum × largest column sum), which is tight for a positive kernel."""
    # The column sums repeat away from the ends, so the middle of a long axis can be left out.
    sides = list(zip(shape, taps.shape, steps, strict=True))
    short = [min(n, n % step + (2 * size // step + 2) * step) for n, size, step in sides]
    lengths = [n + size - 1 for n, size in zip(short, taps.shape, strict=True)]
    comb = np.zeros(lengths)
    peak = np.abs(taps).max()
    comb[tuple(slice(0, n, step) for n, step in zip(short, steps, strict=True))] = 1
    weights = _wrapped(np.abs(np.flip(taps)) / peak, lengths, [0] * taps.ndim)
    sums = np.fft.ifftn(np.fft.fftn(comb) * np.fft.fftn(weights)).real
    folded = np.zeros([n + 1 for n in short])  # the last place collects the zeros
    sources = (
        extended(n, (k - 1) // 2, k // 2, mode) for n, k in zip(short, taps.shape, strict=True)
    )
    np.add.at(folded, np.ix_(*sources), sums)
    return peak * math.sqrt(weights.sum() * folded[(slice(-1),) * taps.ndim].max(initial=0))


def _spectral_bound(shape: Shape, taps: Array, steps: Shape, mode: Any) -> float:
    """Return the norm of a circular convolution that contains this one, times the padding's."""
    lengths = []
    copies = 1
    for n, size, step in zip(shape, taps.shape, steps, strict=True):
        if mode == "wrap" and n % step == 0:
            lengths.append(n)
        else:
            lengths.append(step * _fast_length(-(-(n + size - 1) // step)))
            copies *= np.bincount(extended(n, (size - 1) // 2, size // 2, mode) + 1)[1:].max()
    peak = np.abs(taps).max()
    power = np.abs(np.fft.fftn(_wrapped(taps / peak, lengths, [0] * taps.ndim))) ** 2
    aliases = power.reshape(
        [k for n, by in zip(lengths, steps, strict=True) for k in (by, n // by)]
    )
    return peak * math.sqrt(copies * aliases.mean(axis=tuple(range(0, aliases.ndim, 2))).max())


def _filter(shape: Shape, taps: Array, steps: Shape, mode: Any) -> lbfw.Operator:
    """Convolve directly or by FFT, leaving alone the first and last axes that need nothing."""
    output_shape = [-(-n // step) for n, step in zip(shape, steps, strict=True)]
    active = [k for k in range(len(shape)) if max(taps.shape[k], steps[k]) > 1]
    if not active:
        return identity(shape) if taps.item() == 1 else taps.item() * identity(shape)
    own = slice(active[0], active[-1] + 1)
    before = math.prod(shape[: own.start])
    after = math.prod(shape[own.stop :])
    problem = shape[own], taps.reshape(taps.shape[own]), steps[own]
    by_fft = _circular_cost(math.prod(_circular_lengths(*problem[:2], mode)), after)
    method = filters.direct if filters.direct_cost(*problem, after) <= by_fft else _by_fft
    whole = method(*problem, mode, after)
    bound = _schur_bound(*problem, mode) if taps.any() else 0
    if taps.dtype.kind == "c" or taps.min() < 0 < taps.max():
        bound = bound and min(bound, _spectral_bound(*problem, mode))
    return lbfw.as_operator(
        whole if before == 1 else lbfw.kron([before, whole]),
        norm_bound=float(f"{bound:.15g}") or None,  # without the rounding of its FFTs
        input_shape=shape,
        output_shape=tuple(output_shape),
    )


def _separable(shape: Shape, factors: list[Array], steps: Shape, mode: Any) -> lbfw.Operator:
    whole = identity(shape)
    for axis, factor in enumerate(factors):
        only = np.arange(len(shape)) == axis
        taps = factor.reshape(np.where(only, -1, 1))
        own_steps = tuple(np.where(only, steps, 1).tolist())
        whole = _filter(whole.output_shape, taps, own_steps, mode) @ whole
    return whole


def _factors(kernel: Array) -> list[Array] | None:
    """Return one vector for each axis whose outer product is the kernel, if there are such."""
    at: Any = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    if not kernel[at]:
        return None
    factors = [kernel[(*at[:k], slice(None), *at[k + 1 :])] / kernel[at] for k in range(len(at))]
    factors[np.argmax(kernel.shape)] *= kernel[at]
    error = np.abs(functools.reduce(np.multiply.outer, factors) - kernel).max()
    return factors if error <= _RANK_ONE * abs(kernel[at]) else None


def _steps(step: Any, shape: Shape) -> Shape:
    steps = (count(each, "step") for each in per_axis(step, "step", len(shape)))
    return tuple(map(min, steps, shape))


def convolve(
    shape: int | Shape,
    kernel: ArrayLike,
    rows: ArrayLike | None = None,
    boundary: str = "zero",
    step: int | Shape = 1,
) -> lbfw.Operator:
    """``scipy.ndimage.convolve(x, kernel)``, keeping every `step`-th sample, then `rows`.

    `kernel` is real or complex, with an axis for each of `shape`, and its origin at each length
    // 2. `boundary` is "zero", "periodic", "reflect", "mirror" or "nearest". `step` is one for
    all axes or one for each.
    """
    shape = lbfw.as_shape(shape)
    mode = padding(boundary)
    kernel = finite_array(kernel, "kernel")
    if kernel.ndim != len(shape):
        raise ValueError(
            f"kernel must have an axis for each of shape {shape}, got shape {kernel.shape}; give "
            "it length 1 along an axis to leave alone"
        )
    steps = _steps(step, shape)
    factors = _factors(kernel)
    if factors is None:
        whole = _filter(shape, kernel, steps, mode)
    else:
        whole = _separable(shape, factors, steps, mode)
    whole = lbfw.as_operator(whole, name="convolve")
    return whole if rows is None else whole[rows]


def _gaussian(width: float, length: int) -> Array:
    if width > max(length, _WIDEST):
        raise ValueError(
            f"width is in samples, and may be at most {_WIDEST:,} or the length of its axis, "
            f"{length}; got {width:g}"
        )
    radius = int(_TRUNCATE * width + 0.5)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return taps / taps.sum()


def blur(
    shape: int | Shape,
    width: float | tuple[float, ...],
    rows: ArrayLike | None = None,
    boundary: str = "zero",
    step: int | Shape = 1,
) -> lbfw.Operator:
    """``scipy.ndimage.gaussian_filter(x, width)``, keeping every `step`-th sample, then `rows`.

    `width` is the standard deviation in samples, one for all axes or one for each, and at most
    100,000 or the axis's length. `boundary` and `step` are as for "convolve".
    """
    shape = lbfw.as_shape(shape)
    widths = [nonnegative(each, "width") for each in per_axis(width, "width", len(shape))]
    factors = list(map(_gaussian, widths, shape))
    whole = _separable(shape, factors, _steps(step, shape), padding(boundary))
    whole = lbfw.as_operator(whole, name="blur")
    return whole if rows is None else whole[rows]
