"""Turn what users pass into arrays and numbers that kernels can trust."""

import math
import numbers
import sys
import warnings
from typing import Any

import numpy as np

from lbfw._containers import count_entries, is_zero_dimensional, masked_or_plain
from lbfw._memory import require_memory
from lbfw._types import Array

_NATIVE = {np.dtype(kind) for kind in "fdFD"}

# No NumPy array has more.
_MOST_AXES = 64


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside lbfw and its plugins, however deep inside this is."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("lbfw.", "lbfw_")):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def floating_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the single or double precision dtype that holds numbers of `dtype`."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_array(value: Any, name: str) -> Array:
    """Return `value` as an ndarray, as ``np.asarray`` does, but refuse masked entries.

    That includes those inside a list, a Dask array or a nullable DataFrame, where NumPy would take
    their fill values for data. Messages call the value `name`.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.as_array([[1, 2]], "kernel")
    array([[1, 2]])
    """
    array = masked_or_plain(value, name)
    if isinstance(array, np.ma.MaskedArray):
        where = position(np.ma.getmaskarray(array))
        raise ValueError(f"{name} has masked entries, the first at index {where}")
    return array


def _floating(array: Array, name: str, given: Any) -> Array:
    if array.dtype == object and array.ndim:  # fractions, say, or None for NaN
        has_complex = any(np.iscomplexobj(item) for item in array.flat)
        try:
            array = array.astype(complex if has_complex else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        got = type(given).__name__ if array.ndim == 0 else f"dtype {array.dtype}"
        raise TypeError(f"{name} must be an array of numbers, got {got}")
    dtype = floating_dtype(array.dtype)
    if dtype != array.dtype:
        require_memory(array.size * dtype.itemsize, f"{name} as {dtype}")
    return np.require(array, dtype, ["A", "E"])


def _is_ready(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype in _NATIVE and value.flags.aligned


def numeric_array(value: Any, name: str) -> Array:
    """Return `value` as an aligned floating-point array, without a copy if it is one."""
    if _is_ready(value):
        return value
    array = as_array(value, name)
    if array.dtype == object and array.ndim and (is_none := np.equal(array, np.array(None))).any():
        raise ValueError(f"{name} must be numbers, but has None at index {position(is_none)}")
    return _floating(array, name, value)


def real_array(value: Any, name: str) -> Array:
    """Return `value` as an array of float64 that may be infinite, but has no NaN."""
    array = numeric_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex numbers")
    if np.isnan(array).any():
        raise ValueError(f"{name} has NaN, the first at index {position(np.isnan(array))}")
    return np.asarray(array, np.float64)


def real_with_gaps(value: Any, name: str) -> Array:
    """The same for samples that may be left out: an array may have NaN, as masked entries get."""
    array = array_with_gaps(value, name)
    if array.ndim == 0 or array.dtype.kind == "c":
        return real_array(array, name)
    return np.asarray(array, np.float64)


def array_with_gaps(value: Any, name: str) -> Array:
    """Return what `numeric_array` does, but with NaN for None and for masked entries."""
    if _is_ready(value):
        return value
    array = masked_or_plain(value, name)
    values = _floating(np.asarray(array), name, value)
    return np.where(array.mask, np.nan, values) if isinstance(array, np.ma.MaskedArray) else values


def position(mask: Array) -> Any:
    """Return the index of the first true entry, as a user would write it."""
    index = tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))
    return index[0] if len(index) == 1 else index


def require_finite(array: Array, name: str) -> None:
    """Refuse NaN and infinity, saying where."""
    finite = np.isfinite(array)
    if not finite.all():
        where = position(~finite)
        raise ValueError(
            f"{name} must be finite, but has NaN or infinity in {(~finite).sum()} of its entries, "
            f"the first ({array[where]}) at index {where}."
        )


def require_in_range(indices: Array, size: int, name: str) -> None:
    """Refuse indices that do not name one of `size` entries."""
    for index in (indices.min(), indices.max()):
        if not 0 <= index < size:
            raise ValueError(f"{name} has index {index}, out of the range 0 to {size - 1}")


def scalar(value: Any, name: str) -> Any:
    """Return what a 0-d array or tensor holds, and anything else as it is."""
    return as_array(value, name).item() if is_zero_dimensional(value) else value


def number(value: Any, name: str, positive: bool = False, finite: bool = True) -> float:
    """Return a real number that is at least zero, or above it if `positive`."""
    if type(value) is not float:
        value = scalar(value, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {value!r}")
    if not (value > 0 if positive else value >= 0) or (finite and math.isinf(value)):
        expected = ("finite and " if finite else "") + ("positive" if positive else "at least 0")
        raise ValueError(f"{name} must be {expected}, got {value}")
    return float(value)


def tolerance(value: Any) -> float:
    """Return a relative tolerance; 1 or more would let x = 0 pass for any b."""
    tol = number(value, "tol")
    if tol >= 1:
        raise ValueError(f"tol must be below 1, since it is relative, got {value}")
    return tol


def integer(value: Any, name: str, least: int = 0) -> int:
    """Return a whole number of at least `least`; 1e6 counts as one."""
    if type(value) is int and value >= least:
        return value
    value = scalar(value, name)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def length(value: Any, name: str) -> int:
    """Return the length of an array that may be empty, and must fit in memory."""
    checked = integer(value, name)
    require_memory(8.0 * checked, name)
    return checked


def flag(value: Any, name: str) -> bool:
    """Return True or False, refusing whatever is merely truthy."""
    if value is True or value is False or isinstance(value, np.bool_):
        return bool(value)
    raise TypeError(f"{name} must be True or False, got {value!r}")


def as_shape(shape: Any) -> tuple[int, ...]:
    """Return `shape`, an int or a sequence of ints, as a tuple of positive ints.

    Raises `TypeError` or `ValueError` if it is none, or if one signal of that shape would not
    fit in memory.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.as_shape(8), lbfw.as_shape([2, 3])
    ((8,), (2, 3))
    """
    if count_entries(shape) > _MOST_AXES:
        raise ValueError(f"shape may have at most {_MOST_AXES} axes, got {count_entries(shape):,}")
    lengths = tuple(shape) if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
    if not lengths:
        raise ValueError("shape is empty; expected an int or a tuple of ints")
    checked = tuple(integer(each, "each length in shape", least=1) for each in lengths)
    require_memory(8.0 * math.prod(checked), f"an array of shape {checked}")
    return checked
