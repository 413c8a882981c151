"""Which entries of a vector belong together, and the weights that those groups can be given."""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._containers import count_entries
from lbfw._functions.penalties.labels import numbered
from lbfw._functions.regularisers.groups import labelled, runs
from lbfw._functions.regularisers.separable import Separable
from lbfw._types import Array

Shape = tuple[int, ...]


class Grouping(NamedTuple):
    """By default each entry is a group. The methods take the `size` of the vector."""

    #: The length of each run of consecutive entries, or for each entry the number of its group.
    groups: int | Array = 1

    @classmethod
    def of(cls, groups: Any, shape: Shape) -> "Grouping":
        """Check a caller's argument, for a vector of this shape."""
        if np.iterable(groups):
            return cls(numbered(groups, shape))
        length = _checks.integer(groups, "groups", least=1)
        if math.prod(shape) % length:
            raise ValueError(f"groups={length} does not divide the {math.prod(shape)} entries")
        return cls(length)

    @property
    def length(self) -> int | None:
        """That of the runs, if the groups were given as such."""
        return self.groups if isinstance(self.groups, int) else None

    def group_count(self, size: int) -> int:
        groups = self.groups
        return size // groups if isinstance(groups, int) else int(groups.max()) + 1

    def numbers(self, size: int) -> Array:
        """Return for each entry the number of its group."""
        groups = self.groups
        return np.arange(size) // groups if isinstance(groups, int) else groups

    def for_entries(self, of_groups: Array) -> Array:
        """Return each group's value at its entries."""
        groups = self.groups
        return of_groups.repeat(groups) if isinstance(groups, int) else of_groups[groups]

    def extended(self, size: int, added: int) -> "Grouping":
        """Return the same groups, and after them some that hold only the added entries."""
        if self.length and added % self.length == 0:
            return self
        return Grouping(np.append(self.numbers(size), np.full(added, self.group_count(size))))

    def norm(self, weights: Array, width: int, lower: float) -> Separable:
        """Return the sum of the groups' lengths, where each entry takes `width` real numbers."""
        groups = self.groups
        if isinstance(groups, int):
            return runs(weights, groups * width, lower)
        return labelled(weights, groups.repeat(width), lower)

    def weights_shape(self, shape: Shape) -> Shape:
        """Return a shape that the weights for a vector of this shape may have."""
        return shape[:-1] if self.length == shape[-1] > 1 else shape

    def takes(self, given: Any, size: int, channels: int) -> bool:
        """Whether there are as many weights as `checked_weights` could use."""
        return count_entries(given) in (1, self.group_count(size), size, size / channels)

    def checked_weights(
        self, given: Any, size: int, channels: int, shapes: tuple[Shape | None, ...], owner: object
    ) -> Array:
        """Return a new array with one for each group, given some that are flat or of `shapes`."""
        count = self.group_count(size)
        if given is None:
            return np.ones(count)
        if not isinstance(given, list | tuple | range) and np.ndim(given) == 0:
            return np.full(count, _checks.number(given, "weights", finite=False))
        weights = _checks.real_array(given, "weights")
        if weights.size != count and weights.size * channels == size:
            weights = weights.repeat(channels)
        is_flat = weights.size in weights.shape and weights.ndim <= 2
        if weights.size not in (count, size) or not (is_flat or weights.shape in shapes):
            others = [each for each in dict.fromkeys(shapes) if each and len(each) > 1]
            raise ValueError(
                f"weights has shape {weights.shape}: expected {count} entries"
                + (f", one for each group of {owner!r}" if count != size else "")
                + "".join(f", or shape {each}" for each in others)
            )
        if weights.min() < 0:
            raise ValueError(
                f"weights must not be negative, got {weights.min()} at index {weights.argmin()}"
            )
        weights = weights.astype(np.float64).ravel()
        if weights.size == count and (count < size or self.length):
            return weights
        return self._shared(weights, count)

    def _shared(self, of_entries: Array, count: int) -> Array:
        """Return the weight that the entries of each group have in common."""
        numbers = self.numbers(of_entries.size)
        shared = np.empty(count)
        shared[numbers] = of_entries
        differ = shared[numbers] != of_entries
        if differ.any():
            raise ValueError(
                f"weights differ within a group, at index {differ.argmax()}; "
                f"give one for each of the {count} groups, in the order of their labels"
            )
        return shared
