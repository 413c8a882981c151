"""Solve for one λ after another, each from where the last ones point."""

import contextlib
import math

import numpy as np

from lbfw._methods.runs import STALLED, Job, Method, Offer, Run, turn
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate
from lbfw._schedule.race import race
from lbfw._schedule.search import search
from lbfw._setup.posed import Posed
from lbfw._types import Array

# The path is followed in a straight line only while λ falls by less than this share.
_SMALL_STEP = 0.25

# Under J(D x), λ starts at this many times an entry of Aᴴb over ‖D‖.
_FLATTENING = 4.0

# A brief solve may take this many steps, or as many as all solves before it.
_BRIEF_STEPS = 100


def first_lam(posed: Posed) -> float:
    """Return, in the caller's units, a λ from which to walk down; zero if nothing is left to fit.

    It is the least at which the penalty is zero. Under J(D x) that one is far above any that is of
    use, and this is the size of an entry of Aᴴb, which flattens all but the broadest shapes.
    """
    problem = posed.problem
    if problem.task.scale <= problem.fuzz:
        return 0.0
    v, analysis = problem.model.rmatvec(problem.rest), problem.model.analysis
    if analysis is None:
        return problem.groups.dual_norm(v) * posed.units.lam
    entry, weights = math.sqrt(v @ v / v.size / analysis.square_norm), problem.groups.weights
    weight = (weights.mean() or math.inf) if weights.size else 1.0
    return float(_FLATTENING * entry / weight * posed.units.lam)


def briefly(job: Job, start: Point) -> Run:
    """Race the methods, but settle for what they have once that has taken too many steps."""
    limit, run = max(job.monitor.nit, _BRIEF_STEPS) + job.monitor.nit, race(job, start)
    with contextlib.closing(run):
        while isinstance(offer := turn(run), Offer):
            if job.monitor.nit >= limit:
                yield offer._replace(ready=True)
                return STALLED
            yield offer
    return offer


class Walk:
    """The minimisers of one problem along λ."""

    def __init__(self, posed: Posed, tol: float, start: Point, method: Method = race) -> None:
        self.posed, self._tol, self._start, self._method = posed, tol, start, method
        self._trail: list[tuple[float, Array]] = []

    def _ahead(self, lam: float) -> Point:
        """Extrapolate: between changes of its support, x is linear in λ."""
        if len(self._trail) < 2 or not self.posed.problem.model.separable:
            return self._start
        (earlier, before), (last, x) = self._trail
        if not 0 < last - lam <= min(_SMALL_STEP * last, 2 * (earlier - last)):
            return self._start
        ahead = x + (x - before) * ((last - lam) / (earlier - last))
        return self._start._replace(x=np.where(ahead * x > 0, ahead, 0.0))

    def step(self, lam: float, monitor: Monitor) -> tuple[Problem, Certificate, int]:
        """Solve at this λ, in the caller's units; return what `search` does, and the problem."""
        problem = self.posed.fitted(lam=lam)
        proof, ending = search(problem, monitor, self._tol, self._ahead(lam), self._method)
        self._start, self._trail = proof.point, [*self._trail[-1:], (lam, proof.point.x)]
        return problem, proof, ending
