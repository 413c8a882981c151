"""Turn a `Penalty`, its weights and a bound into the function that methods work with."""

from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import MEASURE, SHRINK, Call
from lbfw._containers import count_entries
from lbfw._functions.penalties.penalty import Penalty
from lbfw._functions.regularisers.agreement import require_agreement
from lbfw._functions.regularisers.groups import labelled, runs
from lbfw._functions.regularisers.plugin import PluginNorm
from lbfw._functions.regularisers.separable import Separable
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._types import Array

Shapes = tuple[tuple[int, ...] | None, ...]


def _count(penalty: Penalty, size: int) -> int:
    groups = penalty._groups
    return size // groups if isinstance(groups, int) else int(groups.max()) + 1


def takes(penalty: Penalty, size: int, channels: int, weights: Any) -> bool:
    """Whether there are as many weights as `group_weights` could use."""
    return count_entries(weights) in (1, _count(penalty, size), size, size / channels)


def group_weights(
    penalty: Penalty, size: int, value: Any, shapes: Shapes, channels: int = 1
) -> Array:
    """Check the weights for `size` entries, which are flat or have one of `shapes`.

    Return a new array with one for each group, or for a plugin's norm, just one.
    """
    if penalty._functions:
        if value is not None:
            raise ValueError(f"weights has no meaning with {penalty!r}; leave it out")
        return np.ones(1)
    groups = penalty._groups
    count = _count(penalty, size)
    if value is None:
        return np.ones(count)
    if not isinstance(value, list | tuple | range) and np.ndim(value) == 0:
        return np.full(count, _checks.number(value, "weights", finite=False))
    weights = _checks.real_array(value, "weights")
    if weights.size != count and weights.size * channels == size:
        weights = weights.repeat(channels)
    flat = weights.size in weights.shape and weights.ndim <= 2
    if weights.size not in (count, size) or not (flat or weights.shape in shapes):
        raise ValueError(
            f"weights has shape {weights.shape}: expected {count} entries"
            + (f", one for each group of {penalty!r}" if count != size else "")
            + "".join(f", or shape {each}" for each in dict.fromkeys(shapes) if each and each[1:])
        )
    if weights.min() < 0:
        raise ValueError(
            f"weights must not be negative, got {weights.min()} at index {weights.argmin()}"
        )
    weights = weights.astype(np.float64).ravel()
    if weights.size == count and (count < size or isinstance(groups, int)):
        return weights
    labels = np.arange(size) // groups if isinstance(groups, int) else groups
    shared = np.empty(count)
    shared[labels] = weights
    differ = shared[labels] != weights
    if differ.any():
        raise ValueError(
            f"weights differ within a group, at index {differ.argmax()}; "
            f"give one for each of the {count} groups, in the order of their labels"
        )
    return shared


def for_entries(penalty: Penalty, of_groups: Array) -> Array:
    """Return each group's value at its entries."""
    groups = penalty._groups
    return of_groups.repeat(groups) if isinstance(groups, int) else of_groups[groups]


def group_norm(penalty: Penalty, width: int, weights: Array, lower: float) -> Separable:
    """Return the penalty's sum over groups, on entries that each take `width` real numbers."""
    groups = penalty._groups
    if isinstance(groups, int):
        return runs(weights, groups * width, lower)
    return labelled(weights, groups.repeat(width), lower)


def plugin_norm(penalty: Penalty, size: int, width: int, factor: float = 1.0) -> PluginNorm:
    """Return the penalty's own functions on `size` entries, once they are seen to agree."""
    dtype = REAL if width == 1 else COMPLEX
    work = np.zeros(penalty._work_size, dtype)
    value, prox, dual_norm = (
        Call(function, (dtype, size), (dtype, size), work, penalty._args, form)
        for function, form in zip(penalty._functions, (MEASURE, SHRINK, MEASURE), strict=True)
    )
    norm = PluginNorm(repr(penalty), size * width, factor, value, prox, dual_norm)
    if width not in penalty._memo:
        require_agreement(repr(penalty), norm.functions, norm.size)
        penalty._memo[width] = True
    return norm
