"""The test of infeasibility, which is Farkas's lemma with a finite limit.

A dual vector bounds the objective of every x that meets the constraints. Rounding keeps that bound
finite even where there is no such x, so a bound far above any plausible objective stands for one.
"""

from lbfw._compiled.jit import formula

# The bound must be this many times the plausible objective.
_IMPLAUSIBLE = 1e6

# Products with a relative error e can show a factor of about this power of it.
_ROUNDING_POWER = -0.4


@formula
def proves_infeasible(lower_bound: float, plausible: float, rounding: float) -> bool:
    """Whether no x meets the constraints at anything like a `plausible` objective."""
    factor = rounding**_ROUNDING_POWER
    factor = factor if factor < _IMPLAUSIBLE else _IMPLAUSIBLE
    return lower_bound > factor * plausible
