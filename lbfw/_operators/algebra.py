"""Operators made of other operators, and what each keeps of its parts' properties.

There are four composites: a product, a row of blocks, an operator along an axis, and a conjugate.
A column of blocks is the adjoint of a row, and scaling and selecting are products with a leaf.
"""

import cmath
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from lbfw._kernels import compose
from lbfw._operators import wiring
from lbfw._operators.node import Node
from lbfw._operators.wiring import COMPLEX, REAL, Calls, DType, Layout, Scratch, Stage
from lbfw._types import Array

N = TypeVar("N", bound=Node)
Shape = tuple[int, ...]

# Binding and pickling recurse through the levels, and Python allows about a thousand frames.
_MOST_LEVELS = 64

# Nanoseconds to reach a part, and to stream or to pick one real number.
_CALL, _STREAM, _PICK = 10.0, 0.2, 0.7

# A stored matrix is read once for all its lines, so a further line adds this share of a product.
_LINE_SHARE = 0.25

# A block with more than this share of the work does better with all the cores to itself.
_LARGEST_SHARE = 0.7

# Single precision saves about 0.4 of a product, and adds a pass over each of its two vectors.
_NARROW_PASSES = 5

# Below this many nanoseconds a product is no large share of a step.
_NARROW_COST = 20_000

# Binding a composite takes a few products of this many nanoseconds, so quicker ones reuse calls.
_POOLED_COST = 100_000

# Parts with norms within this factor of 1 stay far from the ends of single precision's range.
_NARROW_RANGE = 1e6


def _known(combine: Callable[..., float], values: Iterable[float | None]) -> float | None:
    known = list(values)
    return None if None in known else combine(known) or None


def _hypot(values: list[float]) -> float:
    return math.hypot(*values)


def _passes(node: Node, length: int) -> float:
    """Return the nanoseconds of one pass over `length` numbers of the node's dtype."""
    return _STREAM * length * node._dtype.itemsize / REAL.itemsize


def _composite(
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
    node._wiring, node._parts, node._fixed = rule, tuple(parts), fixed
    common = set("fdFD")
    for part in parts:
        helped = dtype != part._dtype  # a real part then gets the two halves of a vector
        common.intersection_update(part._takes + part._takes.upper() * helped)
        node._depth = max(node._depth, part._depth + 1)
        node._single |= part._single
        node._compiled &= part._compiled
        node._concurrent &= part._concurrent
        node._nanoseconds += _CALL + part._nanoseconds * (1 + helped)
    node._takes = "".join(sorted(common))
    node._stores = len(parts) == 1 and parts[0]._stores
    if node._depth > _MOST_LEVELS:
        raise ValueError(
            f"operators can be nested {_MOST_LEVELS} levels deep, and {node._name} is deeper. A "
            "product, a sum or a stack counts as one level, however many operators it has"
        )
    return node


def _members(node: N, rule: Any, flipped: bool = False) -> list[N]:
    """Return the parts of a node that `rule` made, or else the node alone."""
    if node._wiring is rule and node._flipped == flipped and not node._narrow:
        return [part._flip() for part in node._parts] if flipped else list(node._parts)
    return [node]


def _elementary(like: N, functions: Any, shapes: tuple[Shape, Shape], data: Array, name: str) -> N:
    """Return a leaf that only scales or moves entries, in any dtype."""
    node = like._blank()
    node._define(*shapes, COMPLEX if data.dtype.kind == "c" else REAL, name)
    (node._forward, node._adjoint), node._fixed = functions, (data,)
    node._takes = "FD" if node._dtype == COMPLEX else "fdFD"
    node._nanoseconds = _passes(node, node._shape[1])
    return node


def _is_scaling(node: Node) -> bool:
    return node._forward is compose.scale or node._adjoint is compose.scale


def _is_elementary(node: Node) -> bool:
    return _is_scaling(node) or compose.select in (node._forward, node._adjoint)


def _is_identity(node: Node) -> bool:
    return _is_scaling(node) and node._fixed[0][0] == 1


def scaling(like: N, shape: Shape, factor: complex) -> N:
    """Return c I, of the class that `like` gives its composites."""
    functions = compose.scale, compose.scale_adjoint
    node = _elementary(like, functions, (shape, shape), np.array([factor]), "identity")
    node._claim(abs(factor) or None, None, None)
    return node


def _factors(node: N) -> list[N]:
    if node._flipped and node._wiring is _wire_product:
        return _members(node, _wire_product, flipped=True)[::-1]
    return _members(node, _wire_product)


def _stages(factors: Sequence[Node], dtype: DType, scratch: Scratch) -> list[Stage]:
    """Bind factors, given in the order in which they apply."""
    stages = []
    for halved, group in itertools.groupby(factors, lambda node: dtype.char not in node._takes):
        run = list(group)
        if halved and len(run) > 1:  # real neighbours split a complex vector once
            run = [_joined(run[::-1])]
        stages += [node._stage(dtype, scratch) for node in run]
    return stages


def _wire_product(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    return wiring.chain(_stages(node._parts[::-1], dtype, scratch.below), dtype, dtype, scratch)


def _stays_complex(factors: Iterable[Node], side: int) -> bool:
    """Whether a complex vector is still complex after these factors, or their adjoints."""
    is_complex = True
    for node in factors:
        is_complex = node._domains[side] if node._domains else is_complex or node._dtype == COMPLEX
    return is_complex


def _product(factors: list[N], output_shape: Shape, input_shape: Shape, name: str) -> N:
    node = _composite(_wire_product, factors, output_shape, input_shape, name)
    main = [factor for factor in factors if not _is_elementary(factor)]
    node._stores = len(main) == 1 and main[0]._stores
    if any(factor._domains for factor in factors):
        node._domains = _stays_complex(factors, 0), _stays_complex(factors[::-1], 1)
    return node


def _joined(run: list[N]) -> N:
    """Return some neighbouring factors as one."""
    name = " @ ".join(factor._name for factor in run)
    return _product(run, run[0]._output_shape, run[-1]._input_shape, name)


def _fused(left: N, right: N) -> N | None:
    """Return (I ⊗ A) [B₁; B₂; ...] as [A B₁; A B₂; ...], whose blocks each stay in cache."""
    inner, below = _members(left, _wire_along, left._flipped)[0], _members(right, _wire_row, True)
    if inner is left or left._fixed != (len(below), 1) or right._fixed != (False,):
        return None
    if any(block._shape[0] != inner._shape[1] for block in below):
        return None
    return stacked_down([product(inner, block) for block in below])


def product(a: N, b: N, name: str | None = None) -> N:
    """Return A B."""
    if a._shape[1] != b._shape[0]:
        raise ValueError(f"cannot multiply operators of shapes {a._shape} and {b._shape}")
    left, right = _factors(a), _factors(b)
    if _is_identity(b):
        right = []
    elif _is_identity(a):
        left = []
    elif fused := _fused(left[-1], right[0]):
        left[-1], right = fused, right[1:]
    node = _product(left + right, a._output_shape, b._input_shape, name or f"{a._name} @ {b._name}")
    node._claim(
        _known(math.prod, (a._row_norm, b._row_norm)),
        _known(math.prod, (a._isometry, b._isometry)),
        _known(math.prod, (a._bound, b._bound)),
    )
    return node


def scaled(a: N, factor: Any) -> N:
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
    functions, flat = (compose.select, compose.select_adjoint), rows.reshape(-1)
    picks = _elementary(a, functions, (rows.shape, a._output_shape), flat, "rows")
    picks._nanoseconds = picks._nanoseconds / 2 + _PICK * flat.size
    counts = np.bincount(flat.view(np.int64), minlength=a._shape[0])
    most = math.sqrt(counts.max())
    picks._claim(1.0 if most == 1 else None, most if counts.min() == counts.max() else None, most)
    return product(picks, a, f"({a._name})[rows]" if a._parts else f"{a._name}[rows]")


def _wire_row(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    parts, (summed,) = node._parts, node._fixed
    widths = np.array([0] + [part._shape[1] for part in parts[:-1]], np.int64)
    shape = node._shape[::-1] if node._flipped else node._shape
    layout = Layout(shape, 0 * widths, np.cumsum(widths) * (not summed))

    def bind(indices: range, space: Scratch) -> list[Calls]:
        return [parts[k]._bind(dtype, space) for k in indices]

    even = max(part._nanoseconds for part in parts) <= _LARGEST_SHARE * node._nanoseconds
    shared = node._nanoseconds if even and node._concurrent else 0
    return wiring.blocks(bind, layout, dtype, shared, scratch)


def _row(operands: Sequence[N], summed: bool, input_shape: Shape, name: str) -> N:
    """Return Σ Aₖ xₖ, where the xₖ are all of x if `summed`, and else its consecutive pieces."""
    parts = [
        part
        for operand in operands
        for part in (_members(operand, _wire_row) if _is_row(operand, summed) else [operand])
    ]
    output_shape = max((operand._output_shape for operand in operands), key=len)
    node = _composite(_wire_row, parts, output_shape, input_shape, name, (summed,))
    node._nanoseconds += _passes(node, node._shape[0]) * (len(parts) - 1)
    if any(part._domains for part in parts):
        x, y = zip(*(part._domains or (True, True) for part in parts), strict=True)
        node._domains = any(x), any(y)
    return node


def _is_row(node: Node, summed: bool) -> bool:
    return node._wiring is _wire_row and node._fixed == (summed,)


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
    rows = _known(_hypot, (a._row_norm for a in operators))
    node._claim(rows, None, _known(_hypot, (a._bound for a in operators)))
    return node


def stacked_down(operators: Sequence[N]) -> N:
    """Return [A₁; A₂; ...]. Outputs of one shape are stacked along a new first axis."""
    if len(operators) == 1:
        return operators[0]
    _require_equal(operators, 1, "vstack")
    node = stacked([a._flip() for a in operators])._flip()
    if len({a._output_shape for a in operators}) == 1:
        node._output_shape = len(operators), *operators[0]._output_shape
    node._name = f"[{'; '.join(a._name for a in operators[:3])}{'; ...' * (len(operators) > 3)}]"
    return node


def added(a: N, b: N) -> N:
    """Return A + B."""
    if a._shape != b._shape:
        raise ValueError(f"cannot add operators of shapes {a._shape} and {b._shape}")
    input_shape = max(a._input_shape, b._input_shape, key=len)
    node = _row((a, b), True, input_shape, f"({a._name} + {b._name})")
    node._claim(None, None, _known(sum, (a._bound, b._bound)))
    return node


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
        node = _members(a, _wire_conjugate, a._flipped)[0]._variant()
        node._output_shape, node._input_shape = a._output_shape, a._input_shape
    else:
        node = _composite(_wire_conjugate, [a], a._output_shape, a._input_shape, f"conj({a._name})")
        node._nanoseconds += _passes(node, sum(node._shape))
    return _inherit(node, a)


def _wire_along(node: Node, dtype: DType, scratch: Scratch) -> Calls:
    (part,), (before, after) = node._parts, node._fixed
    if calls := part._lines(dtype, before, after, scratch):
        return calls
    (m, n), lines = part._shape, np.arange(before * after)
    layout = Layout((lines.size * m, lines.size * n), lines * m, lines * n)
    calls = wiring.blocks(
        lambda _, space: [part._bind(dtype, space)],
        layout,
        dtype,
        node._nanoseconds * node._concurrent,
        scratch.below,
    )
    stages = [Stage(calls, dtype, layout.shape)]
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
    node = _composite(_wire_along, [a], *shapes, f"{a._name} along an axis", counts)
    if a._stores and not a._parts:
        node._nanoseconds *= 1 + _LINE_SHARE * (math.prod(counts) - 1)
        if counts[1] > 1:  # which makes a complex line two real ones
            node._takes += "D"
    else:
        node._nanoseconds *= math.prod(counts)
        node._nanoseconds += _PICK * sum(node._shape) * (counts[1] > 1)
    return _inherit(node, a)


def columnwise(a: N, k: int) -> N:
    """Return X ↦ A X, for C-ordered X of shape (n, k)."""
    node = along(a, (), (k,))
    node._output_shape, node._input_shape = (a._shape[0], k), (a._shape[1], k)
    node._name, node._repeats = f"{a._name} on {k} columns", (a, k)
    return node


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
        a, before, after = operators[k], sum(shapes[:k], ()), sum(shapes[k + 1 :], ())
        shapes[k] = a._output_shape
        if not _is_identity(a):
            node = product(along(a, before, after) if before or after else a, node)
    node._output_shape = sum(shapes, ())
    node._name = f"kron({', '.join(a._name for a in operators)})"
    return node


def _fits_single(node: Node) -> bool:
    """Whether every part takes single precision, and none is known to leave its range."""
    if wiring.single_dtype(node._dtype).char not in node._takes:
        return False
    in_range = node._bound is None or 1 / _NARROW_RANGE < node._bound < _NARROW_RANGE
    return in_range and all(map(_fits_single, node._parts))


def _has_narrow(node: Node) -> bool:
    return node._narrow or any(map(_has_narrow, node._parts))


def narrowed(a: N) -> N:
    """Return A, with the parts that gain from it running in single precision inside."""
    if a._narrow or a._nanoseconds < _NARROW_COST:
        return a
    node = a._variant()
    if _fits_single(a):
        node._narrow = a._nanoseconds >= _NARROW_PASSES * _passes(a, sum(a._shape))
    elif a._wiring is _wire_product:  # neighbours gain together, with no casts between them
        runs = [(fits, list(run)) for fits, run in itertools.groupby(a._parts, _fits_single)]
        joined = ([_joined(run)] if fits else run for fits, run in runs)
        node._parts = tuple(map(narrowed, itertools.chain.from_iterable(joined)))
    else:
        node._parts = tuple(map(narrowed, a._parts))
    node._single = True
    return node if _has_narrow(node) else a


def bind(a: Node, x_complex: bool, y_complex: bool) -> Calls:
    """Make calls for A as a real linear map between real or complex vectors, for one thread.

    A real x is taken as a complex one, and a real y is the real part of A x. Real factors next
    to a real vector stay in real arithmetic.
    """
    if a._parts and a._compiled and a._nanoseconds < _POOLED_COST:
        pool = a._cache.setdefault((x_complex, y_complex), [])
        return wiring.borrowed(pool, lambda: _bind_anew(a, x_complex, y_complex))
    return _bind_anew(a, x_complex, y_complex)


def _bind_anew(a: Node, x_complex: bool, y_complex: bool) -> Calls:
    x, y = (COMPLEX if is_complex else REAL for is_complex in (x_complex, y_complex))
    if x == y and (x_complex or a._dtype == REAL):
        return a._bind(x)
    factors = _factors(a)
    if a._narrow:
        wide = a._variant()
        wide._narrow = False
        factors = _factors(wide)
    factors.reverse()
    # A real operator needs no complex arithmetic at all, since one of its vectors is real.
    mixed = [k for k, factor in enumerate(factors) if factor._dtype == COMPLEX]
    first = mixed[0] * (not x_complex) if mixed else 0
    last = (len(factors) if y_complex else mixed[-1] + 1) if mixed else 0
    scratch, stages = Scratch(), []
    for run, dtype in (
        (factors[:first], REAL),
        (factors[first:last], COMPLEX),
        (factors[last:], REAL),
    ):
        stages += _stages(run, wiring.single_dtype(dtype) if a._narrow else dtype, scratch.below)
    return wiring.chain(stages, x, y, scratch)
