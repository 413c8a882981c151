"""The loss of logistic regression, log(1 + exp(z)) − y z, for z = A x + offset and y of 0 or 1.

With the sign s = 2 y − 1 it is log(1 + exp(w)), where w = −s z is how wrong z is.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.elementary import LAST_STEP, MOST_STEPS, above_root, exp, log1p, x_log_x
from lbfw_builtin.parameters import common_offset, loss_parameters, require_offsets

Array = NDArray[Any]


@lbfw.kernel
def _sign(label: float) -> float:
    return 1.0 if label > 0 else -1.0


@lbfw.kernel
def _expit(w: float) -> float:
    small = exp(-abs(w))
    return (1.0 if w > 0 else small) / (1 + small)


@lbfw.kernel
def _value(r: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(r.size):
        w = _sign(b[i]) * (r[i] - b[i] - offset[i])
        out[i] = (w if w > 0 else 0.0) + log1p(exp(-abs(w)))


@lbfw.kernel
def _slope(r: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(r.size):
        out[i] = _sign(b[i]) * _expit(_sign(b[i]) * (r[i] - b[i] - offset[i]))


@lbfw.kernel
def _prox(r: Array, out: Array, steps: Array, b: Array, offset: Array) -> None:
    """Solve w + step expit(w) = c. By symmetry w ≤ 0, where Newton's method falls straight."""
    for i in range(r.size):
        step = steps[i]
        c = _sign(b[i]) * (r[i] - b[i] - offset[i])
        side = 1.0 if c <= step / 2 else -1.0
        c = c if side > 0 else step - c
        w = min(above_root(c, step / 2), 0.0)
        for _ in range(MOST_STEPS):
            share = _expit(w)
            change = (w + step * share - c) / (1 + step * share * (1 - share))
            w -= change
            if not change > LAST_STEP:
                break
        out[i] = b[i] + offset[i] + _sign(b[i]) * side * w


@lbfw.kernel
def _conjugate(q: Array, out: Array, b: Array, offset: Array) -> None:
    for i in range(q.size):
        out[i] = q[i] * (b[i] + offset[i]) + x_log_x(abs(q[i])) + x_log_x(1 - abs(q[i]))


def _slopes(b: Array, offset: Array) -> tuple[Array, Array]:
    return np.where(b > 0, 0.0, -1.0), np.where(b > 0, 1.0, 0.0)


def _require_labels(b: Array, offset: Array) -> None:
    require_offsets(offset)
    others = b[b != 1]
    if others.size and not (others[0] in (0, -1) and (others == others[0]).all()):
        found = ", ".join(f"{label:g}" for label in np.unique(b)[:4])
        raise ValueError(
            f"the logistic loss needs labels of 0 and 1, or of -1 and 1, and b has {found}; it "
            "takes no more than two classes"
        )


def _chance(offset: float, z: Array) -> Array:
    return np.exp(-np.logaddexp(0, -z - offset))


def logistic(offset: ArrayLike = 0.0) -> lbfw.Loss:
    """log(1 + exp(z)) − y z for z = A x + offset; the labels are 0 and 1, or −1 and 1."""
    return lbfw.Loss(
        _value,
        _prox,
        _conjugate,
        slope=_slope,
        slopes=_slopes,
        check=_require_labels,
        parameters=loss_parameters(_require_labels, offset=offset),
        inverse_link=functools.partial(_chance, common_offset(offset)),
        name="logistic",
    )
