"""Read the level of white noise off values of which many hold nothing else."""

import math

import numpy as np

from lbfw._types import Array

#: The median size of a standard normal number.
MEDIAN_SIZE = 0.6745

# The quiet level is that of the neighbourhoods at this quantile, which have about so many values.
_QUIET, _REGION = 0.1, 100

# In pure noise that quantile is this many standard errors below the mean.
_QUIET_DEVIATIONS = 1.28

# It counts only if it is under this share of the overall level, which chance does not bring about.
_DISTINCT = 0.7


def smooth(values: Array, shape: tuple[int, ...], count: float) -> Array:
    """Average each value with about `count` of those nearest to it in this shape."""
    from scipy.ndimage import uniform_filter

    side = 2 * int(count ** (1 / max(sum(length > 1 for length in shape), 1)) / 2) + 1
    return np.maximum(uniform_filter(values.reshape(shape), side), 0).ravel()


def quiet_variance(squares: Array, shape: tuple[int, ...], overall: float) -> float:
    """Return the mean of the squares where it is lowest, or `overall` unless that is far above."""
    if squares.size < 4 * _REGION:
        return overall
    low = np.quantile(smooth(squares, shape, _REGION), _QUIET)
    quiet = float(low) / (1 - _QUIET_DEVIATIONS * math.sqrt(2 / _REGION))
    return quiet if quiet < _DISTINCT * overall else overall


def noise_variance(values: Array, shape: tuple[int, ...]) -> float:
    """Return the variance of the noise in each real number of an array, which may be interleaved.

    The median suits a few large values anywhere, and the quietest region suits a picture or a
    spectrum, whose small values are many but lie together.
    """
    squares = (values * values).reshape(math.prod(shape), -1).mean(axis=1)
    return quiet_variance(squares, shape, float(np.median(np.abs(values)) / MEDIAN_SIZE) ** 2)
