"""The loss of quantile regression. Koenker and Bassett, "Regression quantiles" (1978)."""

from typing import Any

from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import loss_parameters

Array = NDArray[Any]


@lbfw.kernel
def _value(r: Array, out: Array, b: Array, q: Array) -> None:
    for i in range(r.size):
        out[i] = max(q[i] * r[i], (q[i] - 1) * r[i])


@lbfw.kernel
def _prox(r: Array, out: Array, steps: Array, b: Array, q: Array) -> None:
    for i in range(r.size):
        out[i] = r[i] - max(min(r[i], steps[i] * q[i]), steps[i] * (q[i] - 1))


@lbfw.kernel
def _conjugate(slope: Array, out: Array, b: Array, q: Array) -> None:
    for i in range(slope.size):
        out[i] = 0.0


def _slopes(b: Array, q: Array) -> tuple[Array, Array]:
    return q - 1, q


def _require_shares(b: Array, q: Array) -> None:
    is_valid = (q > 0) & (q < 1)
    if not is_valid.all():
        raise ValueError(f"q must be between 0 and 1, and neither, got {q[~is_valid][0]:g}")


def quantile(q: ArrayLike = 0.5) -> lbfw.Loss:
    """q r above the fit and (q − 1) r below, so that a share q of b ends up below it."""
    parameters = loss_parameters(_require_shares, q=q)
    options: dict[str, Any] = {"slopes": _slopes, "check": _require_shares, "name": "quantile"}
    return lbfw.Loss(_value, _prox, _conjugate, parameters=parameters, **options)
