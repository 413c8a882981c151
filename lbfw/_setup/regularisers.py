"""Share out the parts of a penalty, and the bounds, between g and the terms h(D x).

g takes what has one prox: the bounds, any ridge and the ℓ1 norm of real entries; or, where there is
no more of those than x ≥ 0, any one norm of x. Every other part is a term, if need be with D = I.
Each component has its own share-out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lbfw._functions.penalties.part import Part, Unknowns
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.blocks import Blocks
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import labelled
from lbfw._functions.regularisers.interval import Interval
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.placed import PlacedTerm
from lbfw._linear.properties import power_of_two
from lbfw._problem.structure import Structure
from lbfw._setup.entries import Box
from lbfw._setup.extreme_weights import typical_weight
from lbfw._setup.layout import Layout, Member, naming
from lbfw._types import Array

# A weight that overflows in our unit counts as this, which no entry that is not zero can afford.
_LARGEST_WEIGHT = 1e300


class Regularisers(NamedTuple):
    g: Regulariser  # whose bounds and ridge are still for x in the caller's units
    terms: tuple[Term, ...]
    unit: float  # what the penalty has been divided by
    p_width: int
    is_held: Array | None = None  # which entries have a weight of infinity, if any has


class OfParts(list[Array]):
    """Weights that are checked already: an array for each part of a penalty."""


@dataclass(eq=False)
class _Weighted:
    part: Part
    weights: Array
    factor: float  # by which those have yet to be multiplied
    typical: float  # of the products


def _p_width(layout: Layout, width: int) -> int:
    for _, part in layout.penalty._summands:
        if part.operator is not None and part.operator.dtype.kind == "c":
            return 2
    return width


def _unknowns(layout: Layout, width: int, p_width: int) -> Unknowns:
    shapes = layout.operator.input_shape, layout.penalty.shape
    return Unknowns(layout.operator.shape[1], shapes, math.prod(layout.x_shape[1:]), width, p_width)


def _weights(member: Member, x: Unknowns) -> list[Array]:
    """Give the weights to each part that they fit; if they fit none, say what the first needs."""
    summands = member.layout.penalty._summands
    given = member.weights
    if isinstance(given, OfParts):
        return [each.copy() for each in given]
    fits = [True] * len(summands)
    if given is not None and len(summands) > 1:
        fits = [part.takes(given, x) for _, part in summands]
        fits[0] |= not any(fits)
    pairs = zip(summands, fits, strict=True)
    return [part.checked_weights(given if fit else None, x) for (_, part), fit in pairs]


def own_weights(members: Sequence[Member], x_width: int) -> list[list[Array]]:
    """Return the caller's, for each part of each one's penalty."""
    return [_weights(each, _unknowns(each.layout, x_width, x_width)) for each in members]


def _weighted(member: Member, near: float, x: Unknowns) -> list[_Weighted]:
    weighted = []
    summands = member.layout.penalty._summands
    for (factor, part), weights in zip(summands, _weights(member, x), strict=True):
        factor *= member.unit / part.gain(x)
        own = 1.0 if member.weights is None else typical_weight(weights, near)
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


def _add_free_row(weighted: list[_Weighted], x: Unknowns, layout: Layout) -> Unknowns:
    """Return the x that has an intercept for each channel, and give those the weight zero."""
    size = x.size + x.channels
    for each in weighted:
        longer = each.part.with_free_row(layout.x_shape)
        assert longer is not None
        each.part = longer
        each.weights = np.pad(
            each.weights, (0, longer.grouping.group_count(size) - each.weights.size)
        )
    return x._replace(size=size)


def _in_one_unit(weighted: list[_Weighted]) -> float:
    """Multiply the weights by their factors, divide them by a unit, and return that."""
    charged = [each for each in weighted if len(weighted) == 1 or each.weights.any()]
    norms = [each for each in charged if each.part.is_homogeneous]
    unit = power_of_two(max(each.typical for each in norms or charged or weighted)) / 2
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


def _needs_net(parts: Sequence[Part], box: Box) -> bool:
    return not (box.is_cone and all(part.is_homogeneous for part in parts if part.operator is None))


def parts_of_g(parts: Sequence[Part], box: Box, width: int) -> list[int]:
    """Return the places of the parts that g takes. Only the others have a share of p."""
    if _needs_net(parts, box):
        return [k for k, part in enumerate(parts) if part.joins_box(width)]
    able = [k for k, part in enumerate(parts) if part.can_be_g(box.bounded)]
    return sorted(able, key=lambda k: not parts[k].is_l1)[:1]


def _split(weighted: list[_Weighted], box: Box, x: Unknowns) -> tuple[Regulariser, list[_Weighted]]:
    """Return g, and the parts that it leaves."""
    parts = [each.part for each in weighted]
    own = [weighted[k] for k in parts_of_g(parts, box, x.width)]
    others = [each for each in weighted if each not in own]
    if _needs_net(parts, box):
        return _in_box(own, box, x), others
    assert isinstance(box.lower, float)
    if not own:
        return Bound(x.size * x.width, box.lower), others
    return own[0].part.regulariser(own[0].weights, x.size, x.width, box.lower), others


def _as_one(gs: list[Regulariser]) -> Regulariser:
    """Return the g of components without terms: where it can, of a kind that has fast methods."""
    records = [Structure.of(g, ()) for g in gs]
    norms = [each.group_norm for each in records if each.group_norm is not None]
    if len(norms) == len(gs) and len({g.lower for g in gs}) == 1:
        firsts = np.cumsum([0, *(g.count for g in norms)])
        labels = [g.spread_out(k + np.arange(g.count)) for g, k in zip(norms, firsts, strict=False)]
        weights = np.concatenate([g.weights for g in norms])
        return labelled(weights, np.concatenate(labels).astype(int), gs[0].lower)
    nets = [each.net for each in records if each.net is not None]
    if len(nets) < len(gs):
        return Blocks(gs)
    fields = [
        [np.full(g.size, v) for v in (*net, *g.bounds)] for g, net in zip(gs, nets, strict=True)
    ]
    of_sizes, of_squares, lowers, uppers = map(np.concatenate, zip(*fields, strict=True))
    return Elastic(of_sizes, of_squares, lowers, uppers)


def _joined(
    members: Sequence[Member], gs: list[Regulariser], terms: list[list[Term]]
) -> tuple[Regulariser, list[Term]]:
    """Return the g and the terms of all components, given those of each."""
    gs = [g.in_units(member.unit, single=False) for member, g in zip(members, gs, strict=True)]
    if not any(terms):
        return _as_one(gs), []
    blocks = Blocks(gs)
    return blocks, [
        PlacedTerm(term.in_units(member.unit, single=False), entries, blocks.size, member.unit)
        for member, entries, own in zip(members, blocks.slices, terms, strict=True)
        for term in own
    ]


def regularisers(members: Sequence[Member], x_width: int, near: float = 1.0) -> Regularisers:
    """Return the functions of the penalty, in a unit that brings its weights near 1.

    Of weights that are far apart, those are the ones most like `near`.
    """
    p_width = max(_p_width(member.layout, x_width) for member in members)
    xs = [_unknowns(member.layout, x_width, p_width) for member in members]
    weighted = []
    is_held = []
    for k, member in enumerate(members):
        with naming(member.name):
            weighted.append(_weighted(member, near, xs[k]))
            if member.has_intercept:
                xs[k] = _add_free_row(weighted[k], xs[k], member.layout)
            is_held.append(None if member.weights is None else _take_held(weighted[k], xs[k]))
    unit = _in_one_unit([each for own in weighted for each in own])
    gs = []
    terms = []
    for member, own, x in zip(members, weighted, xs, strict=True):
        g, others = _split(own, member.box.of_pairs(x.size) if x.width == 2 else member.box, x)
        gs.append(g)
        terms.append([each.part.term(each.weights, x) for each in others])
    for before, term in itertools.pairwise(itertools.chain(*terms)):
        term.first = before.part.stop
    g, placed = (gs[0], terms[0]) if len(gs) == 1 else _joined(members, gs, terms)
    return Regularisers(g, tuple(placed), unit, p_width, _all_held(is_held, xs))


def _all_held(is_held: list[Array | None], xs: list[Unknowns]) -> Array | None:
    if all(each is None for each in is_held):
        return None
    pairs = zip(is_held, xs, strict=True)
    return np.concatenate([np.zeros(x.size, bool) if own is None else own for own, x in pairs])
