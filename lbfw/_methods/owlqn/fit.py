"""The loss's side of a step: the residual r, F(r), y = ∇F, and the search along a move."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._functions.losses.base import Misfit
from lbfw._kernels.vectors import assign, combine, dot, update
from lbfw._types import Vector

# A trial that fails is followed by one at least this share as long.
_SHORTEST_RETRY = 0.1

_MOST_TRIALS = 30

# Under this share of F, a difference of its values is lost in their rounding.
_RELIABLE = 1e-11


@struct
class Fit(Struct):
    """For F = ‖r‖² / 2, where y is the residual itself."""

    loss: Misfit
    residual: Vector
    y: Vector
    cost: float
    image: Vector  # A times the start, and then times each move

    def __init__(self, loss: Misfit) -> None:
        self.loss = loss
        self.residual = self.y = np.empty(loss.b.size)
        self.image = np.empty(loss.b.size)

    @compiled
    def begin(self) -> None:
        self.cost = combine(self.residual, 1.0, self.loss.b, -1.0, self.image) / 2

    @compiled
    def search(self, slope: float) -> float:
        """Take and return a share of the move, along which the objective falls at this rate."""
        curvature = dot(self.image, self.image)
        share = 1.0 if slope > curvature / 2 else slope / curvature
        self.cost = update(self.residual, 1.0, -share, self.image) / 2
        return share


@struct
class SmoothFit(Fit):
    """For any F, by backtracking to the minimum of a parabola."""

    offset: float
    trial_residual: Vector
    trial_y: Vector

    def __init__(self, loss: Misfit) -> None:
        super().__init__(loss)
        self.offset = loss.offset
        self.y = np.empty(loss.b.size)
        self.trial_residual = np.empty(loss.b.size)
        self.trial_y = np.empty(loss.b.size)

    @compiled
    def begin(self) -> None:
        combine(self.residual, 1.0, self.loss.b, -1.0, self.image)
        self.cost = self.loss.linearise(self.y, self.residual)

    @compiled
    def search(self, slope: float) -> float:
        fall = dot(self.y, self.image)  # of F alone
        share = 1.0
        for _ in range(_MOST_TRIALS):
            combine(self.trial_residual, 1.0, self.residual, -share, self.image)
            cost = self.loss.linearise(self.trial_y, self.trial_residual)
            rise = cost - self.cost + share * fall  # above the tangent
            if abs(rise) < _RELIABLE * (self.cost + self.offset):
                rise = share * (fall - dot(self.trial_y, self.image)) / 2
            if rise < share * slope:
                self.cost = cost
                assign(self.residual, 1.0, self.trial_residual)
                assign(self.y, 1.0, self.trial_y)
                return share
            retry = share * slope / (2 * rise) if rise < math.inf else 0.0
            share *= larger(retry, _SHORTEST_RETRY)
        return 0.0
