"""An operator along some axes of an array, and the conjugate, which commutes with that."""

import math

import numpy as np

from lbfw._operators import wiring
from lbfw._operators.algebra.composite import PICK, N, Shape, composite, members, passes
from lbfw._operators.node import Node
from lbfw._operators.wiring import BlockGrid, Calls, DType, Scratch, Stage

# A stored matrix is read once for all its lines, so a further line adds this share of a product.
_LINE_SHARE = 0.25


def _wire_conjugate(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    (part,) = node._parts
    return wiring.conjugated(Stage(part._bind(dtype, scratch.below), dtype, part._shape), scratch)


def _inherit(node: N, part: Node) -> N:
    node._claim(part._row_norm, part._isometry, part._bound)
    node._domains = part._domains
    return node


def conjugate(a: N) -> N:
    """Return a complex A with its entries conjugated."""
    if a._wiring is _wire_conjugate and not a._narrow:
        node = members(a, _wire_conjugate, a._flipped)[0]._variant()
        node._output_shape = a._output_shape
        node._input_shape = a._input_shape
    else:
        node = composite(_wire_conjugate, [a], a._output_shape, a._input_shape, f"conj({a._name})")
        node._nanoseconds += passes(node, sum(node._shape))
    return _inherit(node, a)


def wire_along(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    (part,) = node._parts
    before, after = node._fixed
    if calls := part._lines(dtype, before, after, scratch):
        return calls
    m, n = part._shape
    lines = np.arange(before * after)
    grid = BlockGrid((lines.size * m, lines.size * n), rows=lines * m, columns=lines * n)
    calls = wiring.blocks(
        lambda _, space: [part._bind(dtype, space)],
        grid,
        dtype,
        node._nanoseconds if node._concurrent else 0,
        scratch.below,
    )
    stages = [Stage(calls, dtype, grid.shape)]
    if after > 1:  # make the lines contiguous, and put them back
        first = wiring.transposition(dtype, before, n, after)
        stages = [first, *stages, wiring.transposition(dtype, before, after, m)]
    return wiring.chain(stages, dtype, dtype, scratch)


def along(a: N, before: Shape, after: Shape) -> N:
    """Return I ⊗ A ⊗ I: A along its own axes of an array with these axes around them."""
    if a._wiring is _wire_conjugate and not a._narrow:
        return conjugate(along(conjugate(a), before, after))
    shapes = (*before, *a._output_shape, *after), (*before, *a._input_shape, *after)
    counts = math.prod(before), math.prod(after)
    node = composite(wire_along, [a], *shapes, f"{a._name} along an axis", counts)
    if a._stores and not a._parts:
        node._nanoseconds *= 1 + _LINE_SHARE * (math.prod(counts) - 1)
        if counts[1] > 1:  # which makes a complex line two real ones
            node._takes += "D"
    else:
        node._nanoseconds *= math.prod(counts)
        if counts[1] > 1:
            node._nanoseconds += PICK * sum(node._shape)
    return _inherit(node, a)


def columnwise(a: N, k: int) -> N:
    """Return X ↦ A X, for C-ordered X of shape (n, k)."""
    node = along(a, (), (k,))
    node._output_shape = a._shape[0], k
    node._input_shape = a._shape[1], k
    node._name = f"{a._name} on {k} columns"
    node._repeats = a, k
    return node
