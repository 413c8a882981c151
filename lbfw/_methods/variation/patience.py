"""How long the iterations go on before they try for a proof, or give up."""

import math

from lbfw._methods.pdhg.timing import ProofTimer, growth_for

# Before this iteration the gap says little of how many are needed.
_TELLING_STEPS = 16

# The gap is stuck if it does not halve while the steps grow by this factor, as where A leaves broad
# features unseen.
_STUCK_SPAN = 2.5


class Patience:
    """It counts iterations. Unless it `is_alone`, it gives up once the budget seems too small."""

    def __init__(self, tol: float, budget: float, is_alone: bool) -> None:
        self.steps = 0
        self.has_given_up = False
        self._tol = tol
        self._budget = budget
        self._is_alone = is_alone
        self._timer = ProofTimer()
        self._last_halved = math.inf
        self._stuck_from = math.inf

    def tick(self) -> bool:
        """Count an iteration; return whether to estimate the gap."""
        self.steps += 1
        return self.steps >= self._timer.next_estimate

    def learn_of_failure(self, gap: float) -> None:
        """Learn the gap that a proof found."""
        self._timer.learn_of_failure(self.steps, abs(gap) / self._tol)

    def calls_for_pause(self, gap: float, lacks_sweeps: bool = True) -> bool:
        """Learn the gap, and return whether to pause for a proof or for good.

        The general methods are the cure for a gap that is stuck only if the run `lacks_sweeps`.
        """
        shortfall = gap / self._tol
        if self._timer.calls_for_proof(self.steps, shortfall):
            return True
        if gap <= self._last_halved / 2:
            self._last_halved = gap
            self._stuck_from = _STUCK_SPAN * max(self.steps, _TELLING_STEPS)
        if self.steps < _TELLING_STEPS or self._is_alone:
            self.has_given_up = self.steps > self._budget
        else:
            needed = self.steps * growth_for(shortfall)
            is_stuck = lacks_sweeps and self.steps >= self._stuck_from
            self.has_given_up = needed > self._budget or is_stuck
        return self.has_given_up
