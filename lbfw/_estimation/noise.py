"""Estimate the variance of white noise from values of which many hold nothing else.

Donoho and Johnstone, "Ideal spatial adaptation by wavelet shrinkage" (1994), take
σ = median |v| / 0.6745, which suits a few large values anywhere. In a picture or a spectrum the
small values are many but lie together, and a low quantile of the local mean square does better.
"""

import math

import numpy as np

from lbfw._types import Array

#: The median size of a standard normal number.
NORMAL_MEDIAN_SIZE = 0.6745

#: A difference of this many standard errors is no chance.
SIGNIFICANT_ERRORS = 4.0

# One variance is clearly above another beyond this ratio, and then those standard errors.
_CLEAR_RATIO = 1.2

#: A window has about this many values, but at most an eighth of all; a quarter as many are too few.
WINDOW = 100

# The quiet windows are those at the first quantile. The second shows whether they are a plateau.
_QUIET_QUANTILES = 0.03, 0.2


def exceeds(variance: float, other: float, count: float) -> bool:
    """Whether a variance, estimated from `count` real numbers, is clearly above the other."""
    relative_error = math.sqrt(2 / max(count, 1))
    return variance > other * _CLEAR_RATIO * (1 + SIGNIFICANT_ERRORS * relative_error)


def local_mean(values: Array, shape: tuple[int, ...], count: float) -> Array:
    """Average each non-negative value with about `count` of those nearest to it in this shape."""
    from scipy.ndimage import uniform_filter

    dimensions = max(sum(length > 1 for length in shape), 1)
    radius = int(count ** (1 / dimensions) / 2)
    means = uniform_filter(values.reshape(shape), 2 * radius + 1)
    return np.maximum(means, 0).ravel()


def quiet_variance(
    squares: Array,
    shape: tuple[int, ...],
    overall: float,
    redundancy: float = 1.0,
    among: Array | slice = slice(None),
) -> float:
    """Return the mean of the squares where it is lowest `among` some, if that is under `overall`.

    `redundancy` neighbours count as one independent value.
    """
    from scipy.special import chdtri

    window = min(WINDOW, squares.size / 8)
    if window < WINDOW / 4:
        return overall
    quantiles = np.quantile(local_mean(squares, shape, window)[among], _QUIET_QUANTILES)
    count = window / redundancy
    of_unit_noise = chdtri(count, 1 - np.array(_QUIET_QUANTILES)) / count
    quietest, next_quietest = quantiles / of_unit_noise
    if quietest >= overall:
        return overall
    if quietest < next_quietest:  # no plateau: even these windows hold signal, so extrapolate
        return float(quietest * (quietest / next_quietest))
    return float(quietest)


def noise_variance(values: Array, shape: tuple[int, ...]) -> float:
    """Return the noise variance in each real number of an array, which may be interleaved."""
    squares = (values * values).reshape(math.prod(shape), -1).mean(axis=1)
    deviation = float(np.median(np.abs(values))) / NORMAL_MEDIAN_SIZE
    return quiet_variance(squares, shape, deviation**2)
