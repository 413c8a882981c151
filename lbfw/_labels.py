"""Warn of pandas arguments that have the same labels in different orders.

Entries are matched by position, as scikit-learn matches them, while pandas would align them.
"""

import itertools
import sys
from typing import Any

import numpy as np

from lbfw._checks import warn

#: For each argument's name and each thing that one of its axes counts, the labels along that axis.
Labels = dict[tuple[str, str], Any]

#: The key of the names of a penalty's groups.
GROUP_NAMES = "groups", "groups"

# What the axes of an argument count.
OF_B = "samples", "columns"
OF_X = "unknowns", "columns"
_OF_A = "samples", "unknowns"
_AXES = {
    **dict.fromkeys(("A", "X"), _OF_A),
    **dict.fromkeys(("b", "B", "y", "sample_weight"), OF_B),
    **dict.fromkeys(
        ("weights", "penalty_factor", "warm_start", "the lower bound", "the upper bound"), OF_X
    ),
    **dict.fromkeys(("lam", "noise_norm", "noise_std", "sparsity"), ("columns",)),
}


def _indexes(name: str, value: Any, axes: tuple[str, ...]) -> Labels:
    indexes = getattr(value, "axes", ()) if hasattr(value, "iloc") else ()
    return {(name, axis): index for axis, index in zip(axes, indexes, strict=False)}


def labels_of(name: str, value: Any, axes: tuple[str, ...]) -> Labels:
    """Return the labels of a Series or a DataFrame, for a penalty or a loss to keep."""
    return {key: np.array(index) for key, index in _indexes(name, value, axes).items()}


def _labels_in(arguments: dict[str, Any]) -> Labels:
    bounds = arguments.get("bounds")
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        arguments = arguments | {"the lower bound": bounds[0], "the upper bound": bounds[1]}
    labels: Labels = {}
    for name, value in arguments.items():
        if name in ("penalty", "loss"):
            labels |= getattr(value, "_labels", {})
        elif name in _AXES and value is not None:
            labels |= _indexes(name, value, _AXES[name])
    if GROUP_NAMES in labels:  # then the weights may have one for each
        labels |= _indexes("weights", arguments.get("weights"), ("groups",))
    return labels


def _are_reordered(first: Any, second: Any) -> bool:
    if not len(first) == len(second) > 1:
        return False
    pandas = sys.modules["pandas"]
    first = pandas.Index(first, tupleize_cols=False)
    second = pandas.Index(second, tupleize_cols=False)
    if first.equals(second) or first[0] not in second:
        return False
    # Labels of mixed types can be neither sorted nor, if one is pandas.NA, compared.
    hashes = list(map(hash, first))
    other_hashes = list(map(hash, second))
    return hashes != other_hashes and sorted(hashes) == sorted(other_hashes)


def warn_of_order(**arguments: Any) -> None:
    """Compare the labels of a call's arguments, which go by their public names."""
    if "pandas" not in sys.modules:  # then no argument is from it
        return
    labels = _labels_in(arguments)
    is_identity = "A" in arguments and arguments["A"] is None
    same = {"unknowns": "samples"} if is_identity else {}
    pairs = []
    for first, second in itertools.combinations(labels, 2):
        name, axis = first
        other, other_axis = second
        are_matched = name != other and same.get(axis, axis) == same.get(other_axis, other_axis)
        if are_matched and _are_reordered(labels[first], labels[second]):
            pairs.append(f"{name} and {other} have the same labels for their {axis}")
    if pairs:
        warn(
            f"{', and '.join(pairs)}, but in another order. They are matched by position, not by "
            "label. To match them by label, reindex one by the other; to match them by position, "
            "pass one through to_numpy()"
        )
