"""Read the level of white noise off values of which many hold nothing else."""

import math

import numpy as np

from lbfw._types import Array

#: The median size of a standard normal number.
MEDIAN_SIZE = 0.6745

# A region has about this many values, or else this share of all, but no fewer than `_SMALLEST`.
_REGION, _REGION_SHARE, _SMALLEST = 100, 0.125, 25

# The quiet regions are those at this quantile. Those at the second show whether it is a plateau.
_QUANTILES = 0.03, 0.2

# It counts only if it is under this share of the overall level, which chance does not bring about.
_DISTINCT = 0.6


def smooth(values: Array, shape: tuple[int, ...], count: float) -> Array:
    """Average each value with about `count` of those nearest to it in this shape."""
    from scipy.ndimage import uniform_filter

    side = 2 * int(count ** (1 / max(sum(length > 1 for length in shape), 1)) / 2) + 1
    return np.maximum(uniform_filter(values.reshape(shape), side), 0).ravel()


def quiet_variance(squares: Array, shape: tuple[int, ...], overall: float) -> float:
    """Return the mean of the squares where it is lowest, or `overall` unless that is far above."""
    from scipy.special import chdtri

    if (count := min(_REGION, _REGION_SHARE * squares.size)) < _SMALLEST:
        return overall
    of_noise = chdtri(count, 1 - np.array(_QUANTILES)) / count
    quiet, next_up = np.quantile(smooth(squares, shape, count), _QUANTILES) / of_noise
    if quiet >= _DISTINCT * overall:
        return overall
    # Without a plateau even the quiet regions hold signal, and the noise lies further down.
    return float(quiet * min(quiet / (next_up or math.inf), 1.0))


def noise_variance(values: Array, shape: tuple[int, ...]) -> float:
    """Return the variance of the noise in each real number of an array, which may be interleaved.

    The median suits a few large values anywhere, and the quietest region suits a picture or a
    spectrum, whose small values are many but lie together.
    """
    squares = (values * values).reshape(math.prod(shape), -1).mean(axis=1)
    return quiet_variance(squares, shape, float(np.median(np.abs(values)) / MEDIAN_SIZE) ** 2)
