"""Half the sum of the squares of x."""

import math

import numpy as np

from lbfw._functions.penalties.grouping import Shape
from lbfw._functions.penalties.part import Part, one_row_longer
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._types import Array


class RidgePart(Part):
    """Σ wⱼ |xⱼ|² / 2, which is always a share of g."""

    is_homogeneous = False
    allows_infinite_weights = True

    def __init__(self, name: str, shape: Shape) -> None:
        super().__init__(name, shape)
        self.weights_shape = shape

    def can_be_g(self, is_bounded: bool) -> bool:
        return False

    def joins_box(self, width: int) -> bool:
        return True

    def add_to_net(self, weights: Array, width: int, of_sizes: Array, of_squares: Array) -> None:
        of_squares += weights.repeat(width)

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> Elastic:
        count = size * width
        ends = np.full(count, lower), np.full(count, math.inf)
        return Elastic(np.zeros(count), weights.repeat(width), *ends)

    def with_free_row(self, own: Shape) -> "RidgePart":
        return RidgePart(self.name, one_row_longer(own))
