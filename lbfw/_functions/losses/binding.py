"""Turn a `Loss` whose parameters are flat, and its data, into the functions that methods call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw._compiled.calls import MAP, Call
from lbfw._functions.losses.agreement import LossFunctions, Range
from lbfw._functions.losses.loss import Limits, Loss
from lbfw._operators.wiring import REAL
from lbfw._types import Array

_PROX = MAP._replace(parameters="r, out, steps, b")


def checked_data(loss: Loss, b: Array) -> tuple[Array, ...]:
    """Return b and the parameters as the loss's functions take them, if it accepts them."""
    data = np.abs(b).astype(REAL) if b.dtype.kind == "c" else b.astype(REAL)
    arrays = data, *loss._parameters.values()
    for array in arrays:
        array.flags.writeable = False
    if loss._check is not None:
        loss._check(*arrays)
    return arrays


def limits(function: Limits | None, data: tuple[Array, ...], name: str) -> Range:
    """Return the two ends that a function gives for each sample; without one they are infinite."""
    ends: Any = (-math.inf, math.inf) if function is None else function(*data)
    try:
        low, high = (np.array(np.broadcast_to(end, data[0].shape), REAL) for end in ends)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return two numbers, or arrays with one for each sample, got {ends!r}"
        ) from None
    if not (is_ordered := (low <= high) & (low < math.inf) & (high > -math.inf)).all():
        i = is_ordered.argmin()
        raise ValueError(f"{name} must return its lower end first, got {low[i]} and {high[i]}")
    return low, high


def functions_of(loss: Loss, data: tuple[Array, ...]) -> LossFunctions:
    """Bind the loss's functions to `checked_data`."""
    b, *parameters = data
    vector = REAL, b.size

    def bind(function: Callable[..., None]) -> Call:
        return Call(function, vector, vector, b, tuple(parameters), MAP)

    value, prox, conjugate, *slope = loss._functions
    steps = np.empty(b.size)
    slopes = limits(loss._slopes, data, f"slopes of {loss!r}")
    if slopes[0].max() > 0 or slopes[1].min() < 0:
        raise ValueError(f"{loss!r} must have a least value, so slopes that include zero")
    return LossFunctions(
        name=repr(loss),
        value_call=bind(value),
        prox_call=Call(prox, vector, vector, steps, data, _PROX),
        conjugate_call=bind(conjugate),
        slope_call=bind(slope[0]) if slope else None,
        steps=steps,
        domain=limits(loss._domain, data, f"domain of {loss!r}"),
        slopes=slopes,
        data=b,
    )
