"""Level-one operations. Complex vectors arrive as interleaved real and imaginary parts.

The first vector, or the list of indices, sets the length; the others may be longer.
"""

import math

from lbfw._compiled.routines import compiled
from lbfw._compiled.system import wide_vectors
from lbfw._types import Array, Indices, Vector

EPSILON = 2.0**-52
SINGLE_EPSILON = 2.0**-23

#: Added to a divisor that may be zero, where the quotient is then unused.
TINY = 1e-300


def extremes(a: Array) -> tuple[float, float]:
    """Return the least and the largest entry, in a quarter of the time of `min` and `max`."""
    return a.item(a.argmin()), a.item(a.argmax())


@compiled
def dot(a: Vector, b: Vector) -> float:
    wide_vectors()
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@compiled
def combine(out: Vector, alpha: float, a: Vector, beta: float, b: Vector) -> float:
    """out = α a + β b; return ‖out‖²."""
    wide_vectors()
    total = 0.0
    for i in range(out.size):
        value = alpha * a[i] + beta * b[i]
        out[i] = value
        total += value * value
    return total


@compiled
def update(out: Vector, beta: float, alpha: float, a: Vector) -> float:
    """out = β out + α a; return ‖out‖²."""
    wide_vectors()
    total = 0.0
    for i in range(out.size):
        value = beta * out[i] + alpha * a[i]
        out[i] = value
        total += value * value
    return total


@compiled
def assign(out: Vector, alpha: float, a: Vector) -> None:
    """out = α a"""
    wide_vectors()
    for i in range(out.size):
        out[i] = alpha * a[i]


@compiled
def rescale(out: Vector, alpha: float) -> None:
    """out = α out"""
    wide_vectors()
    for i in range(out.size):
        out[i] *= alpha


@compiled
def clear(out: Vector) -> None:
    for i in range(out.size):
        out[i] = 0


@compiled
def gather(part: Vector, whole: Vector, indices: Indices) -> None:
    """part = whole[indices]"""
    for k in range(indices.size):
        part[k] = whole[indices[k]]


@compiled
def scatter(whole: Vector, part: Vector, indices: Indices) -> None:
    """whole[indices] = part"""
    for k in range(indices.size):
        whole[indices[k]] = part[k]
