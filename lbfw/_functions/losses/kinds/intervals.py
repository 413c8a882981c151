"""Half the squared distance from each entry of A x to an interval that a plugin gives."""

import numpy as np

from lbfw._functions.losses.agreement import Range
from lbfw._functions.losses.intervals import Intervals
from lbfw._functions.losses.kinds.base import Data, Forms, Given, Limits, LossKind


class IntervalsKind(LossKind):
    """An imaginary part of A x counts in full."""

    needs_lam = False
    takes_complex_residual = True

    def __init__(self, intervals: Limits) -> None:
        self._intervals = intervals

    def ends(self, given: Given) -> Range:
        return given.limits(self._intervals, "intervals")

    def bind(self, data: Data, given: Given) -> Forms:
        b = data.b
        low, high = self.ends(given)
        least = np.zeros(b.size)  # of the residuals that cost nothing
        most = np.zeros(b.size)
        real = slice(None, None, data.width)
        least[real] = b[real] - high / data.unit
        most[real] = b[real] - low / data.unit
        weights = data.sample_weights().repeat(data.width)
        return Forms(
            cost=lambda lam: Intervals(b, least, most, weights, radius=0.0, lam=lam),
            constraint=lambda radius: Intervals(b, least, most, weights, radius, lam=0.0),
        )
