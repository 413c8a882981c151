"""Share out the parts of a penalty, and the bounds, between g and the terms h(D x).

g takes what has one prox: the bounds, any ridge and the ℓ1 norm of real entries; or, where there is
no more of those than x ≥ 0, any one norm of x. Every other part is a term, if need be with D = I.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw._functions.penalties import binding
from lbfw._functions.penalties.penalty import Penalty
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.interval import Interval
from lbfw._functions.terms.banded import BandedTerm
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.grid import GridTerm
from lbfw._functions.terms.identity import IdentityTerm
from lbfw._functions.terms.operators import OperatorTerm
from lbfw._linear.gram import Gram, decompose
from lbfw._linear.grid import Grid
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties, power_of_two
from lbfw._linear.saddle import Saddle
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._plugins import registry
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


def _gram_of(grid: Grid) -> tuple[Operator, Array]:
    basis = registry.operator("lbfw:dct", shape=grid.shape, axes=grid.own_axes)
    return basis, np.broadcast_to(grid.eigenvalues(), grid.shape).ravel()


def _map_of(penalty: Penalty, x_width: int, p_width: int) -> LinearMap:
    """Return a penalty's D, having tested its adjoint."""
    operator = penalty._operator
    assert operator is not None
    p_width = 2 if operator.dtype.kind == "c" else max(x_width, p_width)
    return LinearMap(Properties.of(operator, x_width, p_width))


def _gram_for(penalty: Penalty, D: LinearMap) -> Gram:
    """Return DᴴD, having tested any claim on it."""
    key = "gram", D.properties.x_width, D.properties.y_width
    if key not in penalty._memo:
        claim = penalty._gram if penalty._grid is None else _gram_of(penalty._grid)
        penalty._memo[key] = decompose(D, claim, repr(penalty))
    return Gram(penalty._memo[key], D.n)


def analysis_map(penalty: Penalty, width: int) -> tuple[LinearMap, Gram]:
    D = _map_of(penalty, width, width)
    return D, _gram_for(penalty, D)


@dataclass
class _Part:
    penalty: Penalty
    size: int  # of x, or of D x
    weights: Array  # for each group, or one for a plugin's norm
    factor: float  # by which those have yet to be multiplied
    typical: float  # of the products
    D: LinearMap | None

    @property
    def is_l1(self) -> bool:
        is_direct = self.D is None and not (self.penalty._functions or self.penalty._squared)
        return is_direct and isinstance(self.penalty._groups, int) and self.penalty._groups == 1

    def norm(self, width: int, lower: float = -math.inf) -> Regulariser:
        if self.penalty._functions:
            return binding.plugin_norm(self.penalty, self.size, width, float(self.weights[0]))
        return binding.group_norm(self.penalty, width, self.weights, lower)

    def term(self, x_width: int, p_width: int) -> Term:
        if self.D is not None:
            h = self.norm(p_width)
            find_gram = functools.partial(_gram_for, self.penalty, self.D)
            has_basis = self.penalty._gram is not None or self.penalty._grid is not None
            if not has_basis and (saddle := Saddle.of(self.D, h)):
                return BandedTerm(h, self.D, saddle, find_gram)
            gram = find_gram()  # now, to refuse a wrong claim
            return OperatorTerm(h, self.D, lambda: gram)
        identity = algebra.scaling(Operator._blank(), (self.size,), 1.0)
        D = LinearMap(Properties.of(identity, x_width, p_width))
        return IdentityTerm(self.norm(p_width), D)


def _weighted_parts(
    layout: Layout, given: Any, near: float, x_width: int, p_width: int
) -> list[_Part]:
    """Give the weights to each part that they fit; if they fit none, say what the first needs."""
    summands = layout.penalty._summands
    n = layout.operator.shape[1]
    channels = math.prod(layout.x_shape[1:])
    sizes = [n if each._operator is None else each._operator.shape[0] for _, each in summands]
    fits = [True] * len(summands)
    if given is not None and len(summands) > 1:
        pairs = zip(summands, sizes, strict=True)
        fits = [binding.takes(each, size, channels, given) for (_, each), size in pairs]
        fits[0] |= not any(fits)
    parts = []
    for (factor, penalty), size, fit in zip(summands, sizes, fits, strict=True):
        D = None
        shapes: binding.Shapes = (
            layout.operator.input_shape,
            layout.penalty.shape,
            penalty._weights_shape,
        )
        if penalty._operator is not None:
            D = _map_of(penalty, x_width, p_width)
            factor /= D.properties.gain
            shapes = penalty.shape, penalty._weights_shape
        weights = binding.group_weights(penalty, size, given if fit else None, shapes, channels)
        own = 1.0 if given is None else typical_weight(weights, near)
        parts.append(_Part(penalty, size, weights, factor, factor * own, D))
    return parts


def _take_held(parts: list[_Part]) -> Array | None:
    """Return which entries have an infinite weight, if any has, and give them an ordinary one."""
    held = [part for part in parts if part.weights.max() == math.inf]
    if not held:
        return None
    for part in parts:
        if part.D is not None or part.penalty._functions:
            raise _infinite_weight(part.penalty)
    is_held = np.zeros(parts[0].size, bool)
    for part in held:
        is_infinite = np.isinf(part.weights)
        is_held |= binding.for_entries(part.penalty, is_infinite)
        part.weights[is_infinite] = part.typical / part.factor
    return is_held


def _infinite_weight(penalty: Penalty) -> ValueError:
    return ValueError(
        f"weights must be finite with {penalty!r}; to hold entries of x at zero, give them "
        "bounds of 0 and 0"
    )


def _elastic(parts: list[_Part], box: Box, size: int, width: int) -> Elastic:
    weights = np.zeros(size)
    ridges = np.zeros(size)
    for part in parts:
        if part.penalty._squared:
            ridges += part.weights.repeat(width)
        else:
            weights += part.weights
    return Elastic(weights, ridges, np.full(size, box.lower), np.full(size, box.upper))


def _split(parts: list[_Part], box: Box, size: int, width: int) -> tuple[Regulariser, list[_Part]]:
    """Return g, and the parts that it leaves."""
    if not box.is_cone or any(part.penalty._squared for part in parts):
        own = [part for part in parts if part.penalty._squared or (part.is_l1 and width == 1)]
        g: Regulariser
        if not own and isinstance(box.lower, float) and isinstance(box.upper, float):
            g = Interval(size, box.lower, box.upper)
        else:
            g = _elastic(own, box, size, width)
    else:
        assert isinstance(box.lower, float)
        own = [part for part in parts if part.D is None]
        own = [part for part in own if not (part.penalty._functions and box.bounded)]
        own = sorted(own, key=lambda part: not part.is_l1)[:1]
        g = own[0].norm(width, box.lower) if own else Bound(size, box.lower)
    return g, [part for part in parts if not any(part is each for each in own)]


def _of_grid(layout: Layout, given: Any, box: Box, width: int) -> Regularisers | None:
    """Return the functions of total variation alone, unless a weight is zero."""
    (factor, penalty), *others = layout.penalty._summands
    grid = penalty._grid
    if grid is None or others:
        return None
    n = layout.operator.shape[1]
    weights = np.ones(1)
    if given is not None:
        shapes = penalty.shape, penalty._weights_shape
        channels = math.prod(layout.x_shape[1:])
        weights = binding.group_weights(penalty, n * len(grid.axes), given, shapes, channels)
    gain = 2 / power_of_two(grid.largest_factor)
    weights *= factor / gain
    if weights.max() == math.inf:
        raise _infinite_weight(penalty)
    if not weights.all():
        return None
    unit = power_of_two(typical_weight(weights, factor / gain)) / 2
    weights /= unit

    def general() -> OperatorTerm:
        scaled = penalty if gain == 1 else Penalty._of_grid(grid.scaled(gain), penalty._name)
        for_each = np.broadcast_to(weights, math.prod(grid.groups_shape)).copy()
        h = binding.group_norm(scaled, width, for_each, -math.inf)
        D, gram = analysis_map(scaled, width)
        return OperatorTerm(h, D, lambda: gram)

    g, _ = _split([], box, n * width, width)
    return Regularisers(g, (GridTerm(grid, gain, width, weights, general),), unit, width)


def regularisers(
    layout: Layout, weights: Any, box: Box, x_width: int, near: float = 1.0
) -> Regularisers:
    """Return the functions of the layout's penalty, in a unit that brings its weights near 1.

    Of weights that are far apart, those are the ones most like `near`.
    """
    if of_grid := _of_grid(layout, weights, box, x_width):
        return of_grid
    p_width = x_width
    for _, penalty in layout.penalty._summands:
        if penalty._operator is not None and penalty._operator.dtype.kind == "c":
            p_width = 2
    parts = _weighted_parts(layout, weights, near, x_width, p_width)
    is_held = None if weights is None else _take_held(parts)
    norms = [part for part in parts if not part.penalty._squared]
    unit = power_of_two(max(part.typical for part in norms or parts)) / 2
    for part in parts:
        if part.factor != unit:
            with np.errstate(over="ignore"):
                part.weights = np.minimum(part.weights * (part.factor / unit), _LARGEST_WEIGHT)
    g, others = _split(parts, box, layout.operator.shape[1] * x_width, x_width)
    terms = tuple(part.term(x_width, p_width) for part in others)
    for before, term in itertools.pairwise(terms):
        term.first = before.part.stop
    return Regularisers(g, terms, unit, p_width, is_held)
