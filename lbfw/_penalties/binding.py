"""Turn a `Penalty`, weights and a floor into the `Norm` that compiled code takes."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import MEASURE, SHRINK, Call
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._penalties.agreement import Functions, require_agreement, require_agreement_at
from lbfw._penalties.norm import Norm
from lbfw._penalties.penalty import Penalty
from lbfw._types import Array

# Loops are compiled for each common length of group up to this, and once for all others.
_MOST_LANES = 4

_NO_INDICES, _NO_SCRATCH = np.empty(0, np.int64), np.empty((0, 0))


class Groups:
    """A `Norm`, with what Python code asks about its groups. A plugin's norm has none."""

    def __init__(
        self, norm: Norm, size: int, plugin: Functions | None = None, name: str = ""
    ) -> None:
        self.norm, self.size = norm, size
        self.weights, self.count = norm.weights, norm.weights.size
        self._plugin, self._name = plugin, name  # which keeps its calls alive

    @classmethod
    def even(cls, weights: Array, length: int, floor: float) -> "Groups":
        """Return runs of `length` entries, one for each weight."""
        size, lanes = weights.size * length, (0,) * length if length <= _MOST_LANES else ()
        starts = _NO_INDICES if lanes else np.arange(0, size + 1, length)
        return cls(Norm(weights, floor, lanes, starts, _NO_INDICES, 0, 0, 0, _NO_SCRATCH), size)

    def reweighted(self, weights: Array) -> "Groups":
        return Groups(self.norm._replace(weights=weights), self.size)

    @property
    def nonneg(self) -> bool:
        return self.norm.floor == 0

    @cached_property
    def starts(self) -> Array:
        """Where each group starts in `order`, and where the last one ends."""
        length = len(self.norm.lanes)
        return np.arange(0, self.size + 1, length) if length else self.norm.starts

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def order(self) -> Array:
        """The entries, group by group."""
        return self.norm.members if self.norm.members.size else np.arange(self.size)

    @property
    def counted(self) -> Array:
        """Whether each entry is in a group of weight above zero."""
        counted = np.empty(self.size, bool)
        counted[self.order] = (self.weights > 0).repeat(self.sizes)
        return counted

    def entries(self, groups: Array) -> Array:
        """Return the entries of these groups, group by group."""
        sizes = self.sizes[groups]
        offsets = self.starts[groups] - (np.cumsum(sizes) - sizes)
        return self.order[offsets.repeat(sizes) + np.arange(sizes.sum())]

    def sums(self, values: Array) -> Array:
        """Add up the values in each group."""
        if length := len(self.norm.lanes):  # many times faster than `reduceat`
            return sum((values[k::length] for k in range(1, length)), values[::length])
        ordered = values[self.order] if self.norm.members.size else values
        return np.add.reduceat(ordered, self.starts[:-1])

    def value(self, x: Array) -> float:
        """Return J(x)."""
        return self._plugin.value(x) if self._plugin else float(self.weights @ self.pulls(x))

    def dual_norm(self, v: Array) -> float:
        """Return the dual norm of v, leaving out any group of weight zero."""
        if self._plugin:
            return self._plugin.dual_norm(v)
        return float((self.pulls(v) / np.where(self.weights > 0, self.weights, np.inf)).max())

    def confirm(self, x: Array, v: Array) -> None:
        """Refuse a plugin whose functions disagree at the x and v = Aᴴy of a proof."""
        if self._plugin:
            require_agreement_at(self._name, self._plugin, x, v)

    def pulls(self, v: Array) -> Array:
        """Return `norm.pull` for each group; for an x, these are the lengths."""
        v = np.maximum(v, self.norm.floor)
        return np.abs(v) if len(self.norm.lanes) == 1 else np.sqrt(self.sums(v * v))


def _weights(value: Any, penalty: Penalty, count: int, size: int, shapes: Any) -> Array:
    """Check weights for `count` groups of `size` entries in all; return one for each group."""
    if np.ndim(value) == 0:
        return np.full(count, _checks.number(value, "weights"))
    weights = _checks.numeric_array(value, "weights")
    flat = weights.size in weights.shape and weights.ndim <= 2
    if weights.size not in (count, size) or not (flat or weights.shape in shapes):
        raise ValueError(
            f"weights has shape {weights.shape}: expected {count} entries"
            + (f", one for each group of {penalty!r}" if count != size else "")
        )
    _checks.require_finite(weights, "weights")
    if weights.dtype.kind == "c":
        raise TypeError("weights must be real, got complex numbers")
    if weights.min() < 0:
        raise ValueError(
            f"weights must not be negative, got {weights.min()} at index {weights.argmin()}"
        )
    weights, groups = weights.astype(np.float64).ravel(), penalty._groups
    if weights.size == count and (count < size or isinstance(groups, int)):
        return weights
    numbers = np.arange(size) // groups if isinstance(groups, int) else groups
    shared = np.empty(count)
    shared[numbers] = weights
    if (shared[numbers] != weights).any():
        raise ValueError(
            f"weights differ within a group, at index {(shared[numbers] != weights).argmax()}; "
            f"give one for each of the {count} groups, in the order of their labels"
        )
    return shared


def _of_plugin(penalty: Penalty, size: int, width: int) -> Groups:
    vector = (REAL if width == 1 else COMPLEX), size
    work = np.zeros(penalty._work_size, vector[0])
    calls = tuple(
        Call(function, vector, vector, work, penalty._args, form)
        for function, form in zip(penalty._functions, (MEASURE, SHRINK, MEASURE), strict=True)
    )
    functions = Functions.of(*calls)
    if width not in penalty._memo:
        require_agreement(repr(penalty), functions, size * width)
        penalty._memo[width] = True
    value, shrink, dual_norm = (call.address for call in calls)
    no_groups = np.empty(0), -math.inf, (), np.zeros(1, np.int64), _NO_INDICES
    norm = Norm(*no_groups, value, shrink, dual_norm, np.zeros((3, size * width)))
    return Groups(norm, size * width, functions, repr(penalty))


def bind(
    penalty: Penalty, size: int, width: int, weights: Any, nonneg: bool, shapes: Any = ()
) -> Groups:
    """Return the norm on `size` entries that each take `width` reals, for one thread.

    `weights` may be flat, or have one of `shapes`.
    """
    if penalty._functions:
        for name, given in (("weights", weights is not None), ("nonneg", nonneg)):
            if given:
                raise ValueError(f"{name} has no meaning with {penalty!r}; leave it out")
        return _of_plugin(penalty, size, width)
    groups, floor = penalty._groups, 0.0 if nonneg else -math.inf
    count = size // groups if isinstance(groups, int) else int(groups.max()) + 1
    weights = np.ones(count) if weights is None else _weights(weights, penalty, count, size, shapes)
    if isinstance(groups, int):
        return Groups.even(weights, groups * width, floor)
    sizes, in_order = np.bincount(groups) * width, bool((groups[1:] >= groups[:-1]).all())
    if in_order and sizes.min() == sizes.max():
        return Groups.even(weights, int(sizes[0]), floor)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    members = _NO_INDICES if in_order else np.argsort(groups.repeat(width), kind="stable")
    return Groups(Norm(weights, floor, (), starts, members, 0, 0, 0, _NO_SCRATCH), size * width)
