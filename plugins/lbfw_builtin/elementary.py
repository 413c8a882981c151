"""The logarithm and the exponential, to rounding. Unlike the C library's, these vectorise."""

import math

import numpy as np

import lbfw

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_SMALLEST = float(np.finfo(float).tiny)
_ODD_RECIPROCALS = tuple(1 / k for k in range(19, 0, -2))

# Even and odd terms of the exponential's series, in pairs, which halves the chain of operations.
_TAYLOR_PAIRS = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(12, -1, -2))

# log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG_2_HIGH = float(np.float32(math.log(2)))
_LOG_2_LOW = -1.904654299957768e-09

# Adding this rounds to an integer, which is then in the last bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS

# Beyond this size of its argument, the exponential counts as zero or as infinite.
_LARGEST_POWER = 708.0

#: From `above_root`, Newton's method has converged once a step is under this, and needs far fewer
#: than so many.
LAST_STEP = 1e-9
MOST_STEPS = 50


@lbfw.kernel
def _odd_series(s: float) -> float:
    series = 0.0
    for reciprocal in _ODD_RECIPROCALS:
        series = reciprocal + s * s * series
    return series


@lbfw.kernel
def _taylor_series(t: float) -> float:
    series = 0.0
    for even, odd in _TAYLOR_PAIRS:
        series = (even + t * odd) + t * t * series
    return series


@lbfw.kernel(fastmath=False)
def log(z: float) -> float:
    """For z ≥ 0: z = 2ᵉ m with m near 1, and log m = 2 (s + s³/3 + ...), s = (m − 1) / (m + 1)."""
    bits = np.float64(z).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    logarithm = exponent * math.log(2) + 2 * s * _odd_series(s)
    unless_zero = logarithm if z < math.inf else z
    return -math.inf if z < _SMALLEST else unless_zero


@lbfw.kernel(fastmath=False)
def log1p(z: float) -> float:
    """log(1 + z) for 0 ≤ z ≤ 1, with what the sum has rounded away."""
    total = 1 + z
    return log(total) + (z - (total - 1)) * (1 - z / 2)


@lbfw.kernel(fastmath=False)
def exp(z: float) -> float:
    """z = k log 2 + t with t near zero, and eᶻ = 2ᵏ (1 + t + t²/2 + ...)."""
    rounded = z * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    t = z - k * _LOG_2_HIGH - k * _LOG_2_LOW
    series = _taylor_series(t)
    bits = (np.float64(rounded).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    unless_tiny = math.inf if z > _LARGEST_POWER else series * np.int64(bits).view(np.float64)
    return 0.0 if z < -_LARGEST_POWER else unless_tiny


@lbfw.kernel
def x_log_x(z: float) -> float:
    return z * log(z) if z >= _SMALLEST else 0.0


@lbfw.kernel
def above_root(c: float, factor: float) -> float:
    """A number that is a little above the w with w + factor eʷ = c, for Newton's method."""
    return min(c, math.log(max(c + math.log(factor), 1.0) / factor))
