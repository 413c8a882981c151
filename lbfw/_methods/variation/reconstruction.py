"""PDHG for any A and loss, with total variation, bounds, ℓ1 and a ridge in the prox step of x.

    x′ = prox of t J at x + t Aᴴy,    y′ = prox of τ f* at y + τ (b − A (2 x′ − x)),

with t τ ‖A‖² = 1. A few sweeps from the last p stand in for the first prox. They cost less than the
products with most A, and save about half of the steps. Each step is overrelaxed, and t balances the
moves of x and of the duals, as in `pdhg`. Other norms of x are `riders`, which take a share of τ.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import TINY, dot, update
from lbfw._methods.pdhg.cycles import RELAXED, balanced, end_of_cycle, take_move
from lbfw._methods.pdhg.steps import products_for, square_norm
from lbfw._methods.pdhg.timing import gap_of_loss
from lbfw._methods.protocol import Job
from lbfw._methods.variation.iterate import Iterate, relax
from lbfw._methods.variation.patience import Patience
from lbfw._methods.variation.projection import project
from lbfw._methods.variation.prox import PLAIN_STEP, SWEEPS
from lbfw._methods.variation.riders import riders_from, with_riders
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

# t starts at this multiple of a usual entry of x over a weight.
_FIRST_T = 0.1

# The riders have this share of the duals' steps, if there are any.
_RIDERS_SHARE = 0.25

# Moves are measured on this many random entries, which takes no memory.
_SAMPLES = 4096

# A proof finds about this multiple of the gap that there would be if the duals were in balance,
_BALANCED_GAP_FACTOR = 3.0

# plus this one of the steps so far times ‖x′ − x‖² / t.
_MOVE_FACTOR = 10.0

# The rounds of projection before a proof: at least so many, and this share of the steps so far.
_ROUNDS = 12
_ROUNDS_SHARE = 0.1


class _Sample(NamedTuple):
    x: Array
    y: Array
    p: Array
    riders: Array


def _first_x(problem: Problem, start: Point) -> Array:
    if start.x is not None:
        return problem.g.project(start.x)
    return problem.g.project(problem.backprojection() + problem.start_x(problem.baseline))


class _Pdhg(Iterate):
    """The state is x, y and p. The last step led to `prox.u` and `next_y`."""

    def __init__(self, job: Job, start: Point, t: float) -> None:
        problem = job.problem
        self.t = t
        self._job = job
        self._square_norm = square_norm(problem)
        self._forward, self._adjoint = products_for(job)
        self._work = _first_x(problem, start)
        super().__init__(problem, self._work, start.p)
        self.y = np.zeros(problem.A.m) if start.y is None or start.p is None else start.y.copy()
        self.next_y = self.y.copy()
        self.riders = riders_from(problem, self.y, start.p)
        self._loss_share = 1 - _RIDERS_SHARE if self.riders else 1.0
        self._share_out()
        self._square_move = 0.0
        rng = np.random.default_rng(0)
        self._points = rng.integers(self.prox.points, size=_SAMPLES)
        self._rows = rng.integers(problem.A.m, size=_SAMPLES)
        self._entries = rng.integers(problem.A.n, size=_SAMPLES)
        self._anchor = self._sample()

    def _share_out(self) -> None:
        for rider in self.riders:
            rider.rho = _RIDERS_SHARE / len(self.riders) / self.t

    def _sample(self) -> _Sample:
        """Return entries of the state, scaled to have about the norms of the whole vectors."""
        prox = self.prox
        factor = np.sqrt(prox.points / _SAMPLES)
        of_riders = np.ravel([each.p[self._entries] for each in self.riders])
        return _Sample(
            x=factor * self.x[:, self._points].astype(float).ravel(),
            y=np.sqrt(self.y.size / _SAMPLES) * self.y[self._rows],
            p=factor * prox.p[:, prox.margin + self._points].astype(float).ravel(),
            riders=np.sqrt(self._work.size / _SAMPLES) * of_riders,
        )

    def balance(self) -> None:
        now = self._sample()
        x_move, y_move, p_move, s_move = map(take_move, self._anchor, now)
        self._anchor = now
        of_p = self.prox.square_norm / (PLAIN_STEP * SWEEPS) * p_move**2
        of_y = self._square_norm / self._loss_share * y_move**2
        self.t = balanced(self.t, x_move, math.sqrt(of_y + of_p + s_move**2 / _RIDERS_SHARE))
        self._share_out()

    def step(self) -> bool:
        """Return whether to halt."""
        prox = self.prox
        loss = self.problem.loss
        self._adjoint(self.y, self._work)
        for rider in self.riders:
            self._work -= rider.p
        np.multiply(self.term.shaped(self._work), self.t, out=prox.shaped(prox.z))
        prox.z += self.x
        prox.descend(self.t, passes=1)
        self._square_move = relax(self.x, 2.0, prox.u, prox.u).of_x  # x is now 2 x′ − x
        self._forward(self.write(self.x, self._work), self.next_y)
        relax(self.x, 2 - RELAXED.relaxation, prox.u, prox.u)

        for rider in self.riders:
            rider.ascend(self._work)
            update(rider.p, 1 - RELAXED.relaxation, RELAXED.relaxation, rider.image)

        tau = self._loss_share / (self.t * self._square_norm)
        residual_norm = math.sqrt(update(self.next_y, -1.0, 1.0, loss.b))
        update(self.next_y, tau, 1.0, self.y)
        loss.prox_conjugate(self.next_y, tau)
        update(self.y, 1 - RELAXED.relaxation, RELAXED.relaxation, self.next_y)
        return self.tick(self._job.monitor, prox.u, residual_norm, math.inf)

    def estimate(self, steps: int) -> float:
        """Guess the gap that a proof would find, or the violation in the same measure."""
        loss = self.problem.loss
        y = self.next_y
        residual = np.empty(y.size)
        self._forward(self.write(self.prox.u, self._work), residual)
        update(residual, -1.0, 1.0, loss.b)
        variation = self.prox.measure(self.prox.u)
        of_norms = variation.value + sum(each.h.value(self._work) for each in self.riders)
        pairing = variation.pairing + sum(dot(each.image, self._work) for each in self.riders)
        gap = _BALANCED_GAP_FACTOR * abs(gap_of_loss(loss, residual, y) + of_norms - pairing)
        gap += _MOVE_FACTOR * steps * self._square_move / self.t
        violation = self._job.tolerances.as_gap(loss.violation(residual))
        penalty = of_norms + self.net_value(self.prox.u) - self.problem.g.least_value
        return max(gap / (abs(penalty) + TINY), violation)

    def finish(self, rounds: int) -> Point:
        """Return the last step's point after some rounds of projection. That ends the iteration."""
        del self.y, self._work
        self.x[...] = self.prox.u
        if rounds:
            project(self._job, self, self.next_y, self.riders, rounds)
        self.prox.release()
        point = Point(self.full_x(self.x), self.next_y, self.full_p())
        return with_riders(self.problem, point, self.riders)


class Reconstruction:
    """Runs that go on from one another's points. Only t lasts, so the proof has their memory."""

    def __init__(self, job: Job) -> None:
        problem = job.problem
        assert problem.structure.grid_term is not None
        usual_entry = problem.scale / math.sqrt(square_norm(problem) * problem.A.n)
        weight = float(problem.structure.grid_term.weights.mean())
        if len(problem.model.terms) > 1 or not problem.g.is_indicator:
            weight = max(weight, 1.0)  # which is about that of the heaviest part
        self._t = _FIRST_T * usual_entry / weight

    def __call__(self, job: Job, start: Point, patience: Patience) -> Point:
        """Iterate until the patience or the monitor calls for a pause."""
        method = _Pdhg(job, start, self._t)
        cycle_end = end_of_cycle(patience.steps)
        while not method.step():
            if patience.tick() and patience.calls_for_pause(method.estimate(patience.steps)):
                break
            if patience.steps >= cycle_end:
                method.balance()
                cycle_end = end_of_cycle(patience.steps)
        self._t = method.t
        is_worth_proving = not (patience.has_given_up or job.monitor.halt is Ending.MAX_TIME)
        return method.finish(max(_ROUNDS, int(_ROUNDS_SHARE * patience.steps)) * is_worth_proving)
