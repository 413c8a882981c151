"""Read an array out of whatever holds it, and keep its mask, which `np.asarray` would drop."""

import math
import numbers
import sys
from typing import Any

import numpy as np

from lbfw._memory import require_memory
from lbfw._types import Array

_NUMBERS = numbers.Number, np.bool_
_PLAIN = numbers.Number, np.generic, str


def _are_all(items: Any, kinds: tuple[type, ...]) -> bool:
    return all(issubclass(kind, kinds) for kind in set(map(type, items)))


def _from_objects(objects: Array) -> tuple[Array, Array]:
    """Return the items, numbers in their own dtype, and which are missing, as pandas marks them."""
    pandas = sys.modules.get("pandas")  # if it was never imported, no item is from it
    markers = {type(np.ma.masked), type(getattr(pandas, "NA", np.ma.masked))}
    items = objects.ravel().tolist()
    missing = [type(item) in markers for item in items]
    items = [0 if gap else item for item, gap in zip(items, missing, strict=True)]
    values = np.array(items) if _are_all(items, _NUMBERS) else np.fromiter(items, object)
    return values.reshape(objects.shape), np.reshape(missing, objects.shape)


def is_zero_dimensional(value: Any) -> bool:
    """Whether it is an array or a tensor without axes. NumPy's scalars are numbers already."""
    return getattr(value, "ndim", None) == 0 and not isinstance(value, np.generic)


def count_entries(value: Any) -> int:
    """Return the size of the array that `value` would make, without making it."""
    if isinstance(value, range):  # whose `len` can overflow
        return (value[-1] - value[0]) // value.step + 1 if value else 0
    if isinstance(value, list | tuple):
        return len(value) * count_entries(value[0]) if value else 0
    shape: Any = getattr(value, "shape", None)
    is_known = isinstance(shape, tuple) and _are_all(shape, _NUMBERS)  # a Dask table's is lazy
    return math.prod(shape) if is_known else 1


def masked_or_plain(value: Any, name: str = "an argument") -> Array:
    """Return a masked array if `value` has masked entries at any depth, and else an ndarray."""
    if not isinstance(value, np.ndarray):
        itemsize = getattr(getattr(value, "dtype", None), "itemsize", 8)
        require_memory(itemsize * count_entries(value), name)
    try:
        return _unpacked(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None


def _unpacked(value: Any) -> Array:
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if isinstance(value, range):  # of which NumPy would first make a list
        return np.arange(value.start, value.stop, value.step)
    if isinstance(value, list | tuple) and not _are_all(value, _PLAIN):
        parts = [_unpacked(item) for item in value]
        has_mask = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        return np.ma.stack(parts) if has_mask else np.array(parts)
    if hasattr(value, "__dask_graph__"):
        value = value.compute()
    if is_zero_dimensional(value) and hasattr(value, "item") and not isinstance(value, np.ndarray):
        value = value.item()  # NumPy cannot read a tensor that is on a device or has a gradient
    array = np.asanyarray(value)
    mask = np.ma.getmask(array)
    array = np.asarray(array)
    if array.dtype == object and array.size:
        array, missing = _from_objects(array)
        mask = mask | missing
    return np.ma.array(array, mask=mask) if mask.any() else array
