"""How a PDHG balances its step sizes: in cycles of growing length, by the moves in each.

Steps are best in the ratio of the distances that their variables have yet to go. The moves of the
last cycle stand in for those, as in Applegate and others, "Practical large-scale linear programming
using primal-dual hybrid gradient" (2021).
"""

import math
from typing import NamedTuple

from lbfw._kernels.vectors import update
from lbfw._types import Array

# The steps of the first cycle, and the growth of their count from the end of one to the next.
_FIRST_CYCLE = 5
_CYCLE_GROWTH = 1.5

# After a cycle, a step size moves this far, on a log scale, toward the ratio of the moves,
_ADAPTATION = 0.7

# by at most this factor.
_MOST_CHANGE = 5.0


class Averaging(NamedTuple):
    """How far a step goes within a cycle."""

    relaxation: float  # ω, which may be 2 only with anchoring
    anchoring: float  # the pull back to the cycle's start


#: Near the answer of a polyhedral problem the iterates circle it, which anchoring damps.
ANCHORED = Averaging(relaxation=2.0, anchoring=0.5)

#: Where g is curved, as the nuclear norm is, they come straight in, and a long step overshoots.
GENTLE = Averaging(relaxation=1.3, anchoring=0.0)

#: Anchoring only slows total variation down.
RELAXED = Averaging(relaxation=1.7, anchoring=0.0)


def end_of_cycle(steps: int) -> int:
    """Return the last step of the cycle that begins after so many."""
    return max(math.ceil(_CYCLE_GROWTH * steps), _FIRST_CYCLE)


def take_move(anchor: Array, state: Array) -> float:
    """Replace the state at a cycle's start by the move from it, and return the length of that."""
    return math.sqrt(update(anchor, -1.0, 1.0, state))


def balanced(size: float, own_move: float, other_move: float) -> float:
    """Return the next size of a variable's step, given its move and that of its counterpart."""
    if not (own_move > 0 and other_move > 0):
        return size
    change = (own_move / other_move / size) ** _ADAPTATION
    return size * min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
