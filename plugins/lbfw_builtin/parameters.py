"""Checks that several of these plugins make of their parameters."""

import contextlib
import inspect
import math
import numbers
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

import lbfw


def warn(message: str) -> None:
    """Warn at the line that called lbfw, which may build a penalty only once it is used."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    are_ours = [module.startswith(("lbfw.", "lbfw_")) for module in modules]
    warnings.warn(message, stacklevel=1 + [*are_ours, False].index(False))


def scalar(value: Any, name: str) -> Any:
    """Return what a 0-d array or tensor holds, and anything else as it is."""
    return lbfw.as_array(value, name).item() if getattr(value, "ndim", None) == 0 else value


def nonnegative(value: Any, name: str) -> float:
    """Return a finite real number that is at least zero."""
    value = scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return float(value)


def count(value: Any, name: str) -> int:
    """Return a positive integer."""
    value = scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def switch(value: Any, name: str) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def per_axis(value: Any, name: str, axes: int) -> list[Any]:
    """Return one unchecked value for each of this many axes, given one for all or one for each."""
    array = lbfw.as_array(value, name)
    values = array.ravel().tolist() * (1 if array.ndim else axes)
    if len(values) != axes:
        raise ValueError(f"{name} must be one number or one for each axis, of {axes}, got {value}")
    return values


def chosen_axes(axes: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return distinct axes counted from the first; None stands for all."""
    if axes is None:
        return tuple(range(len(shape)))
    chosen: tuple[int, ...] = ()
    with contextlib.suppress(TypeError, ValueError):
        if (listed := lbfw.as_array(axes, "axes")).size <= len(shape):
            chosen = normalize_axis_tuple(listed.tolist(), len(shape))
    if not chosen:
        raise ValueError(f"axes must be one or more distinct axes of shape {shape}, got {axes!r}")
    return chosen


def one_axis(axis: Any, name: str, shape: tuple[int, ...]) -> int:
    """Return an axis counted from the first."""
    axis = scalar(axis, name)
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {axis!r}")
    if not -len(shape) <= int(axis) < len(shape):
        raise ValueError(f"{name} must be an axis of shape {shape}, got {axis}")
    return int(axis) % len(shape)


def require_room(numbers: int, what: str) -> None:
    """Refuse to make so many numbers in double precision, if memory cannot hold them."""
    try:
        lbfw.as_shape(max(numbers, 1))
    except ValueError:
        size = f"{8 * numbers / 1e9:.3g} GB"
        raise ValueError(f"{what} is too large: it needs about {size} of memory") from None


def finite_array(value: Any, name: str) -> NDArray[Any]:
    """Return a private copy in double precision."""
    array = lbfw.as_array(value, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got dtype {array.dtype}")
    require_room(array.size, name)
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and not empty")
    return np.array(array, complex if array.dtype.kind == "c" else float, order="C")


def real_array(value: Any, name: str) -> NDArray[Any]:
    """Return real numbers in double precision; they may be infinite."""
    array = lbfw.as_array(value, name)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    return array.astype(float)


def loss_parameters(check: Callable[..., None], **parameters: Any) -> dict[str, Any]:
    """Return them, checked at once if all are numbers. Arrays wait to see which samples count."""
    parameters = {name: scalar(value, name) for name, value in parameters.items()}
    if all(map(np.isscalar, parameters.values())):
        check(np.zeros(1), *(real_array(value, name)[None] for name, value in parameters.items()))
    return parameters


def require_offsets(offset: NDArray[Any]) -> None:
    if not np.isfinite(offset).all():
        raise ValueError(
            "offset must be finite; leave out a sample of no exposure, with a sample_weight of zero"
        )


def common_offset(offset: Any) -> float:
    """Return the offset that holds for new samples too: zero, if each has its own."""
    return float(offset) if np.ndim(offset) == 0 else 0.0


def in_single(array: NDArray[Any]) -> tuple[type, ...]:
    """Return the single-precision dtype for an operator with these entries, as its `dtypes`."""
    return (np.complex64 if array.dtype.kind == "c" else np.float32,)
