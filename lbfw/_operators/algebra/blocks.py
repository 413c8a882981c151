"""Rows of blocks: stacks and sums."""

import math
from collections.abc import Sequence

import numpy as np

from lbfw._operators import wiring
from lbfw._operators.algebra.composite import N, Shape, composite, known, members, passes
from lbfw._operators.node import Node
from lbfw._operators.wiring import BlockGrid, Calls, DType, Scratch

# A block with more than this share of the work does better with all the cores to itself.
_LARGEST_SHARE = 0.7


def _hypot(values: list[float]) -> float:
    return math.hypot(*values)


def wire_row(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    parts = node._parts
    (summed,) = node._fixed
    widths = np.array([0] + [part._shape[1] for part in parts[:-1]], np.int64)
    shape = node._shape[::-1] if node._flipped else node._shape
    zeros = np.zeros_like(widths)
    grid = BlockGrid(shape, rows=zeros, columns=zeros if summed else np.cumsum(widths))

    def bind(indices: range, space: Scratch) -> list[Calls]:
        return [parts[k]._bind(dtype, space) for k in indices]

    even = max(part._nanoseconds for part in parts) <= _LARGEST_SHARE * node._nanoseconds
    shared = node._nanoseconds if even and node._concurrent else 0
    return wiring.blocks(bind, grid, dtype, shared, scratch)


def _row(operands: Sequence[N], summed: bool, input_shape: Shape, name: str) -> N:
    """Return Σ Aₖ xₖ, where the xₖ are all of x if `summed`, and else its consecutive pieces."""
    parts = [
        part
        for operand in operands
        for part in (members(operand, wire_row) if _is_row(operand, summed) else [operand])
    ]
    output_shape = max((operand._output_shape for operand in operands), key=len)
    node = composite(wire_row, parts, output_shape, input_shape, name, (summed,))
    node._nanoseconds += passes(node, node._shape[0]) * (len(parts) - 1)
    if any(part._domains for part in parts):
        x, y = zip(*(part._domains or (True, True) for part in parts), strict=True)
        node._domains = any(x), any(y)
    return node


def _is_row(node: Node, summed: bool) -> bool:
    return node._wiring is wire_row and node._fixed == (summed,)


def _require_equal(operands: Sequence[Node], side: int, verb: str) -> None:
    for other in operands:
        if other._shape[side] != operands[0]._shape[side]:
            raise ValueError(
                f"{verb} needs equal numbers of {('rows', 'columns')[side]}, got shapes "
                f"{operands[0]._shape} and {other._shape}"
            )


def stacked(operators: Sequence[N]) -> N:
    """Return [A₁ A₂ ...]."""
    if len(operators) == 1:
        return operators[0]
    _require_equal(operators, 0, "hstack")
    columns = sum(a._shape[1] for a in operators)
    node = _row(operators, False, (columns,), f"[{', '.join(a._name for a in operators)}]")
    rows = known(_hypot, (a._row_norm for a in operators))
    node._claim(rows, None, known(_hypot, (a._bound for a in operators)))
    return node


def side_by_side(node: N) -> list[N]:
    """Return the operators that `stacked` has made this of, or else itself."""
    return members(node, wire_row) if _is_row(node, summed=False) else [node]


def stacked_down(operators: Sequence[N]) -> N:
    """Return [A₁; A₂; ...]. Outputs of one shape are stacked along a new first axis."""
    if len(operators) == 1:
        return operators[0]
    _require_equal(operators, 1, "vstack")
    node = stacked([a._flip() for a in operators])._flip()
    if len({a._output_shape for a in operators}) == 1:
        node._output_shape = len(operators), *operators[0]._output_shape
    names = [a._name for a in operators[:3]]
    if len(operators) > len(names):
        names.append("...")
    node._name = f"[{'; '.join(names)}]"
    return node


def added(a: N, b: N) -> N:
    """Return A + B."""
    if a._shape != b._shape:
        raise ValueError(f"cannot add operators of shapes {a._shape} and {b._shape}")
    input_shape = max(a._input_shape, b._input_shape, key=len)
    node = _row((a, b), True, input_shape, f"({a._name} + {b._name})")
    node._claim(None, None, known(sum, (a._bound, b._bound)))
    return node
