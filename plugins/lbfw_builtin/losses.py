"""The bundled losses, of the residual r = b − A x."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.elementary import log
from lbfw_builtin.log_link import log_poisson
from lbfw_builtin.parameters import loss_parameters

Array = NDArray[Any]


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


def _require_deltas(b: Array, delta: Array) -> None:
    is_valid = (delta > 0) & (delta < math.inf)
    if not is_valid.all():
        raise ValueError(f"delta must be finite and positive, got {delta[~is_valid][0]:g}")


def huber(delta: ArrayLike) -> lbfw.Loss:
    """r² / 2 within `delta`, and delta |r| − delta² / 2 beyond."""
    return lbfw.Loss(
        _huber_value,
        _huber_prox,
        _huber_conjugate,
        slope=_huber_slope,
        slopes=_huber_slopes,
        check=_require_deltas,
        parameters=loss_parameters(_require_deltas, delta=delta),
        even=True,
        name="huber",
    )


@lbfw.kernel
def _poisson_value(r: Array, out: Array, b: Array, background: Array) -> None:
    for i in range(r.size):
        z = max(b[i] + background[i] - r[i], 0.0)
        out[i] = z - b[i] * log(z) if b[i] > 0 else z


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
        of_counts = b[i] * (log(b[i] / (1 + q[i])) - 1) if b[i] > 0 else 0.0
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
    is_valid = (background >= 0) & (background < math.inf)
    if not is_valid.all():
        first = background[~is_valid][0]
        raise ValueError(f"background must be finite and not negative, got {first:g}")
    if b.min() < 0:
        raise ValueError(
            f"the poisson loss needs counts, and b has a negative one, {b.min():g}; if a "
            "background has been subtracted, add it back and pass it as background"
        )


def poisson(
    background: ArrayLike = 0.0, link: str = "identity", offset: ArrayLike = 0.0
) -> lbfw.Loss:
    """z − b log z for counts b of the mean z = A x + background ≥ 0, or exp(A x + offset).

    The second is for ``link="log"``.
    """
    if not isinstance(link, str) or link not in ("identity", "log"):
        raise ValueError(f"link must be 'identity' or 'log', got {link!r}")
    if np.any(background if link == "log" else offset):
        raise ValueError("background goes with link='identity', and offset with link='log'")
    if link == "log":
        return log_poisson(offset)
    return lbfw.Loss(
        _poisson_value,
        _poisson_prox,
        _poisson_conjugate,
        slope=_poisson_slope,
        slopes=_poisson_slopes,
        domain=_poisson_domain,
        check=_require_counts,
        parameters=loss_parameters(_require_counts, background=background),
        name="poisson",
    )


def _reaches(b: Array, upper: Array) -> Array:
    """Data that were clipped in single or half precision are at the limit as that rounds it.

    Half precision is coarse, so it counts only if it holds every sample and none passes its limit.
    """
    with np.errstate(over="ignore"):
        rounded = upper.astype(np.float16)
        if (b > rounded).any() or (b != b.astype(np.float16)).any():
            rounded = upper.astype(np.float32)
    return (b >= upper) | (b == rounded)


def _clipped_intervals(b: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    is_low = _reaches(-b, -lower)
    is_high = _reaches(b, upper)
    return np.where(is_low, -math.inf, b), np.where(is_high, math.inf, b)


def _require_limits(b: Array, lower: Array, upper: Array) -> None:
    for i in np.flatnonzero(~(lower < upper))[:1]:
        raise ValueError(f"lower must be below upper, got {lower[i]:g} and {upper[i]:g}")


def clipped(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> lbfw.Loss:
    """Squares, except that A x may pass a sample that is at or beyond a limit, at no cost."""
    if lower is None and upper is None:
        raise TypeError("the clipped loss needs the limit lower, or upper, or both")
    lower = -math.inf if lower is None else lower
    upper = math.inf if upper is None else upper
    return lbfw.Loss.of_intervals(
        _clipped_intervals,
        check=_require_limits,
        parameters=loss_parameters(_require_limits, lower=lower, upper=upper),
        name="clipped",
    )
