"""Share out the parts of a penalty, and the bounds, between g and the terms h(D x).

g takes what has one prox: the bounds, any ridge and the ℓ1 norm of real entries; or, where there is
no more of those than x ≥ 0, any one norm of x. Every other part is a term, if need be with D = I.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw._functions.penalties.part import Part, Summands, Unknowns
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.interval import Interval
from lbfw._functions.terms.base import Term
from lbfw._linear.properties import power_of_two
from lbfw._setup.entries import Box
from lbfw._setup.extreme_weights import typical_weight
from lbfw._setup.layout import Layout
from lbfw._types import Array

# A weight that overflows in our unit counts as this, which no entry that is not zero can afford.
_LARGEST_WEIGHT = 1e300


class Regularisers(NamedTuple):
    g: Regulariser  # whose bounds and ridge are still for x in the caller's units
    terms: tuple[Term, ...]
    unit: float  # what the penalty has been divided by
    p_width: int
    is_held: Array | None = None  # which entries have a weight of infinity, if any has


@dataclass(eq=False)
class _Weighted:
    part: Part
    weights: Array
    factor: float  # by which those have yet to be multiplied
    typical: float  # of the products


def _unknowns(layout: Layout, width: int) -> Unknowns:
    p_width = width
    for _, part in layout.penalty._summands:
        if part.operator is not None and part.operator.dtype.kind == "c":
            p_width = 2
    shapes = layout.operator.input_shape, layout.penalty.shape
    return Unknowns(layout.operator.shape[1], shapes, math.prod(layout.x_shape[1:]), width, p_width)


def _weighted(summands: Summands, given: Any, near: float, x: Unknowns) -> list[_Weighted]:
    """Give the weights to each part that they fit; if they fit none, say what the first needs."""
    fits = [True] * len(summands)
    if given is not None and len(summands) > 1:
        fits = [part.takes(given, x) for _, part in summands]
        fits[0] |= not any(fits)
    weighted = []
    for (factor, part), fit in zip(summands, fits, strict=True):
        factor /= part.gain(x)
        weights = part.checked_weights(given if fit else None, x)
        own = 1.0 if given is None else typical_weight(weights, near)
        weighted.append(_Weighted(part, weights, factor, factor * own))
    return weighted


def _take_held(weighted: list[_Weighted], x: Unknowns) -> Array | None:
    """Return which entries have an infinite weight, if any has, and give them an ordinary one."""
    held = [each for each in weighted if each.weights.max() == math.inf]
    if not held:
        return None
    for each in weighted:
        if not each.part.allows_infinite_weights:
            raise _infinite_weight(each.part)
    is_held = np.zeros(x.size, bool)
    for each in held:
        is_infinite = np.isinf(each.weights)
        is_held |= each.part.grouping.for_entries(is_infinite)
        each.weights[is_infinite] = each.typical / each.factor
    return is_held


def _infinite_weight(part: Part) -> ValueError:
    return ValueError(
        f"weights must be finite with {part!r}; to hold entries of x at zero, give them "
        "bounds of 0 and 0"
    )


def _in_one_unit(weighted: list[_Weighted]) -> float:
    """Multiply the weights by their factors, divide them by a unit, and return that."""
    norms = [each for each in weighted if each.part.is_homogeneous]
    unit = power_of_two(max(each.typical for each in norms or weighted)) / 2
    for each in weighted:
        if each.factor != unit:
            with np.errstate(over="ignore"):
                each.weights = np.minimum(each.weights * (each.factor / unit), _LARGEST_WEIGHT)
    return unit


def _in_box(own: list[_Weighted], box: Box, x: Unknowns) -> Regulariser:
    size = x.size * x.width
    if not own and isinstance(box.lower, float) and isinstance(box.upper, float):
        return Interval(size, box.lower, box.upper)
    of_sizes = np.zeros(size)
    of_squares = np.zeros(size)
    for each in own:
        each.part.add_to_net(each.weights, x.width, of_sizes, of_squares)
    return Elastic(of_sizes, of_squares, np.full(size, box.lower), np.full(size, box.upper))


def _split(weighted: list[_Weighted], box: Box, x: Unknowns) -> tuple[Regulariser, list[_Weighted]]:
    """Return g, and the parts that it leaves."""
    if not (box.is_cone and all(each.part.is_homogeneous for each in weighted)):
        own = [each for each in weighted if each.part.joins_box(x.width)]
        return _in_box(own, box, x), [each for each in weighted if each not in own]
    assert isinstance(box.lower, float)
    able = [each for each in weighted if each.part.can_be_g(box.bounded)]
    if not able:
        return Bound(x.size * x.width, box.lower), weighted
    chosen = next((each for each in able if each.part.is_l1), able[0])
    g = chosen.part.regulariser(chosen.weights, x.size, x.width, box.lower)
    return g, [each for each in weighted if each is not chosen]


def regularisers(
    layout: Layout, weights: Any, box: Box, x_width: int, near: float = 1.0
) -> Regularisers:
    """Return the functions of the layout's penalty, in a unit that brings its weights near 1.

    Of weights that are far apart, those are the ones most like `near`.
    """
    summands = layout.penalty._summands
    x = _unknowns(layout, x_width)
    weighted = _weighted(summands, weights, near, x)
    is_held = None if weights is None else _take_held(weighted, x)
    unit = _in_one_unit(weighted)
    g, others = _split(weighted, box, x)
    terms = tuple(each.part.term(each.weights, x) for each in others)
    for before, term in itertools.pairwise(terms):
        term.first = before.part.stop
    return Regularisers(g, terms, unit, x.p_width, is_held)
