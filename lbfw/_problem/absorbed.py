"""A problem without one of its components, which the loss has *absorbed*.

If that component's operator is a multiple of a unitary Q, its best x follows from the others' by
one prox. Multiplied by Qᴴ, what is left is a problem of the others under an `Envelope`. So low rank
plus sparse is the nuclear norm under the ℓ1 loss, which takes under a third of the steps. With
terms there is no such gain, since PDHG then has their DᴴD to go by.
"""

import itertools
from typing import NamedTuple

import numpy as np

from lbfw._functions.losses.envelope import Envelope
from lbfw._functions.regularisers.blocks import Blocks
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY, norm
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators import algebra
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._problem.structure import Structure
from lbfw._types import Array


class _Split(NamedTuple):
    others: Model
    entries: slice  # of the one that is absorbed
    g: Separable
    inverse: LinearMap  # of its columns of A


@per_model
def _split(model: Model) -> _Split | None:
    """Find a component with a unitary operator, and a group norm with no bound or free group."""
    blocks = model.structure.blocks
    own = model.A.properties
    width = own.x_width
    if blocks is None or model.terms or width != own.y_width or own.operator._domains:
        return None
    operators = algebra.side_by_side(own.operator)
    firsts = [0, *itertools.accumulate(width * each.shape[1] for each in operators)]
    for k, (member, entries) in enumerate(zip(blocks.members, blocks.slices, strict=True)):
        g = Structure.of(member, ()).group_norm
        if g is None or g.has_free or g.bounded or entries.start not in firsts:
            continue
        Q = operators[place := firsts.index(entries.start)]
        if Q._row_norm and own.m == g.size == width * Q.shape[1]:
            rest = algebra.stacked(operators[:place] + operators[place + 1 :])
            rest = rest if algebra.is_identity(Q) else Q.H @ rest
            A = LinearMap(Properties(rest, width, width, False, Q._row_norm**-2))
            A.count_with(model.A)
            inverse = Properties(Q.H, width, width, False, Q._row_norm**-2 / own.gain)
            others = blocks.members[:k] + blocks.members[k + 1 :]
            of_others = Blocks(others) if len(others) > 1 else others[0]
            fewer = Model(A, of_others, (), model.single, model.rounding)
            return _Split(fewer, entries, g, LinearMap(inverse))
    return None


class Absorbed:
    """`problem` is that of the other components."""

    def __init__(self, original: Problem, split: _Split) -> None:
        others, self._entries, g, self._inverse = split
        self._square = self._inverse.properties.isometry_square  # of the inverse
        self._loss = Envelope(self._inverse.matvec(original.b), g, self._square * original.loss.lam)
        self.problem = original.on(others, self._loss)

    def _own_x(self, x: Array, y: Array | None) -> Array:
        """On exact data it is all of the residual, but y shows where that is on its way to zero."""
        residual = self.problem.residual(x)
        step = self._loss.smoothing
        if not step:
            if y is None or self.problem.is_strict:
                return residual
            step = norm(residual) / (norm(y) + TINY) + TINY
            residual += step * y
        own = np.empty(residual.size)
        self._loss.g.prox(own, residual, step)
        return own

    def lift(self, point: Point) -> Point:
        x = self.problem.start_x(point)
        y = point.y
        first = self._entries.start
        whole = np.concatenate([x[:first], self._own_x(x, y), x[first:]])
        return Point(whole, None if y is None else self._inverse.rmatvec(y))

    def lower(self, point: Point) -> Point:
        x, y, _ = point
        x = None if x is None else np.delete(x, self._entries)
        return Point(x, None if y is None else self._inverse.matvec(y) / self._square)


def absorbed(problem: Problem) -> Absorbed | None:
    """Return it, if the loss is squares or the data are exact, and some component allows it."""
    is_suited = problem.structure.is_euclidean and not problem.loss.radius
    split = _split(problem.model) if is_suited else None
    return None if split is None else Absorbed(problem, split)
