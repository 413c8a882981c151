"""Half the sum of the squares of the residuals, which is the loss unless the caller names one."""

import functools

import numpy as np

from lbfw._functions.losses.ball import Ball, Equality
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.intervals import Intervals
from lbfw._functions.losses.kinds.base import Data, Forms, Given, LossKind
from lbfw._functions.losses.squares import Squares


class SquaresKind(LossKind):
    """With sample weights, it is the distance to intervals that hold only zero."""

    needs_lam = False
    takes_complex_b = True
    takes_complex_residual = True

    def bind(self, data: Data, given: Given) -> Forms:
        return Forms(functools.partial(_cost, data), functools.partial(_constraint, data))


def _weighted(data: Data, radius: float, lam: float) -> Intervals:
    zeros = np.zeros(data.b.size)
    return Intervals(data.b, zeros, zeros, data.sample_weights().repeat(data.width), radius, lam)


def _cost(data: Data, lam: float) -> Misfit:
    return Squares(data.b, lam) if data.weights is None else _weighted(data, 0.0, lam)


def _constraint(data: Data, radius: float) -> Misfit:
    if not radius:
        return Equality(data.b)
    return Ball(data.b, radius) if data.weights is None else _weighted(data, radius, 0.0)
