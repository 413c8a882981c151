"""How a resumable method's run ended, and how iterates that are not proven are ranked."""

from lbfw._compiled.jit import loop

CONVERGED, PAUSED, INFEASIBLE, ROUNDING, STALLED, EXHAUSTED = range(6)

#: The run has not ended.
GOING = -1

#: b lies outside A's range, but by less than the tolerance.
BARELY_MISSES = 6

#: Once y proves that a solution would be this many times larger than x, there is taken to be none.
HOPELESS = 1e6

# Of two unproven answers, one that fits the data is more use than one with a small gap.
_GAP_WEIGHT = 0.01


@loop
def shortfall(excess: float, gap: float) -> float:
    """Rank an iterate by its residual beyond the noise, relative to ‖b‖, and its gap."""
    return max(excess, _GAP_WEIGHT * min(abs(gap), 1.0))
