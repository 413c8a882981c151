"""Choose the arithmetic of each part, real or complex and single or double, and make the calls."""

import itertools

from lbfw._operators import wiring
from lbfw._operators.algebra.composite import N, passes
from lbfw._operators.algebra.products import factors_of, joined_factors, stages_of, wire_product
from lbfw._operators.node import Node
from lbfw._operators.wiring import COMPLEX, REAL, Calls, Scratch

# Single precision saves about 0.4 of a product, and adds a pass over each of its two vectors.
_NARROW_PASSES = 5

# Below this many nanoseconds a product is no large share of a step.
_NARROW_COST = 20_000

# Binding a composite takes up to half a millisecond. One whose product takes fewer nanoseconds than
# this keeps its calls for the next solve: they run on one core, and hold a few megabytes at most.
_POOLED_COST = 1_000_000

# Parts with norms within this factor of 1 stay far from the ends of single precision's range.
_NARROW_RANGE = 1e6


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
        node._narrow = a._nanoseconds >= _NARROW_PASSES * passes(a, sum(a._shape))
    elif a._wiring is wire_product:  # neighbours gain together, with no casts between them
        runs = [(fits, list(run)) for fits, run in itertools.groupby(a._parts, _fits_single)]
        joined = ([joined_factors(run)] if fits else run for fits, run in runs)
        node._parts = tuple(map(narrowed, itertools.chain.from_iterable(joined)))
    else:
        node._parts = tuple(map(narrowed, a._parts))
    node._single = True
    return node if _has_narrow(node) else a


def bind(a: Node, x_complex: bool, y_complex: bool, scratch: Scratch | None = None) -> Calls:
    """Make calls for A as a real linear map between real or complex vectors, for one thread.

    A real x is taken as a complex one, and a real y is the real part of A x. Real factors next
    to a real vector stay in real arithmetic. Calls that never run at once may share `scratch`.
    """
    whole = a._repeats[0] if a._repeats and a._stores else a  # a matrix binds to columns at once
    if whole._parts and a._compiled and a._nanoseconds < _POOLED_COST:
        pool = a._cache.setdefault((x_complex, y_complex), [])
        return wiring.borrowed(pool, lambda: _bind_anew(a, x_complex, y_complex, Scratch()))
    return _bind_anew(a, x_complex, y_complex, scratch or Scratch())


def _bind_anew(a: Node, x_complex: bool, y_complex: bool, scratch: Scratch) -> Calls:
    x, y = (COMPLEX if is_complex else REAL for is_complex in (x_complex, y_complex))
    if x == y and (x_complex or a._dtype == REAL):
        return a._bind(x, scratch)
    factors = factors_of(a)
    if a._narrow:
        wide = a._variant()
        wide._narrow = False
        factors = factors_of(wide)
    factors.reverse()
    # A real operator needs no complex arithmetic at all, since one of its vectors is real.
    mixed = [k for k, factor in enumerate(factors) if factor._dtype == COMPLEX]
    first = last = 0
    if mixed:
        first = 0 if x_complex else mixed[0]
        last = len(factors) if y_complex else mixed[-1] + 1
    stages = []
    for run, dtype in (
        (factors[:first], REAL),
        (factors[first:last], COMPLEX),
        (factors[last:], REAL),
    ):
        stages += stages_of(run, wiring.single_dtype(dtype) if a._narrow else dtype, scratch.below)
    return wiring.chain(stages, x, y, scratch)
