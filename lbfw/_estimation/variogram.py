"""Read the noise off a line, a picture or a volume that is mostly smooth.

Second differences along every axis leave little of the signal. Scaled to unit norm, they have the
variance of white noise whatever their lag. With correlated noise their variance grows with the lag,
until that is beyond the reach of the correlation: the *sill* of a variogram.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.noise import NORMAL_MEDIAN_SIZE, WINDOW, exceeds, local_mean, quiet_variance
from lbfw._kernels.vectors import EPSILON, norm
from lbfw._types import Array

# The variogram is read at these lags, and the last only shows whether it has levelled off.
_LAGS = 1, 2, 4, 8

# A shorter axis, such as that of colours, is left alone.
_SHORTEST_AXIS = 8

# Neighbouring second differences of white noise correlate, so that this many count as one.
_REDUNDANCY = 35 / 18

# Noise is white if a doubled lag raises its deviation by less than this factor for each axis.
_WHITE_GROWTH = 1.33

# Under this factor the variogram has reached its sill.
_SILL_GROWTH = 1.12

# Unlike a texture, noise is nowhere much weaker: its median variance is under this many quiet ones.
_MOST_SPREAD = 2.25

# Edges double the mean square at twice the lag. Under this factor most of it is noise.
_NOISE_GROWTH = 1.5

# A window shows noise if this share of its differences is above rounding; a saturated one does not.
_NOISY_SHARE = 0.75

# With under this share of such windows there is no noise.
_FEWEST_NOISY = 0.1

# Rounding is up to this many times that of the largest value.
_ROUNDINGS = 100


class Noise(NamedTuple):
    """Noise that is white, and then scaled entry by entry, or blurred by a Gaussian."""

    variance: float  # of a real number, on average
    scales: Array | float = 1.0
    widths: tuple[float, ...] = ()  # along each axis
    non_white: float = 0.0  # the variance that there may be, if it does not look white

    @property
    def deviation(self) -> float:
        """The standard deviation where most of the energy is."""
        squares = np.square(self.scales)
        return math.sqrt(self.variance * np.mean(squares**2)) / float(np.mean(squares))

    def sample(self, white: Array, shape: tuple[int, ...]) -> Array:
        """Make such noise of an array of this shape, which may be interleaved."""
        from scipy.ndimage import gaussian_filter

        z = white.reshape(*shape, -1) * self.scales
        if self.widths:
            z = gaussian_filter(z, (*self.widths, 0), mode="wrap")
        return z.ravel() * math.sqrt(self.variance / np.mean(z * z))


class _Level(NamedTuple):
    """Three estimates of the variance of the differences at one lag."""

    quiet: float
    median: float
    mean: float


def _differences(values: Array, axes: list[int], lag: int) -> Array:
    for axis in axes:
        lines = np.moveaxis(values, axis, 0)
        second = lines[2 * lag :] - 2 * lines[lag:-lag] + lines[: -2 * lag]
        values = np.moveaxis(second / math.sqrt(6), 0, axis)
    return values


def _level(values: Array, axes: list[int], lag: int) -> _Level:
    rounding = _ROUNDINGS * EPSILON * np.abs(values).max()
    values = _differences(values, axes, lag)
    shape = values.shape[:-1]
    squares = (values * values).mean(axis=-1)
    noisy = local_mean(1.0 * (squares > rounding**2), shape, WINDOW) > _NOISY_SHARE
    if noisy.mean() < _FEWEST_NOISY:
        return _Level(quiet=0.0, median=0.0, mean=float(squares.mean()))
    sizes = np.abs(values.reshape(noisy.size, -1)[noisy])
    median = float(np.median(sizes) / NORMAL_MEDIAN_SIZE) ** 2
    quiet = quiet_variance(squares, shape, median, _REDUNDANCY ** len(axes), noisy)
    return _Level(quiet, median, mean=float(squares.mean()))


def _share_seen(width: float, lag: int) -> float:
    """Return the share of the variance that differences along one axis keep of blurred noise."""
    kernel = np.exp(-0.5 * (np.arange(-8 * lag, 8 * lag + 1) / width) ** 2)
    return (norm(_differences(kernel, [0], lag)) / norm(kernel)) ** 2


def _blurred(half: _Level, full: _Level, lag: int, axes: list[int], ndim: int) -> Noise:
    """Return the noise that has these levels at half the lag and at all of it."""
    widths = np.linspace(0.1, 0.5, 20) * lag
    growths = [_share_seen(width, lag) / _share_seen(width, lag // 2) for width in widths]
    width = float(np.interp((full.median / half.median) ** (1 / len(axes)), growths, widths))
    variance = full.median / _share_seen(width, lag) ** len(axes)
    along_each = tuple(width if axis in axes else 0.0 for axis in range(ndim))
    return Noise(variance, widths=along_each, non_white=variance)


def _local_scales(values: Array, axes: list[int]) -> Array | float:
    """Return how far each entry is from the median of its neighbours, as an impulse is."""
    from scipy.ndimage import median_filter

    size = 5 if len(axes) == 1 else 3
    scales = np.abs(values - median_filter(values, size, axes=axes))
    return scales if scales.any() else 1.0


def noise_in(values: Array, shape: tuple[int, ...]) -> Noise | None:
    """Return the noise in an array, which may be interleaved; None if that is too small to tell."""
    axes = [axis for axis, length in enumerate(shape) if length >= _SHORTEST_AXIS]
    if not axes:
        return None
    lags = [lag for lag in _LAGS if 2 * lag < min(shape[axis] for axis in axes)]
    values = values.reshape(*shape, -1)
    level = functools.cache(functools.partial(_level, values, axes))
    variance = level(1).quiet
    if level(2).mean < _NOISE_GROWTH * level(1).mean:  # which counts noise that varies in space
        variance = max(variance, min(2 * level(1).mean - level(2).mean, level(1).mean))
    if level(2).quiet <= _WHITE_GROWTH ** (2 * len(axes)) * variance:
        if exceeds(variance, level(1).median, values.size / _REDUNDANCY ** len(axes)):
            return Noise(variance, scales=_local_scales(values, axes), non_white=variance)
        return Noise(variance)
    for lag in lags[1:-1]:
        at_sill = level(2 * lag).quiet < _SILL_GROWTH ** (2 * len(axes)) * level(lag).quiet
        is_even = level(lag).median < _MOST_SPREAD * level(lag).quiet
        if at_sill and is_even and level(lag // 2).median > 0:
            return _blurred(level(lag // 2), level(lag), lag, axes, len(shape))
    # A rough signal cannot be told from correlated noise, and keeping too much is the lesser harm.
    return Noise(variance, non_white=level(2).quiet)
