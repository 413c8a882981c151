"""Recognise a D that takes differences along a line, however it is given."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.system import larger, smaller
from lbfw._linear.gram import FORM_TOLERANCE
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import power_of_two
from lbfw._types import Array, Vector


def difference_factor(D: LinearMap, order: int) -> float:
    """Return the c for which D x = c diff(x, order), but for zeros at the end; or else zero."""
    if D.n <= order or D.m not in (D.n - order, D.n):
        return 0.0
    x = np.random.default_rng(0).random(D.n)
    image = D.matvec(x)
    differences = np.append(np.diff(x, order), np.zeros(order))[: D.m]
    factor = float(image @ differences / (differences @ differences))
    error = np.linalg.norm(image - factor * differences)
    return factor if error <= FORM_TOLERANCE * np.linalg.norm(image) else 0.0


def cosine_bound(n: int, order: int, factor: float) -> Array:
    """Return the eigenvalues, in the cosine basis, of a bound on DᴴD that is exact inside."""
    return (factor * (2 * np.sin(math.pi / 2 * np.arange(n) / n)) ** order) ** 2


@compiled
def _hold(values: Vector, play: float) -> None:
    """Move each value as near to the one before as the play allows."""
    for k in range(1, values.size):
        values[k] = larger(smaller(values[k - 1], values[k] + play), values[k] - play)


def exact_spline(x: Array, order: int, epsilon: float) -> Array:
    """Given rounded polynomial pieces, return pieces whose differences are exactly zero.

    Its entries are whole multiples of one quantum, which a precision of `epsilon` holds, and are
    off by about nᵒʳᵈᵉʳ⁻¹ of those.
    """
    quantum = 2**order * epsilon * power_of_two(np.abs(x).max())
    rounded = np.round(x / quantum)
    multiples = np.diff(rounded, order - 1)
    _hold(multiples, 2.0**order)
    for k in reversed(range(order - 1)):
        multiples = np.cumsum(np.append(np.diff(rounded[:order], k)[0], multiples))
    return quantum * multiples
