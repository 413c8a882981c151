"""When to try for a proof, in a method whose iterates give no lower bound.

A proof costs as much as many steps, and an estimate of its gap about as much as one. The gap falls
about as the cube of the steps, which tells how long to wait for either.
"""

import math

from lbfw._functions.losses.base import Misfit
from lbfw._kernels.vectors import dot
from lbfw._types import Array

# Between estimates, the steps grow by this power of what seems needed, within a range,
_CAUTION = 0.7
_LEAST_WAIT = 1.05
_MOST_WAIT = 1.4

# and by at least this many.
_LEAST_STEPS = 2

# After a failed proof, they grow by at least this factor before the next.
_LEAST_RETRY = 1.2

# A proof finds about this multiple of the gap that there would be if the duals were in balance,
_BALANCED_GAP_FACTOR = 3.0

# plus this one of the steps so far times the square of the last move.
_MOVE_FACTOR = 10.0


def gap_of_loss(loss: Misfit, residual: Array, y: Array) -> float:
    """Return the loss's part of the gap that there would be if the duals were in balance."""
    return loss.value(residual) - loss.bound_at(y, 1.0).value + dot(y, loss.b) - dot(y, residual)


def likely_gap(balanced_gap: float, steps: int, square_move: float) -> float:
    """Guess the gap of a proof, given ‖x′ − x‖² in the metric of the steps."""
    return _BALANCED_GAP_FACTOR * abs(balanced_gap) + _MOVE_FACTOR * steps * square_move


def growth_for(shortfall: float) -> float:
    """Return the factor by which the steps must grow, if the gap is so many times its tolerance."""
    return shortfall ** (1 / 3) if shortfall >= 0 else math.inf


class ProofTimer:
    """A *shortfall* is a gap over its tolerance.

    Attributes
    ----------
    next_estimate : int
        The step after which the gap is next worth estimating.
    """

    def __init__(self) -> None:
        self.next_estimate = _LEAST_STEPS
        self._next_proof = 0

    def calls_for_proof(self, steps: int, shortfall: float) -> bool:
        """Learn an estimate, and return whether to try for a proof now."""
        if shortfall <= 1 and steps >= self._next_proof:
            self._postpone(steps, _MOST_WAIT)  # in case it fails
            return True
        wait = min(max(growth_for(shortfall) ** _CAUTION, _LEAST_WAIT), _MOST_WAIT)
        self.next_estimate = max(math.ceil(wait * steps), steps + _LEAST_STEPS, self._next_proof)
        return False

    def learn_of_failure(self, steps: int, shortfall: float) -> None:
        """Learn by how much a proof fell short."""
        self._postpone(steps, min(max(growth_for(shortfall), _LEAST_RETRY), _MOST_WAIT))

    def _postpone(self, steps: int, wait: float) -> None:
        self.next_estimate = self._next_proof = max(math.ceil(wait * steps), steps + 1)
