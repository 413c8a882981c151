"""The sum of the lengths of groups of x: the ℓ1 norm, the group norm and joint sparsity."""

import math

import numpy as np

from lbfw._functions.penalties.grouping import Grouping, Shape
from lbfw._functions.penalties.part import Part, Summands, one_row_longer
from lbfw._functions.regularisers.separable import Separable
from lbfw._types import Array


class GroupsPart(Part):
    """Σ w_g ‖x_g‖₂. Runs need no shape."""

    allows_infinite_weights = True

    def __init__(
        self, name: str, shape: Shape | None, grouping: Grouping, has_channels: bool = False
    ) -> None:
        super().__init__(name, shape)
        self.grouping = grouping
        self.has_channels = has_channels
        self.is_l1 = grouping.length == 1
        if shape is not None:
            self.weights_shape = grouping.weights_shape(shape)
            self.listed = 0 if grouping.length else math.prod(shape)

    def for_channels(self, shape: Shape) -> Summands:
        """If the groups are of rows, they span the channels."""
        if not lists_rows(self, shape):
            return self.for_shape(shape)
        grouping = Grouping(self.grouping.numbers(self.listed).repeat(shape[-1]))
        return ((1.0, GroupsPart(self.name, shape, grouping, has_channels=True)),)

    def sizes(self, x: Array) -> Array:
        sizes = np.abs(x)
        unit = sizes.max() or 1.0  # or the squares could overflow
        return unit * np.sqrt(np.bincount(self.grouping.numbers(x.size), (sizes / unit) ** 2))

    def can_be_g(self, is_bounded: bool) -> bool:
        return True

    def joins_box(self, width: int) -> bool:
        return self.is_l1 and width == 1

    def add_to_net(self, weights: Array, width: int, of_sizes: Array, of_squares: Array) -> None:
        of_sizes += weights

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> Separable:
        return self.grouping.norm(weights, width, lower)

    def with_free_row(self, own: Shape) -> "GroupsPart":
        grouping = self.grouping.extended(math.prod(own), added=math.prod(own[1:]))
        return GroupsPart(self.name, one_row_longer(own), grouping, self.has_channels)


def lists_rows(part: Part, shape: Shape) -> bool:
    """Whether its labels or lists name the rows of an x of this shape, which has channels."""
    return shape[-1] > 1 and part.listed == math.prod(shape[:-1])
