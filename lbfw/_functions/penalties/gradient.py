"""Total variation: the sum of the lengths of the gradient on a grid."""

import functools
import math
from typing import Any

import numpy as np

from lbfw._functions.penalties.analysis import AnalysisPart, Eigenbasis
from lbfw._functions.penalties.grouping import Grouping
from lbfw._functions.penalties.groups import GroupsPart
from lbfw._functions.penalties.part import Unknowns
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.cut_grid import CutGridTerm
from lbfw._functions.terms.grid import GridTerm
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import cosine_basis
from lbfw._linear.grid import Grid
from lbfw._linear.properties import power_of_two
from lbfw._types import Array


class GradientPart(AnalysisPart):
    """Its term knows the grid, and makes operators only for a method that asks for them."""

    def __init__(self, name: str, grid: Grid) -> None:
        D = grid.operator()
        lengths = GroupsPart(name, D.output_shape, Grouping(grid.group_length))
        if grid.channel_axis is not None:
            lengths.weights_shape = grid.groups_shape
        super().__init__(name, grid.shape, lengths, D)
        self.grid = grid

    def eigenbasis(self) -> Eigenbasis:
        grid = self.grid
        basis = cosine_basis(grid.shape, grid.own_axes)
        return basis, np.broadcast_to(grid.eigenvalues(), grid.shape).ravel()

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        """One weight stands for all, so that a volume takes no memory for them."""
        return np.ones(1) if given is None else super().checked_weights(given, x)

    def gain(self, x: Unknowns) -> float:
        return 2 / power_of_two(self.grid.largest_factor)

    def term(self, weights: Array, x: Unknowns) -> Term:
        as_operators = functools.partial(self._as_operators, weights, x)
        if x.p_width != x.width:  # another part makes every p complex
            return as_operators()
        kind = GridTerm if weights.all() else CutGridTerm
        return kind(self.grid, self.gain(x), x.width, weights, as_operators)

    def _as_operators(self, weights: Array, x: Unknowns) -> OperatorTerm:
        gain = self.gain(x)
        scaled = self if gain == 1 else GradientPart(self.name, self.grid.scaled(gain))
        D = scaled.linear_map(x.width, x.p_width)
        for_each = np.broadcast_to(weights, math.prod(self.grid.groups_shape))
        h = self.inner.regulariser(for_each.copy(), self.operator.shape[0], x.p_width)
        term = OperatorTerm(h, D, lambda: scaled.gram(D))
        term.gain = gain  # the scaled D needs no more
        return term
