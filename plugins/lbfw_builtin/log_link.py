"""Poisson's loss with the log link, exp(z) − b z, for counts b of the mean exp(A x + offset)."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.elementary import LAST_STEP, MOST_STEPS, above_root, exp, x_log_x
from lbfw_builtin.parameters import common_offset, loss_parameters, require_offsets

Array = NDArray[Any]


@lbfw.kernel
def _value(r: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(r.size):
        z = b[i] - r[i] + offset[i]
        out[i] = exp(z) - b[i] * z


@lbfw.kernel
def _slope(r: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(r.size):
        out[i] = b[i] - exp(b[i] - r[i] + offset[i])


@lbfw.kernel
def _prox(r: Array, out: Array, steps: Array, b: Array, offset: Array) -> None:
    """Solve z + step exp(z) = c. From above, Newton's method falls straight to it."""
    for i in range(r.size):
        c = b[i] - r[i] + offset[i] + steps[i] * b[i]
        z = above_root(c, steps[i])
        for _ in range(MOST_STEPS):
            curvature = steps[i] * exp(z)
            change = (z + curvature - c) / (1 + curvature)
            z -= change
            if not change > LAST_STEP:
                break
        out[i] = b[i] + offset[i] - z


@lbfw.kernel
def _conjugate(q: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(q.size):
        mean = b[i] - q[i]
        out[i] = q[i] * (b[i] + offset[i]) + x_log_x(mean) - mean


def _slopes(b: Array, offset: Array) -> tuple[float, Array]:
    return -math.inf, b


def _require_counts(b: Array, offset: Array) -> None:
    require_offsets(offset)
    if b.min() < 0:
        raise ValueError(f"the poisson loss needs counts, and b has a negative one, {b.min():g}")


def _mean(offset: float, z: Array) -> Array:
    return np.exp(z + offset)


def log_poisson(offset: ArrayLike) -> lbfw.Loss:
    return lbfw.Loss(
        _value,
        _prox,
        _conjugate,
        slope=_slope,
        slopes=_slopes,
        check=_require_counts,
        parameters=loss_parameters(_require_counts, offset=offset),
        inverse_link=functools.partial(_mean, common_offset(offset)),
        name="poisson with a log link",
    )
