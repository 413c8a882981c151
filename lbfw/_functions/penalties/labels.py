"""The two ways to say which entries belong together: a label for each, or lists of indices."""

import math
from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._containers import count_entries
from lbfw._labels import GROUP_NAMES, OF_X, Labels, labels_of
from lbfw._types import Array


def _is_list(value: Any) -> bool:
    is_single = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_single


def _copied(indices: Any) -> Array:
    ordered = sorted(indices) if isinstance(indices, Set) else indices
    return _checks.as_array(ordered, "groups").copy()


def _looks_like_lists(table: Array) -> bool:
    """Whether no row repeats an integer, and as labels they would name many lone entries."""
    if table.ndim != 2 or table.dtype.kind not in "iu" or not np.diff(np.sort(table)).all():
        return False
    return 2 * np.unique(table).size > table.size


def index_lists(groups: Any) -> list[Array] | None:
    """Return a copy of `groups` as lists of indices, if it could be that."""
    if isinstance(groups, Mapping):
        return [_copied(each) for each in groups.values()]
    if not (_is_list(groups) and all(map(_is_list, groups))):
        return None
    _checks.require_memory(8 * count_entries(groups), "groups")
    lists = [_copied(each) for each in groups]
    if len({each.shape for each in lists}) > 1:  # labels would make an array
        return lists
    table = np.array(lists)
    if not _looks_like_lists(table):
        return None
    overlaps = np.unique(table).size < table.size
    is_written_as_labels = isinstance(groups, np.ndarray) or table.shape[1] == 1
    return None if overlaps and is_written_as_labels else lists


def shape_of_labels(groups: Any) -> tuple[int, ...]:
    """Return the shape of x that a label for each entry implies."""
    labels = _checks.as_array(groups, "groups")
    if labels.ndim == 0 or labels.size == 0:
        raise ValueError(
            f"groups must have a label for each entry of x, or lists of indices, got {groups!r}"
        )
    return labels.shape


def group_labels(groups: Any) -> Labels:
    """Return the labels of a Series of groups, and the groups' names in the order of weights."""
    labels = labels_of("groups", groups, OF_X)
    if isinstance(groups, Mapping):
        labels[GROUP_NAMES] = np.fromiter(groups, object)
    elif not _is_list(next(iter(groups))):
        labels[GROUP_NAMES] = np.unique(np.asarray(groups))
    return labels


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
            f"{uses[index]} groups; if these are labels, pass np.ravel(groups)"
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
    if lists is not None:
        has_shape = {(len(lists), *each.shape) for each in lists} == {shape}
        if isinstance(groups, Mapping) or not has_shape:
            return _from_lists(lists, math.prod(shape))
    labels = _checks.as_array(groups, "groups")
    if _looks_like_lists(labels) and labels.shape[1] > 1:
        _checks.warn(
            f"groups, of shape {labels.shape}, is read as a label for each entry, though each row "
            "could be the indices of a group. For labels, pass np.ravel(groups); for indices, "
            "pass dict(enumerate(groups))"
        )
    return _from_labels(labels, math.prod(shape))
