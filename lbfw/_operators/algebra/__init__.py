"""Operators made of other operators, and what each keeps of its parts' properties.

There are four composites: a product, a row of blocks, an operator along an axis, and a conjugate.
A column of blocks is the adjoint of a row, and scaling and selecting are products with a leaf.
"""

from lbfw._operators.algebra.axes import along, columnwise, conjugate
from lbfw._operators.algebra.binding import bind, narrowed
from lbfw._operators.algebra.blocks import added, side_by_side, stacked, stacked_down
from lbfw._operators.algebra.products import (
    is_identity,
    kronecker,
    product,
    scaled,
    scaling,
    selected,
)

__all__ = [
    "added",
    "along",
    "bind",
    "columnwise",
    "conjugate",
    "is_identity",
    "kronecker",
    "narrowed",
    "product",
    "scaled",
    "scaling",
    "selected",
    "side_by_side",
    "stacked",
    "stacked_down",
]
