"""Total variation: the sum of the lengths of the gradient on a grid."""

import math

import numpy as np

from lbfw._functions.penalties.analysis import AnalysisPart, Eigenbasis
from lbfw._functions.penalties.grouping import Grouping
from lbfw._functions.penalties.part import Unknowns
from lbfw._functions.terms.grid import GridTerm
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.grid import Grid
from lbfw._linear.properties import power_of_two
from lbfw._types import Array


class GradientPart(AnalysisPart):
    """It has two terms: a general one, and a lean one for the methods that know the grid."""

    def __init__(self, name: str, grid: Grid) -> None:
        super().__init__(name, grid.shape, Grouping(grid.group_length), grid.operator())
        self.grid = grid
        if grid.channel_axis is not None:
            self.weights_shape = grid.groups_shape

    def eigenbasis(self) -> Eigenbasis:
        from lbfw._plugins import registry  # which imports this module

        grid = self.grid
        basis = registry.operator("lbfw:dct", shape=grid.shape, axes=grid.own_axes)
        return basis, np.broadcast_to(grid.eigenvalues(), grid.shape).ravel()

    def term(self, weights: Array, x: Unknowns) -> OperatorTerm:
        D = self.linear_map(x.width, x.p_width)
        h = self.grouping.norm(weights, x.p_width, -math.inf)
        return OperatorTerm(h, D, lambda: self.gram(D))

    @property
    def grid_gain(self) -> float:
        """What `grid_term` multiplies D by."""
        return 2 / power_of_two(self.grid.largest_factor)

    def grid_term(self, weights: Array, x: Unknowns) -> GridTerm:
        """Return the lean term, given one weight or one for each group. None may be zero."""
        grid = self.grid
        gain = self.grid_gain

        def general() -> OperatorTerm:
            scaled = self if gain == 1 else GradientPart(self.name, grid.scaled(gain))
            return scaled.term(np.broadcast_to(weights, math.prod(grid.groups_shape)).copy(), x)

        return GridTerm(grid, gain, x.width, weights, general)
