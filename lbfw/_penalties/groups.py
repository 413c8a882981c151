"""The two ways to say which entries belong together: a label for each, or lists of indices."""

import math
from collections.abc import Collection, Set
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._types import Array


def _is_list(value: Any) -> bool:
    is_single = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_single


def index_lists(groups: Any) -> list[Array] | None:
    """Return a copy of `groups` as lists of indices, if it could be that."""
    if not (_is_list(groups) and len(groups) and all(map(_is_list, groups))):
        return None
    ordered = (sorted(each) if isinstance(each, Set) else each for each in groups)
    lists = [_checks.as_array(each, "groups").copy() for each in ordered]
    if len({each.shape for each in lists}) > 1:  # labels would make an array
        return lists
    table = np.array(lists)
    are_indices = table.ndim == 2 and table.dtype.kind in "iu"
    return lists if are_indices and np.unique(table).size == table.size else None


def _from_lists(lists: list[Array], size: int) -> Array:
    for number, each in enumerate(lists):
        if each.ndim != 1 or each.dtype.kind not in "iu":
            raise ValueError(
                f"groups must be lists of integer indices, none empty; number {number} is {each}"
            )
    indices = np.concatenate(lists, dtype=np.int64, casting="unsafe")
    _checks.require_in_range(indices, size, "groups")
    uses = np.bincount(indices, minlength=size)
    if (uses != 1).any():
        index = (uses != 1).argmax()
        raise ValueError(
            f"groups must list each of the {size} entries once, but index {index} is in "
            f"{uses[index]} groups"
        )
    labels = np.empty(size, np.int64)
    labels[indices] = np.arange(len(lists)).repeat([each.size for each in lists])
    return labels


def _from_labels(labels: Array, size: int) -> Array:
    if labels.size != size:
        raise ValueError(
            f"groups has {labels.size} labels, expected one for each of {size} entries"
        )
    if labels.dtype.kind in "fc":
        _checks.require_finite(labels, "groups")
    try:
        return np.unique(labels.ravel(), return_inverse=True)[1].astype(np.int64)
    except TypeError as error:
        raise TypeError(f"groups must be labels that can be sorted: {error}") from None


def numbered(groups: Any, shape: tuple[int, ...]) -> Array:
    """Return for each entry the number of its group, in the order of the lists or of the labels.

    What could be either is labels only if it has this very shape.
    """
    lists = index_lists(groups)
    if lists is None or {(len(lists), *each.shape) for each in lists} == {shape}:
        return _from_labels(_checks.as_array(groups, "groups"), math.prod(shape))
    return _from_lists(lists, math.prod(shape))
