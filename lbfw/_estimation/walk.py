"""Solve for one λ after another, each from where the last ones point."""

from typing import NamedTuple

import numpy as np

from lbfw._estimation.limit import least_loss
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# The path is followed in a straight line only while λ falls by less than this share.
_SMALL_STEP = 0.25


class _Solved(NamedTuple):
    lam: float
    x: Array


class Walk:
    """The minimisers of one problem along λ."""

    def __init__(self, scaled: ScaledProblem, tol: float, start: Point) -> None:
        self.scaled = scaled
        self.problem = scaled.problem  # the last one solved
        self._tol = tol
        self._start = start
        self._last_two: list[_Solved] = []

    def _predicted(self, lam: float) -> Point:
        """Extrapolate: between changes of its support, x is linear in λ."""
        if len(self._last_two) < 2 or self.scaled.problem.model.groupwise is None:
            return self._start
        earlier, last = self._last_two
        step = last.lam - lam
        last_step = earlier.lam - last.lam
        if not 0 < step <= min(_SMALL_STEP * last.lam, 2 * last_step):
            return self._start
        x = last.x + (last.x - earlier.x) * (step / last_step)
        return self._start._replace(x=np.where(x * last.x > 0, x, 0.0))

    def step(self, lam: float, monitor: Monitor) -> Outcome:
        """Solve at this λ, in the caller's units."""
        if lam == 0:
            self.problem, outcome = least_loss(self.scaled, monitor, self._tol, self._start)
            return outcome
        self.problem = self.scaled.fitted(lam=lam)
        outcome = search(self.problem, monitor, self._tol, self._predicted(lam))
        self._start = outcome.proof.point
        self._last_two = [*self._last_two[-1:], _Solved(lam, outcome.proof.x)]
        return outcome
