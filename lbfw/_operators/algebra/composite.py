"""What every composite takes from its parts."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from lbfw import _costs
from lbfw._operators.node import Node
from lbfw._operators.wiring import COMPLEX, REAL, Calls, DType, Scratch

N = TypeVar("N", bound=Node)
Shape = tuple[int, ...]

# Binding and pickling recurse through the levels, and Python allows about a thousand frames.
_MOST_LEVELS = 64

PICK = 0.7


def known(combine: Callable[..., float], values: Iterable[float | None]) -> float | None:
    numbers = list(values)
    return None if None in numbers else combine(numbers) or None


def passes(node: Node, length: int) -> float:
    """Return the nanoseconds of one pass over `length` numbers of the node's dtype."""
    return _costs.STREAM * length * node._dtype.itemsize / REAL.itemsize


def composite(
    rule: Callable[[Any, DType, Scratch], Calls],
    parts: Sequence[N],
    output_shape: Shape,
    input_shape: Shape,
    name: str,
    fixed: tuple[Any, ...] = (),
) -> N:
    """Return a node with all that follows from its parts whatever the rule, but no claims."""
    node = parts[0]._blank()
    dtype = COMPLEX if any(part._dtype.kind == "c" for part in parts) else REAL
    node._define(output_shape, input_shape, dtype, name)
    node._wiring = rule
    node._parts = tuple(parts)
    node._fixed = fixed
    common = set("fdFD")
    for part in parts:
        helped = dtype != part._dtype  # a real part then gets the two halves of a vector
        takes = part._takes + part._takes.upper() if helped else part._takes
        common.intersection_update(takes)
        node._depth = max(node._depth, part._depth + 1)
        node._single |= part._single
        node._compiled &= part._compiled
        node._concurrent &= part._concurrent
        node._nanoseconds += _costs.PART + part._nanoseconds * (2 if helped else 1)
    node._takes = "".join(sorted(common))
    node._stores = len(parts) == 1 and parts[0]._stores
    if node._depth > _MOST_LEVELS:
        raise ValueError(
            f"operators can be nested {_MOST_LEVELS} levels deep, and {node._name} is deeper. A "
            "product, a sum or a stack counts as one level, however many operators it has"
        )
    return node


def members(
    node: N, rule: Callable[[Any, DType, Scratch], Calls], flipped: bool = False
) -> list[N]:
    """Return the parts of a node that `rule` made, or else the node alone."""
    if node._wiring is rule and node._flipped == flipped and not node._narrow:
        return [part._flip() for part in node._parts] if flipped else list(node._parts)
    return [node]
