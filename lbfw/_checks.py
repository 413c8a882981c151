"""Turn what users pass into arrays and numbers that kernels can trust."""

import math
import numbers
from typing import Any

import numpy as np

from lbfw._compiled.system import physical_memory
from lbfw._types import Array

_NATIVE = {np.dtype(kind) for kind in "fdFD"}


def floating_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the single or double precision dtype that holds numbers of `dtype`."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def numeric_array(value: Any, name: str) -> Array:
    """Return `value` as an aligned floating-point array, without a copy if it is one."""
    if type(value) is np.ndarray and value.dtype in _NATIVE and value.flags.aligned:
        return value
    if hasattr(value, "mask") and np.ma.is_masked(value):
        where = _position(np.ma.getmaskarray(value))
        raise ValueError(f"{name} has masked entries, the first at index {where}. {_DROP_ROWS}")
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:
            has_complex = any(np.iscomplexobj(item) for item in array.flat)
            array = array.astype(complex if has_complex else float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        got = type(value).__name__ if array.ndim == 0 else f"dtype {array.dtype}"
        raise TypeError(f"{name} must be an array of numbers, got {got}")
    dtype = floating_dtype(array.dtype)
    if dtype != array.dtype:
        require_memory(array.size * dtype.itemsize, f"{name} as {dtype}")
    return np.require(array, dtype, ["A", "E"])


_DROP_ROWS = (
    "To drop missing samples, keep the good ones in both b and A: with keep = np.isfinite(b), "
    "pass b[keep] and A[keep], or build the operator with rows=keep."
)


def _position(mask: Array) -> Any:
    index = tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))
    return index[0] if len(index) == 1 else index


def require_finite(array: Array, name: str, samples: bool = False) -> None:
    """Refuse NaN and infinity, saying where; `samples` adds how to leave them out."""
    finite = np.isfinite(array)
    if not finite.all():
        where = _position(~finite)
        raise ValueError(
            f"{name} must be finite, but has NaN or infinity in {(~finite).sum()} of its entries, "
            f"the first ({array[where]}) at index {where}." + (f" {_DROP_ROWS}" if samples else "")
        )


def require_memory(size: float, what: str) -> None:
    """Refuse, before allocating, `size` bytes that this machine does not have."""
    if size > 1 << 26 and size > physical_memory():
        raise ValueError(
            f"{what} is too large: it needs about {size / 1e9:.3g} GB of memory, and this "
            f"machine has {physical_memory() / 1e9:.3g} GB"
        )


def number(value: Any, name: str, positive: bool = False, finite: bool = True) -> float:
    """Return a real number that is at least zero, or above it if `positive`."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {value!r}")
    if not (value > 0 if positive else value >= 0) or (finite and math.isinf(value)):
        expected = ("finite and " if finite else "") + ("positive" if positive else "at least 0")
        raise ValueError(f"{name} must be {expected}, got {value}")
    return float(value)


def tolerance(value: Any) -> float:
    """Return a relative tolerance; 1 or more would let x = 0 pass for any b."""
    if number(value, "tol") >= 1:
        raise ValueError(f"tol must be below 1, since it is relative, got {value}")
    return float(value)


def integer(value: Any, name: str, least: int = 0) -> int:
    """Return a whole number of at least `least`; 1e6 counts as one."""
    if type(value) is int and value >= least:
        return value
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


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
    lengths = tuple(shape) if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
    if not lengths:
        raise ValueError("shape is empty; expected an int or a tuple of ints")
    checked = tuple(integer(length, "each length in shape", least=1) for length in lengths)
    require_memory(8.0 * math.prod(checked), f"an array of shape {checked}")
    return checked


def as_rows(rows: Any, shape: Any) -> Array:
    """Return the flat indices that ``A[rows]`` keeps of an output of this shape.

    Parameters
    ----------
    rows : array_like or slice
        Flat indices, or a boolean mask that broadcasts to `shape`.
    shape : int or tuple of int

    Returns
    -------
    ndarray of uint64
        A new array, in the shape of the kept samples. It is flat, except that the axes before
        and after a mask's own are kept, as in ``data[:, mask]`` and ``data[mask]``.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.as_rows([True, False, True], (2, 3)).tolist()
    [[0, 2], [3, 5]]
    """
    shape = as_shape(shape)
    indices = row_indices(rows, shape)
    mask = np.asarray(rows)
    if mask.dtype != bool or mask.size == math.prod(shape):
        return indices
    lengths = (1,) * (len(shape) - mask.ndim) + mask.shape
    own = [axis for axis, length in enumerate(lengths) if length > 1]
    if not own or lengths[own[0] : own[-1]] != shape[own[0] : own[-1]]:
        return indices
    return indices.reshape(*shape[: own[0]], -1, *shape[own[-1] + 1 :])


def row_indices(rows: Any, shape: tuple[int, ...]) -> Array:
    """Return a private array of the flat indices that `rows`, indices or a mask, selects."""
    size = math.prod(shape)
    if isinstance(rows, tuple) and any(isinstance(part, slice) or np.ndim(part) for part in rows):
        raise TypeError(
            f"rows must be flat indices or one boolean mask of shape {shape}, not an index for "
            "each axis; set mask[...] = True with that index, and pass the mask"
        )
    array = np.arange(size)[rows] if isinstance(rows, slice) else np.asarray(rows)
    if array.dtype == bool:
        if array.shape != (size,):
            pairs = zip(array.shape[::-1], shape[::-1], strict=False)
            if not 0 < array.ndim <= len(shape) or any(own not in (1, n) for own, n in pairs):
                raise ValueError(
                    f"rows is a mask of shape {array.shape}, expected shape {shape} or one that "
                    "broadcasts to it"
                )
            array = np.broadcast_to(array, shape)
        array = np.flatnonzero(array)
    if array.size == 0:
        raise ValueError("rows is empty: it must select at least one row")
    if array.dtype.kind not in "iu":
        raise TypeError(f"rows must be integer indices or a boolean mask, got dtype {array.dtype}")
    if array.ndim != 1:
        raise ValueError(
            f"rows must be a list of flat indices or a boolean mask, got integers of shape "
            f"{array.shape}; np.ravel_multi_index flattens coordinates, and astype(bool) a mask"
        )
    if array.size == size > 2 and array.min() >= 0 and array.max() <= 1:
        raise TypeError("rows looks like a mask of integers 0 and 1; pass rows.astype(bool)")
    for index in (array.min(), array.max()):
        if not 0 <= index < size:
            raise ValueError(f"rows has index {index}, out of the range 0 to {size - 1}")
    return array.astype(np.uint64)  # unsigned, so that compiled indexing tests no sign
