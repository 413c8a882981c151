"""Which rows of an operator a user's indices or mask select."""

import math
from typing import Any

import numpy as np

from lbfw._checks import as_array, as_shape, require_in_range
from lbfw._types import Array

# Up to this many indices may name only two rows by chance, as a bootstrap sample can.
_FEW_INDICES = 8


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
    if isinstance(rows, slice):
        rows = np.arange(math.prod(shape))[rows]
    if isinstance(rows, tuple) and any(map(_selects_many, rows)):
        raise TypeError(
            f"rows must be flat indices or one boolean mask of shape {shape}, not an index for "
            "each axis; set mask[...] = True with that index, and pass the mask"
        )
    array = as_array(rows, "rows")
    indices = _from_mask(array, shape) if array.dtype == bool else array
    if indices.size == 0:
        raise ValueError("rows is empty: it must select at least one row")
    if array.dtype != bool:
        _require_indices(indices, shape)
    return indices.astype(np.uint64)  # unsigned, so that compiled indexing tests no sign


def _selects_many(index: Any) -> bool:
    return isinstance(index, slice | range) or np.ndim(index) > 0


def _from_mask(mask: Array, shape: tuple[int, ...]) -> Array:
    if mask.shape == (math.prod(shape),):
        return np.flatnonzero(mask)
    lengths = (1,) * (len(shape) - mask.ndim) + mask.shape
    pairs = zip(lengths, shape, strict=False)
    if not 0 < mask.ndim <= len(shape) or any(own not in (1, n) for own, n in pairs):
        raise ValueError(
            f"rows is a mask of shape {mask.shape}, expected shape {shape} or one that "
            "broadcasts to it"
        )
    indices = np.flatnonzero(np.broadcast_to(mask, shape))
    own = [axis for axis, length in enumerate(lengths) if length > 1]
    if lengths == shape or not own or lengths[own[0] : own[-1]] != shape[own[0] : own[-1]]:
        return indices
    return indices.reshape(*shape[: own[0]], -1, *shape[own[-1] + 1 :])


def _looks_like_mask(integers: Array, shape: tuple[int, ...]) -> bool:
    """Whether there is one for each row or for each column, and they cannot name many."""
    size = math.prod(shape)
    if integers.size not in (size, shape[-1]):
        return False
    low = integers.min()
    high = integers.max()
    if integers.size <= _FEW_INDICES:
        return integers.size == size > 2 and low >= 0 and high <= 1
    has_two_values = ((integers == low) | (integers == high)).all()
    return has_two_values or integers.size > np.iinfo(integers.dtype).max + 1


def _require_indices(array: Array, shape: tuple[int, ...]) -> None:
    if array.dtype.kind not in "iu":
        raise TypeError(f"rows must be integer indices or a boolean mask, got dtype {array.dtype}")
    if array.ndim != 1:
        raise ValueError(
            f"rows must be a list of flat indices or a boolean mask, got integers of shape "
            f"{array.shape}; np.ravel_multi_index flattens coordinates, and astype(bool) a mask"
        )
    if _looks_like_mask(array, shape):
        raise TypeError(
            f"rows looks like a mask of integers {array.min()} and {array.max()}; pass a boolean "
            "one, such as rows.astype(bool)"
        )
    require_in_range(array, math.prod(shape), "rows")
