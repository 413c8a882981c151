"""PDHG for any A and loss, with total variation, bounds, ℓ1 and a ridge in the prox step of x.

    x′ = prox of t J at x + t Aᴴy,    y′ = prox of τ f* at y + τ (b − A (2 x′ − x)),

with t τ ‖A‖² = 1. Some passes of sweeps from the last p stand in for the first prox: more of them
where the products are dear, or p has further to go than y. Each step is overrelaxed, and t balances
the moves of x and of the duals, as in `pdhg`. Other parts are `riders`, which take a share of τ.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._kernels.vectors import SINGLE_EPSILON, TINY, dot, update
from lbfw._methods.pdhg.cycles import RELAXED, balanced, end_of_cycle, take_move
from lbfw._methods.pdhg.steps import products_for, square_norm
from lbfw._methods.pdhg.timing import gap_of_loss, likely_gap
from lbfw._methods.protocol import Job
from lbfw._methods.variation.iterate import Iterate, relax
from lbfw._methods.variation.patience import Patience
from lbfw._methods.variation.projection import project
from lbfw._methods.variation.prox import PLAIN_PASSES, SWEEPS, reach
from lbfw._methods.variation.riders import other_terms, riders_from, with_riders
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import FLAT_TOL
from lbfw._types import Array

# t starts at this multiple of a usual entry of x over a weight.
_FIRST_T = 0.1

# The duals' imbalance is (x′ − x) / t. So t keeps this many roundings of x within the tolerance.
_ROUNDINGS = 3.5

# The weights are lowered by this share of a fine tolerance. Else rounding takes p past them, and
# under a loss with corners, scaling it back costs a share of the loss as well as of the penalty.
_MARGIN = 0.1

# Beside its products and sweeps, a step takes about so many nanoseconds for each entry of x and y.
_ENTRY_COST = 4.0

# The passes of a step take about this many times as long as the rest of it, at most;
_MOST_SWEEPING = 1.5

# nor are there more than this many.
_MOST_PASSES = 16

# Where the rest takes under this many passes, there are too few for a p that has far to go.
_CHEAP_STEP = 4.0

# The riders have this share of the duals' steps, if there are any.
_RIDERS_SHARE = 0.25

# Moves are measured on this many random entries, which takes no memory.
_SAMPLES = 4096

# Near the end, a proof finds a gap of about this share of the imbalance over a weight.
_IMBALANCE_FACTOR = 0.1

# The rounds of projection before a proof: at least so many, and this share of the steps so far.
_ROUNDS = 12
_ROUNDS_SHARE = 0.1

# Each has enough passes to take this share of the time of the rest of a step.
_SWEEPS_SHARE = 0.6


class _Pace(NamedTuple):
    t: float
    passes: int  # in a step


class _Sample(NamedTuple):
    x: Array
    y: Array
    p: Array
    riders: Array


def _first_x(problem: Problem, start: Point) -> Array:
    if start.x is not None:
        return problem.g.project(start.x)
    return problem.g.project(problem.backprojection() + problem.start_x(problem.baseline))


def _usual_weight(problem: Problem) -> float:
    assert problem.structure.grid_term is not None
    weight = float(problem.structure.grid_term.weights.mean())
    is_sum = len(problem.model.terms) > 1 or not problem.g.is_indicator
    return max(weight, 1.0) if is_sum else weight  # 1 is about that of the heaviest part


def _usual_t(problem: Problem) -> float:
    """Return a usual entry of x over a weight."""
    return problem.scale / math.sqrt(square_norm(problem) * problem.A.n) / _usual_weight(problem)


def _cost_in_passes(problem: Problem) -> float:
    """Return that of a step without its sweeps."""
    A = problem.A
    assert problem.structure.grid_term is not None
    maps = A, *(term.D for term in other_terms(problem))
    cost = 2 * sum(each.properties.product_cost for each in maps) + _ENTRY_COST * (A.n + A.m)
    return cost / (_costs.VARIATION_SWEEP * SWEEPS * problem.structure.grid_term.size)


class _Pdhg(Iterate):
    """The state is x, y and p. The last step led to `prox.u` and `next_y`."""

    def __init__(self, job: Job, start: Point, pace: _Pace) -> None:
        problem = job.problem
        self.t, self.passes = pace
        self._cost = _cost_in_passes(problem)
        self._job = job
        self._square_norm = square_norm(problem)
        self._forward, self._adjoint = products_for(job)
        self._work = _first_x(problem, start)
        super().__init__(problem, self._work, start.p)
        self.prox.weights *= np.float32(1 - _MARGIN * min(job.tolerances.gap, FLAT_TOL))
        self.y = np.zeros(problem.A.m) if start.y is None or start.p is None else start.y.copy()
        self.next_y = self.y.copy()
        self.riders = riders_from(problem, self.y, start.p)
        self._pull = np.empty(problem.A.n if self.riders else 0)
        self._loss_share = 1 - _RIDERS_SHARE if self.riders else 1.0
        self._share_out()
        self._square_move = 0.0
        self.lacks_sweeps = False
        rng = np.random.default_rng(0)
        self._points = rng.integers(self.prox.points, size=_SAMPLES)
        self._rows = rng.integers(problem.A.m, size=_SAMPLES)
        self._entries = [rng.integers(each.p.size, size=_SAMPLES) for each in self.riders]
        self._anchor = self._sample()

    def _share_out(self) -> None:
        for rider in self.riders:
            rider.rho = _RIDERS_SHARE / len(self.riders) / self.t / rider.square_norm

    def _sample(self) -> _Sample:
        """Return entries of the state, scaled to have about the norms of the whole vectors."""
        prox = self.prox
        factor = np.sqrt(prox.points / _SAMPLES)
        of_riders = [
            np.sqrt(each.square_norm * each.p.size / _SAMPLES) * each.p[entries]
            for each, entries in zip(self.riders, self._entries, strict=True)
        ]
        return _Sample(
            x=factor * self.x[:, self._points].astype(float).ravel(),
            y=np.sqrt(self.y.size / _SAMPLES) * self.y[self._rows],
            p=factor * prox.p[:, prox.margin + self._points].astype(float).ravel(),
            riders=np.ravel(of_riders),
        )

    def balance(self) -> None:
        """Adapt the pace to the moves since the last call.

        The steps that are needed go as the duals' distance, in which p's counts for less the more
        passes there are. So those are chosen for the least time.
        """
        now = self._sample()
        x_move, y_move, p_move, s_move = map(take_move, self._anchor, now)
        self._anchor = now
        of_p = self.prox.square_norm * p_move**2
        of_others = self._square_norm / self._loss_share * y_move**2 + s_move**2 / _RIDERS_SHARE

        def distance(passes: int) -> float:
            return math.sqrt(of_others + of_p / reach(passes))

        share = min(_ROUNDINGS * SINGLE_EPSILON / self._job.tolerances.gap, _FIRST_T)
        least_t = share * _usual_t(self.problem)
        self.t = max(balanced(self.t, x_move, distance(self.passes)), least_t)
        self._share_out()
        most = min(2 * self.passes, math.ceil(_MOST_SWEEPING * self._cost), _MOST_PASSES)
        choices = range(max(self.passes // 2, 1), most + 1)
        self.passes = min(choices, key=lambda passes: (self._cost + passes) * distance(passes))
        self.lacks_sweeps = self._cost < _CHEAP_STEP and of_p / reach(self.passes) > of_others

    def step(self) -> bool:
        """Return whether to halt."""
        prox = self.prox
        loss = self.problem.loss
        self._adjoint(self.y, self._work)
        for rider in self.riders:
            rider.apply_adjoint(self._pull)
            self._work -= self._pull
        np.multiply(self.term.shaped(self._work), self.t, out=prox.shaped(prox.z))
        prox.z += self.x
        prox.descend(self.t, self.passes)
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
        return self.tick(self._job.monitor, prox.u, residual_norm)

    def estimate(self, steps: int) -> float:
        """Guess the gap that a proof would find, or the violation in the same measure."""
        loss = self.problem.loss
        y = self.next_y
        residual = np.empty(y.size)
        self._forward(self.write(self.prox.u, self._work), residual)
        update(residual, -1.0, 1.0, loss.b)
        of_norms, pairing = self.prox.measure(self.prox.u)
        for rider in self.riders:
            image = rider.matvec(self._work)
            of_norms += rider.h.value(image)
            pairing += dot(rider.image, image) - rider.h.conjugate(rider.image, 1.0)
        balanced_gap = gap_of_loss(loss, residual, y) + of_norms - pairing
        gap = likely_gap(balanced_gap, steps, self._square_move / self.t)
        penalty = of_norms + self.net_value(self.prox.u) - self.problem.g.least_value
        gap /= abs(penalty) + TINY
        imbalance = math.sqrt(self._square_move / self._work.size) / self.t
        gap += _IMBALANCE_FACTOR * imbalance / _usual_weight(self.problem)
        self._job.monitor.expect(gap)
        return max(gap, self._job.tolerances.as_gap(loss.violation(residual)))

    def finish(self, rounds: int) -> Point:
        """Return the last step's point after some rounds of projection. That ends the iteration."""
        del self.y, self._work, self._pull
        self.x[...] = self.prox.u
        if rounds:
            affordable = min(int(_SWEEPS_SHARE * self._cost), _MOST_PASSES)
            passes = max(self.passes, PLAIN_PASSES, affordable)
            project(self._job, self, self.next_y, self.riders, rounds, passes)
        self.prox.release()
        point = Point(self.full_x(self.x), self.next_y, self.full_p())
        return with_riders(self.problem, point, self.riders)


class Reconstruction:
    """Runs that go on from one another's points. Only the pace lasts, to spare the proof memory."""

    def __init__(self, job: Job) -> None:
        self._pace = _Pace(_FIRST_T * _usual_t(job.problem), passes=1)

    def __call__(self, job: Job, start: Point, patience: Patience) -> Point:
        """Iterate until the patience or the monitor calls for a pause."""
        method = _Pdhg(job, start, self._pace)
        cycle_end = end_of_cycle(patience.steps)
        while not method.step():
            if patience.tick():
                gap = method.estimate(patience.steps)
                if patience.calls_for_pause(gap, method.lacks_sweeps):
                    break
            if patience.steps >= cycle_end:
                method.balance()
                cycle_end = end_of_cycle(patience.steps)
        self._pace = _Pace(method.t, method.passes)
        is_worth_proving = not (patience.has_given_up or job.monitor.halt is Ending.MAX_TIME)
        return method.finish(max(_ROUNDS, int(_ROUNDS_SHARE * patience.steps)) * is_worth_proving)
