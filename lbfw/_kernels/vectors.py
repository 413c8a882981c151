"""Level-one operations. Complex vectors arrive as interleaved real and imaginary parts.

The unknown is a run of *groups* of `width` entries with one weight each: one entry for a real
unknown, two for a complex one. Its penalty is the weighted sum of the groups' lengths.
"""

import math
from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from lbfw._compiled.jit import inner
from lbfw._compiled.system import wide_vectors
from lbfw._types import Array

EPSILON = 2.0**-52


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """`max` of two floats of one type that are not NaN. Unlike `max`, it vectorises."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = cgutils.ir.FunctionType(values[0].type, [values[0].type] * 2)
        function = builder.module.declare_intrinsic("llvm.maxnum", [values[0].type], kind)
        return builder.call(function, values, fastmath=("nnan", "nsz"))

    return a(a, a), emit


@inner
def dot(a: Array, b: Array) -> float:
    wide_vectors()
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@inner
def combine(out: Array, alpha: float, a: Array, beta: float, b: Array) -> float:
    """out = α a + β b, which may overwrite either; return ‖out‖²."""
    wide_vectors()
    total = 0.0
    for i in range(out.size):
        value = alpha * a[i] + beta * b[i]
        out[i] = value
        total += value * value
    return total


@inner
def add(out: Array, alpha: float, a: Array) -> float:
    """out += α a; return ‖out‖²."""
    wide_vectors()
    total = 0.0
    for i in range(out.size):
        out[i] += alpha * a[i]
        total += out[i] * out[i]
    return total


@inner
def assign(out: Array, alpha: float, a: Array) -> None:
    """out = α a"""
    wide_vectors()
    for i in range(out.size):
        out[i] = alpha * a[i]


@inner
def clear(out: Array) -> None:
    for i in range(out.size):
        out[i] = 0


@inner
def length(a: Array, group: int, width: int) -> float:
    """The length of one group."""
    if width == 1:
        return abs(a[group])
    return math.sqrt(a[2 * group] * a[2 * group] + a[2 * group + 1] * a[2 * group + 1])


@inner
def penalty(x: Array, weights: Array, width: int) -> float:
    """Σⱼ wⱼ |xⱼ|"""
    wide_vectors()
    total = 0.0
    for j in range(weights.size):
        total += weights[j] * length(x, j, width)
    return total


@inner
def pull(v: Array, group: int, width: int, nonneg: bool) -> float:
    """How hard v = Aᴴy pulls a group away from zero, in a direction that it may take."""
    return v[group] if nonneg else length(v, group, width)


@inner
def dual_norm(v: Array, weights: Array, width: int, nonneg: bool, free: float) -> float:
    """maxⱼ |vⱼ| / wⱼ, which y must be divided by to be feasible.

    No division mends an entry of weight zero; it counts as `free` (1 + |vⱼ|).
    """
    wide_vectors()
    largest = 0.0
    for j in range(weights.size):
        size = pull(v, j, width, nonneg)
        largest = larger(largest, size / weights[j] if weights[j] > 0 else free * (1 + size))
    return largest


@inner
def relative_gap(primal: float, gain: float, scale: float) -> float:
    """(P − D) / P, for the lower bound D = gain / scale of a y with this `dual_norm`."""
    bound = gain / scale if gain > 0 else 0.0
    if primal > 0:
        return 1 - bound / primal
    return 0.0 if bound == 0 else -math.inf
