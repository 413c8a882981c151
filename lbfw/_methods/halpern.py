"""Halpern's anchoring with restarts, which speeds up any firmly nonexpansive step T:

    s ← (k (2 T s − s) + s₀) / (k + 1).

Lu and Yang, "Restarted Halpern PDHG for linear programming" (2024), whose restart tests these are.
"""

import math
from typing import Any

from lbfw._compiled.jit import inner
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._types import Array

# A cycle ends once ‖T s − s‖ has fallen to this share of what it was at the anchor,
_SUFFICIENT_FALL = 0.2

# or to this share, and is rising again,
_NECESSARY_FALL = 0.8

# or once it has lasted this share of the whole run.
_LONGEST_CYCLE = 0.36

# At a restart a step size moves this far, on a log scale, toward the balance of the cycle.
_FOLLOW = 0.7

_MOST_CHANGE = 30.0

#: Fields for a method's state: the steps in all and since the anchor, and ‖T s − s‖² then and now.
CYCLE = [(name, "f8") for name in ("steps", "age", "first_move", "last_move")]


@inner
def anchor(s: Array, s0: Array, age: float, alpha: float, a: Array, beta: float, b: Array) -> float:
    """Take Halpern's step, where T s = α a + β b; return ‖T s − s‖²."""
    wide_vectors()
    share, square = (age + 1) / (age + 2), 0.0
    for i in range(s.size):
        move = alpha * a[i] + beta * b[i] - s[i]
        square += move * move
        s[i] = share * (s[i] + 2 * move) + (1 - share) * s0[i]
    return square


@inner
def is_over(state: Any, moved: float) -> bool:
    """Count a step with this ‖T s − s‖²; return whether to restart."""
    state.steps += 1
    state.age += 1
    rising, state.last_move = moved > state.last_move, moved
    if state.age == 1:
        state.first_move = moved
        return False
    fall = _NECESSARY_FALL if rising else _SUFFICIENT_FALL
    return moved <= fall * fall * state.first_move or state.age >= _LONGEST_CYCLE * state.steps


@inner
def rebalanced(size: float, primal: float, dual: float) -> float:
    """Move a step size toward √(primal / dual), the ratio of a cycle's two squared moves."""
    if not (primal > 0 and dual > 0):
        return size
    change = (math.sqrt(primal / dual) / size) ** _FOLLOW
    return size * smaller(larger(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
