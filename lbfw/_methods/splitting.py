"""Exact zeros for methods that give each function a copy of x, and so reach zero only in the limit.

With the dual p and the step ρ, a function's copy is its prox at K x + p / ρ.
"""

from typing import NamedTuple

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._problem.model import Model
from lbfw._types import Array


class Multiplier(NamedTuple):
    dual: Array
    step: float


def copy_for(function: Regulariser, image: Array, multiplier: Multiplier) -> Array:
    """Return a function's copy of K x."""
    out = np.empty(image.size)
    function.prox(out, image + multiplier.dual / multiplier.step, 1 / multiplier.step)
    return out


def snapped(model: Model, x: Array, of_terms: list[Multiplier], copy: Array) -> Array:
    """Return x within its bounds, and at a bound or at zero wherever g's `copy` or another is."""
    g = model.g
    x = np.where((copy == 0) | g.at_bound(copy), copy, x)
    for each, multiplier in zip(model.terms, of_terms, strict=True):
        if each.is_identity:
            term = each.as_operators()
            x = x * (
                term.D.rmatvec(1.0 * (copy_for(term.h, term.D.matvec(x), multiplier) == 0)) == 0
            )
    return g.project(x)
