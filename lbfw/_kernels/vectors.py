"""Level-one operations. Complex vectors arrive as interleaved real and imaginary parts."""

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.system import wide_vectors
from lbfw._types import Array

EPSILON, SINGLE_EPSILON = 2.0**-52, 2.0**-23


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
def gather(chosen: Array, full: Array, index: Array) -> None:
    """chosen = full[index]. Unsigned indices spare the loop a test for negative ones."""
    for k in range(index.size):
        chosen[k] = full[np.uint64(index[k])]


@inner
def spread(full: Array, chosen: Array, index: Array) -> None:
    """full[index] = chosen"""
    for k in range(index.size):
        full[np.uint64(index[k])] = chosen[k]
