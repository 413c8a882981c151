"""Products, which include scaling, selecting rows and the Kronecker product."""

import cmath
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lbfw._kernels import compose
from lbfw._operators import wiring
from lbfw._operators.algebra.axes import along, wire_along
from lbfw._operators.algebra.blocks import stacked_down, wire_row
from lbfw._operators.algebra.composite import PICK, N, Shape, composite, known, members, passes
from lbfw._operators.node import Node
from lbfw._operators.wiring import COMPLEX, REAL, Calls, DType, Scratch, Stage
from lbfw._types import Array


def _elementary(
    like: N,
    functions: tuple[Callable[..., None], Callable[..., None]],
    shapes: tuple[Shape, Shape],
    data: Array,
    name: str,
) -> N:
    """Return a leaf that only scales or moves entries, in any dtype."""
    node = like._blank()
    node._define(*shapes, COMPLEX if data.dtype.kind == "c" else REAL, name)
    node._forward, node._adjoint = functions
    node._fixed = (data,)
    node._takes = "FD" if node._dtype == COMPLEX else "fdFD"
    node._nanoseconds = passes(node, node._shape[1])
    return node


def _is_scaling(node: Node) -> bool:
    return node._forward is compose.scale or node._adjoint is compose.scale


def _is_elementary(node: Node) -> bool:
    return _is_scaling(node) or compose.select in (node._forward, node._adjoint)


def is_identity(node: Node) -> bool:
    return _is_scaling(node) and node._fixed[0][0] == 1


def scaling(like: N, shape: Shape, factor: complex) -> N:
    """Return c I, of the class that `like` gives its composites."""
    functions = compose.scale, compose.scale_adjoint
    node = _elementary(like, functions, (shape, shape), np.array([factor]), "identity")
    node._claim(abs(factor) or None, None, None)
    return node


def factors_of(node: N) -> list[N]:
    if node._flipped and node._wiring is wire_product:
        return members(node, wire_product, flipped=True)[::-1]
    return members(node, wire_product)


def stages_of(factors: Sequence[Node], dtype: DType, scratch: Scratch) -> list[Stage]:
    """Bind factors, given in the order in which they apply."""
    stages = []
    for halved, group in itertools.groupby(factors, lambda node: dtype.char not in node._takes):
        run = list(group)
        if halved and len(run) > 1:  # real neighbours split a complex vector once
            run = [joined_factors(run[::-1])]
        stages += [node._stage(dtype, scratch) for node in run]
    return stages


def wire_product(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    return wiring.chain(stages_of(node._parts[::-1], dtype, scratch.below), dtype, dtype, scratch)


def _stays_complex(factors: Iterable[Node], side: int) -> bool:
    """Whether a complex vector is still complex after these factors, or their adjoints."""
    is_complex = True
    for node in factors:
        is_complex = node._domains[side] if node._domains else is_complex or node._dtype == COMPLEX
    return is_complex


def _product(factors: list[N], output_shape: Shape, input_shape: Shape, name: str) -> N:
    node = composite(wire_product, factors, output_shape, input_shape, name)
    main = [factor for factor in factors if not _is_elementary(factor)]
    node._stores = len(main) == 1 and main[0]._stores
    if any(factor._domains for factor in factors):
        node._domains = _stays_complex(factors, 0), _stays_complex(factors[::-1], 1)
    return node


def joined_factors(run: list[N]) -> N:
    """Return some neighbouring factors as one."""
    name = " @ ".join(factor._name for factor in run)
    return _product(run, run[0]._output_shape, run[-1]._input_shape, name)


def _fused(left: N, right: N) -> N | None:
    """Return (I ⊗ A) [B₁; B₂; ...] as [A B₁; A B₂; ...], whose blocks each stay in cache."""
    inner = members(left, wire_along, left._flipped)[0]
    below = members(right, wire_row, True)
    if inner is left or below[0] is right:
        return None
    if left._fixed != (len(below), 1) or right._fixed != (False,):
        return None
    if any(block._shape[0] != inner._shape[1] for block in below):
        return None
    return stacked_down([product(inner, block) for block in below])


def product(a: N, b: N, name: str | None = None) -> N:
    """Return A B."""
    if a._shape[1] != b._shape[0]:
        raise ValueError(f"cannot multiply operators of shapes {a._shape} and {b._shape}")
    left = factors_of(a)
    right = factors_of(b)
    if is_identity(b):
        right = []
    elif is_identity(a):
        left = []
    elif fused := _fused(left[-1], right[0]):
        left[-1] = fused
        right = right[1:]
    node = _product(left + right, a._output_shape, b._input_shape, name or f"{a._name} @ {b._name}")
    node._claim(
        known(math.prod, (a._row_norm, b._row_norm)),
        known(math.prod, (a._isometry, b._isometry)),
        known(math.prod, (a._bound, b._bound)),
    )
    return node


def scaled(a: N, factor: complex) -> N:
    """Return c A."""
    if not cmath.isfinite(factor):
        raise ValueError(f"an operator's factor must be finite, got {factor}")
    factor = complex(factor) if factor.imag else float(factor.real)
    name = f"{factor:g} * {a._name}"
    if a._shape[1] < a._shape[0] and not a._domains:  # scale the shorter vector
        return product(a, scaling(a, a._input_shape, factor), name)
    return product(scaling(a, a._output_shape, factor), a, name)


def selected(a: N, rows: Array) -> N:
    """Return A[rows], for checked indices, in whose shape the samples then come."""
    functions = compose.select, compose.select_adjoint
    flat = rows.reshape(-1)
    picks = _elementary(a, functions, (rows.shape, a._output_shape), flat, "rows")
    picks._nanoseconds = picks._nanoseconds / 2 + PICK * flat.size
    counts = np.bincount(flat.view(np.int64), minlength=a._shape[0])
    most = math.sqrt(counts.max())
    picks._claim(1.0 if most == 1 else None, most if counts.min() == counts.max() else None, most)
    return product(picks, a, f"({a._name})[rows]" if a._parts else f"{a._name}[rows]")


def kronecker(operators: Sequence[N]) -> N:
    """Return A₁ ⊗ A₂ ⊗ ..., applying first the factors that shrink the array most."""
    if sum(bool(a._domains) or a._dtype == COMPLEX for a in operators) > 1 and any(
        a._domains for a in operators
    ):
        raise ValueError(
            "kron cannot join an operator that is linear only over the reals with another complex "
            "one, as their order would matter; multiply them along their axes with @"
        )
    shapes = [a._input_shape for a in operators]
    node = scaling(operators[0], sum(shapes, ()), 1.0)
    for k in sorted(range(len(shapes)), key=lambda k: np.divide(*operators[k]._shape)):
        a = operators[k]
        before = sum(shapes[:k], ())
        after = sum(shapes[k + 1 :], ())
        shapes[k] = a._output_shape
        if not is_identity(a):
            node = product(along(a, before, after) if before or after else a, node)
    node._output_shape = sum(shapes, ())
    node._name = f"kron({', '.join(a._name for a in operators)})"
    return node
