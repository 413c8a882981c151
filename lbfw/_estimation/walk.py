"""Solve for one λ after another, each from where the last ones point."""

from typing import NamedTuple

import numpy as np

from lbfw._estimation.limit import least_loss
from lbfw._linear.properties import Properties
from lbfw._methods.protocol import Job, Tolerances
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._remote.rounds import foresee
from lbfw._schedule.search import Outcome, search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# The path is followed in a straight line only while λ falls by less than this share.
_SMALL_STEP = 0.25

# Up to this many values of λ share a pass over a cluster's A.
_MOST_FORESEEN = 16

# Meanwhile each keeps about so many x and y, with their copies on the way to the workers.
_VECTORS_EACH = 10

# Those may have as many numbers as the columns that the caller may hold, or in any case this many.
_FEW_NUMBERS = 1 << 21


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
        if len(self._last_two) < 2 or self.scaled.problem.structure.groupwise is None:
            return self._start
        earlier, last = self._last_two
        step = last.lam - lam
        last_step = earlier.lam - last.lam
        if not 0 < step <= min(_SMALL_STEP * last.lam, 2 * last_step):
            return self._start
        x = last.x + (last.x - earlier.x) * (step / last_step)
        return self._start._replace(x=np.where(x * last.x > 0, x, 0.0))

    def _solve(self, lam: float, monitor: Monitor) -> Outcome:
        return search(self.problem, monitor, self._tol, self._predicted(lam))

    def step(self, lam: float, monitor: Monitor) -> Outcome:
        """Solve at this λ, in the caller's units."""
        if lam == 0:
            self.problem, outcome = least_loss(self.scaled, monitor, self._tol, self._start)
            return outcome
        self.problem = self.scaled.fitted(lam=lam)
        outcome = self._solve(lam, monitor)
        self._start = outcome.proof.point
        self._last_two = [*self._last_two[-1:], _Solved(lam, outcome.proof.x)]
        return outcome


def _foreseen_count(properties: Properties) -> int:
    assert properties.remote is not None
    chunks = properties.remote.chunks
    most_numbers = max(chunks.capacity * chunks.shape[0], _FEW_NUMBERS)
    fitting = most_numbers // (_VECTORS_EACH * (properties.m + properties.n))
    return min(max(fitting, 1), _MOST_FORESEEN)


class RemoteWalk(Walk):
    """The same where A is on a cluster, along these falling `lams`, which share their passes."""

    def __init__(self, scaled: ScaledProblem, tol: float, start: Point, lams: Array) -> None:
        super().__init__(scaled, tol, start)
        self._lams = lams[lams > 0]
        self._count = _foreseen_count(scaled.problem.A.properties)
        self._foreseen: dict[float, Point] = {}

    def _foresee(self, first: float, monitor: Monitor) -> dict[float, Point]:
        lams = self._lams[self._lams <= first][: self._count].tolist()
        problems = [self.scaled.fitted(lam=lam) for lam in lams]
        jobs = [Job(each, Tolerances.of(each, self._tol), monitor) for each in problems]
        return dict(zip(lams, foresee(jobs, self._start, search), strict=False))

    def _solve(self, lam: float, monitor: Monitor) -> Outcome:
        if lam not in self._foreseen and not monitor.halt:
            self._foreseen.clear()  # which frees their vectors first
            self._foreseen = self._foresee(lam, monitor)
        if lam not in self._foreseen:
            return super()._solve(lam, monitor)
        point = self._foreseen[lam]
        proof = certify(self.problem, point, self._tol)
        if proof.error <= self._tol:
            return Outcome(proof, Ending.CONVERGED)
        self._foreseen = {}
        return search(self.problem, monitor, self._tol, point)
