"""The bundled losses, of the residual r = b − A x."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import real_array

Array = NDArray[Any]

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_SMALLEST = float(np.finfo(float).tiny)
_ODD_RECIPROCALS = tuple(1 / k for k in range(19, 0, -2))


@lbfw.kernel
def _l1_value(r: Array, out: Array, b: Array) -> None:
    for i in range(r.size):
        out[i] = abs(r[i])


@lbfw.kernel
def _l1_prox(r: Array, out: Array, steps: Array, b: Array) -> None:
    for i in range(r.size):
        out[i] = r[i] - max(min(r[i], steps[i]), -steps[i])


@lbfw.kernel
def _l1_conjugate(q: Array, out: Array, b: Array) -> None:
    for i in range(q.size):
        out[i] = 0.0


def _l1_slopes(b: Array) -> tuple[float, float]:
    return -1.0, 1.0


def l1() -> lbfw.Loss:
    """|r|, for outliers and impulses."""
    return lbfw.Loss(_l1_value, _l1_prox, _l1_conjugate, slopes=_l1_slopes, even=True, name="l1")


@lbfw.kernel
def _huber_value(r: Array, out: Array, b: Array, delta: Array) -> None:
    for i in range(r.size):
        inner = min(abs(r[i]), delta[i])
        out[i] = inner * (abs(r[i]) - inner / 2)


@lbfw.kernel
def _huber_prox(r: Array, out: Array, steps: Array, b: Array, delta: Array) -> None:
    for i in range(r.size):
        within = r[i] / (1 + steps[i])
        beyond = r[i] - math.copysign(steps[i] * delta[i], r[i])
        out[i] = within if abs(within) <= delta[i] else beyond


@lbfw.kernel
def _huber_conjugate(q: Array, out: Array, b: Array, delta: Array) -> None:
    for i in range(q.size):
        out[i] = q[i] * q[i] / 2


@lbfw.kernel
def _huber_slope(r: Array, out: Array, b: Array, delta: Array) -> None:
    for i in range(r.size):
        out[i] = max(min(r[i], delta[i]), -delta[i])


def _huber_slopes(b: Array, delta: Array) -> tuple[Array, Array]:
    return -delta, delta


def huber(delta: ArrayLike) -> lbfw.Loss:
    """r² / 2 within `delta`, and delta |r| − delta² / 2 beyond."""
    deltas = real_array(delta, "delta")
    if not ((deltas > 0) & (deltas < math.inf)).all():
        raise ValueError(f"delta must be finite and positive, got {deltas}")
    return lbfw.Loss(
        _huber_value,
        _huber_prox,
        _huber_conjugate,
        slope=_huber_slope,
        slopes=_huber_slopes,
        parameters={"delta": deltas},
        even=True,
        name="huber",
    )


@lbfw.kernel(fastmath=False)
def _log(z: float) -> float:
    """The logarithm of a z ≥ 0, to rounding. Unlike the C library's, it vectorises.

    z = 2ᵉ m with m near 1, and log m = 2 (s + s³/3 + s⁵/5 + ...) for s = (m − 1) / (m + 1).
    """
    bits = np.float64(z).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    series = 0.0
    for reciprocal in _ODD_RECIPROCALS:
        series = reciprocal + s * s * series
    logarithm = exponent * math.log(2) + 2 * s * series
    unless_zero = logarithm if z < math.inf else z
    return -math.inf if z < _SMALLEST else unless_zero


@lbfw.kernel
def _poisson_value(r: Array, out: Array, b: Array, background: Array) -> None:
    for i in range(r.size):
        z = max(b[i] + background[i] - r[i], 0.0)
        out[i] = z - b[i] * _log(z) if b[i] > 0 else z


@lbfw.kernel
def _poisson_prox(r: Array, out: Array, steps: Array, b: Array, background: Array) -> None:
    """z is the positive root of z² − c z − step b, in the form that does not cancel."""
    for i in range(r.size):
        total = b[i] + background[i]
        c = total - r[i] - steps[i]
        root = math.sqrt(c * c + 4 * steps[i] * b[i])
        out[i] = total - ((c + root) / 2 if c >= 0 else 2 * steps[i] * b[i] / (root - c))


@lbfw.kernel
def _poisson_conjugate(q: Array, out: Array, b: Array, background: Array) -> None:
    for i in range(q.size):
        of_counts = b[i] * (_log(b[i] / (1 + q[i])) - 1) if b[i] > 0 else 0.0
        out[i] = q[i] * (b[i] + background[i]) + of_counts


@lbfw.kernel
def _poisson_slope(r: Array, out: Array, b: Array, background: Array) -> None:
    for i in range(r.size):
        out[i] = b[i] / (b[i] + background[i] - r[i]) - 1 if b[i] > 0 else -1.0


def _poisson_slopes(b: Array, background: Array) -> tuple[float, float]:
    return -1.0, math.inf


def _poisson_domain(b: Array, background: Array) -> tuple[float, Array]:
    return -math.inf, b + background


def _require_counts(b: Array, background: Array) -> None:
    if b.min() < 0:
        raise ValueError(
            f"the poisson loss needs counts, and b has a negative one, {b.min():g}; if a "
            "background has been subtracted, add it back and pass it as background"
        )


def poisson(background: ArrayLike = 0.0) -> lbfw.Loss:
    """z − b log z for the counts b, whose mean z = A x + background must not be negative."""
    backgrounds = real_array(background, "background")
    if not ((backgrounds >= 0) & (backgrounds < math.inf)).all():
        raise ValueError(f"background must be finite and not negative, got {backgrounds}")
    return lbfw.Loss(
        _poisson_value,
        _poisson_prox,
        _poisson_conjugate,
        slope=_poisson_slope,
        slopes=_poisson_slopes,
        domain=_poisson_domain,
        check=_require_counts,
        parameters={"background": backgrounds},
        name="poisson",
    )


def _clipped_intervals(b: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Data that were clipped in single precision are at the limit as that rounds it."""
    with np.errstate(over="ignore"):
        is_low = (b <= lower) | (b == lower.astype(np.float32))
        is_high = (b >= upper) | (b == upper.astype(np.float32))
    return np.where(is_low, -math.inf, b), np.where(is_high, math.inf, b)


def clipped(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> lbfw.Loss:
    """Squares, except that A x may pass a sample that is at or beyond a limit, at no cost."""
    if lower is None and upper is None:
        raise TypeError("the clipped loss needs the limit lower, or upper, or both")
    lowers = real_array(-math.inf if lower is None else lower, "lower")
    uppers = real_array(math.inf if upper is None else upper, "upper")
    if not (lowers < uppers).all():
        raise ValueError(f"lower must be below upper, got {lowers} and {uppers}")
    parameters = {"lower": lowers, "upper": uppers}
    return lbfw.Loss.of_intervals(_clipped_intervals, parameters=parameters, name="clipped")
