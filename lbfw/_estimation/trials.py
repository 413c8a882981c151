"""What the answers at several λ say of the one whose penalty is τ.

J(λ) falls, and is mostly smooth, so secant steps find λ. Where they fail, as where J jumps, λ is
the slope of the chord between the best answers on either side of τ: Kelley, "The cutting-plane
method for solving convex programs" (1960). Nothing here is trusted by a proof.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lbfw._problem.problem import Point, Problem
from lbfw._proof.measures import rounding_share
from lbfw._types import Array

# A step changes λ by at most this factor.
_STRIDE = 10.0

# Until the trials show otherwise, log J falls with log λ at about this slope, and at least at that.
_USUAL_SLOPE = 0.5
_LEAST_SLOPE = 0.03

# A third trial makes a step at most this many times as long.
_MOST_BEND = 4.0

# The penalty of an answer is off by up to about this share of its gap.
_DOUBT = 0.7

# The trials that secant steps choose from.
_RECENT = 4

# J is nearly straight along a line, so these steps reach τ, to this share of the tolerance.
_LINE_STEPS = 8
_LINE_SHARE = 0.01


class Trial(NamedTuple):
    """An x, with the λ that it was sought at and its gap there."""

    lam: float
    x: Array
    penalty: float
    loss: float  # not divided by λ
    gap: float


def _fall(one: Trial, other: Trial) -> float:
    """Return how much lower the penalty is at the larger λ."""
    return (one.penalty - other.penalty) * float(np.sign(other.lam - one.lam))


class Trials:
    """The recent ones, and the two `within` τ and `beyond` it that mix to the least loss."""

    def __init__(self, problem: Problem, tau: float, tol: float) -> None:
        self._problem = problem
        self._tau = tau
        self._tol = tol
        self._spare = tau - problem.g.least_value
        self._recent: list[Trial] = []
        self.within: Trial | None = None
        self.beyond: Trial | None = None

    def _mixed_loss(self, within: Trial | None, beyond: Trial | None) -> float:
        if within is None or beyond is None:
            return math.inf
        share = (self._tau - within.penalty) / (beyond.penalty - within.penalty)
        return (1 - share) * within.loss + share * beyond.loss

    def add(self, trial: Trial) -> None:
        self._recent = [trial, *self._recent][:_RECENT]
        pair = (trial, self.beyond) if trial.penalty <= self._tau else (self.within, trial)
        if not self._mixed_loss(*pair) > self._mixed_loss(self.within, self.beyond):
            self.within, self.beyond = pair

    @property
    def last(self) -> Trial:
        return self._recent[0]

    def has_levelled_off(self) -> bool:
        """Whether many more steps like the last would leave the penalty under τ."""
        last, before = self._recent[:2]
        return _STRIDE * abs(last.penalty - before.penalty) < self._tau - last.penalty

    def _consistent(self) -> list[Trial]:
        """Return up to three, the latest first, whose penalties fall with λ beyond doubt."""
        chosen = self._recent[:1]
        for trial in self._recent[1:]:
            doubt = _DOUBT * trial.gap * min(self._spare, trial.penalty)
            if trial.lam < math.inf and all(_fall(trial, other) > doubt for other in chosen):
                chosen.append(trial)
        return chosen[:3]

    def _last_step(self) -> float:
        """Return how far log λ moved to the last trial."""
        last, before = self._recent[:2]
        return abs(math.log(before.lam / last.lam)) if before.lam < math.inf else 0.0

    def _secant_step(self) -> float:
        """Return the change of log λ to J = τ, on a hyperbola through three trials or on a line."""
        last, *others = self._consistent()
        miss = last.penalty - self._tau
        falls = [(last.penalty - each.penalty) / math.log(each.lam / last.lam) for each in others]
        if len(falls) == 2:
            first, second = (each.penalty for each in others)
            bent = falls[0] + (falls[1] - falls[0]) * (self._tau - first) / (second - first)
            return miss / max(bent, falls[0] / _MOST_BEND)
        if falls:
            return miss / falls[0]
        shortfall = math.log(max(1 + miss / self._spare, 1 / _STRIDE))
        return shortfall / _USUAL_SLOPE + math.copysign(self._last_step(), miss)

    def _chord_step(self, secant: float) -> float | None:
        """Return the step to the chord's λ, if the secant's leaves the range or gains no more."""
        within, beyond = self.within, self.beyond
        if within is None or beyond is None:
            return None
        last, *earlier = (abs(each.penalty - self._tau) for each in self._recent[:3])
        is_stuck = len(earlier) == 2 and last > max(earlier) / 2
        if beyond.lam < self.last.lam * math.exp(secant) < within.lam and not is_stuck:
            return None
        chord = (within.loss - beyond.loss) / (beyond.penalty - within.penalty)
        if not chord < math.inf:  # as at an x outside the loss's domain
            return None
        return math.log(max(chord / self.last.lam, 1 / _STRIDE))

    def next_lam(self) -> float:
        """Return the λ to try next. Near τ, a step is at most twice as long as the last."""
        if not self._spare:
            return self.last.lam * _STRIDE
        miss = abs(self.last.penalty - self._tau) / self._spare
        longest = min(max(miss / _LEAST_SLOPE, 2 * self._last_step()), math.log(_STRIDE))
        secant = min(max(self._secant_step(), -longest), longest)
        chord = self._chord_step(secant)
        step = secant if chord is None else min(max(chord, -longest), longest)
        return self.last.lam * math.exp(step)

    def on_line(self, near: Array, far: Array) -> Array | None:
        """Return the x on their line that uses up the budget, but for what rounding may add."""
        problem = self._problem
        model = problem.model
        allowed = _LINE_SHARE * self._tol * self._spare
        margin = min(rounding_share(model) * self._tau, allowed / 2)

        def excess_of(x: Array) -> float:
            return model.penalty(x) + model.neglected(x) - self._tau

        best, most = None, -math.inf
        share, excess = 0.0, excess_of(near)
        other_share, other_excess = 1.0, excess_of(far)
        for _ in range(_LINE_STEPS):
            if excess == other_excess or most >= -allowed:
                break
            step = (excess + margin) * (other_share - share) / (excess - other_excess)
            other_share, other_excess = share, excess
            share += step
            x = near + share * (far - near)
            if share < 0:
                x[x * near <= 0] = 0
            x = problem.start_x(problem.as_returned(Point(problem.g.project(x))))
            excess = excess_of(x)
            if most < excess <= 0:
                best, most = x, excess
            elif excess > 0:  # since J is convex, such steps could stay beyond τ for ever
                margin = max(margin, min(excess, allowed / 2))
        return best

    def on_budget(self) -> Iterator[Array]:
        """Yield some x near the last one that have J = τ. The first keeps its zeros."""
        last, *others = self._consistent()
        far = others[0].x if others else np.zeros(last.x.size)
        lines = [(last.x, np.where(last.x == 0, 0.0, far))]
        if self.within and self.beyond:
            lines.append((self.within.x, self.beyond.x))
        for line in lines:
            if (x := self.on_line(*line)) is not None:
                yield x
