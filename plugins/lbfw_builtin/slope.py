"""The sorted ℓ1 norm, Σ cᵢ |x|₍ᵢ₎, where the factors c and the sizes |x|₍ᵢ₎ both fall.

M. Bogdan, E. van den Berg, C. Sabatti, W. Su and E. Candès, "SLOPE: adaptive variable selection
via convex optimization", Annals of Applied Statistics 9 (2015).

The shrink takes t cᵢ from the i-th largest size, pools neighbours that are then out of order, and
drops what is negative. The dual norm is the largest (|v|₍₁₎ + … + |v|₍ₖ₎) / (c₁ + … + cₖ).
Each function sorts only the entries that can matter, and `work` holds their places.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import nonnegative, real_array

Array = NDArray[Any]

# The rate of false discoveries by default.
_RATE = 0.1

# Entries are looked at in blocks of this many, and a vectorised test passes over most blocks.
_BLOCK = 32

# Once a pass keeps more than this share of the entries, sorting them is cheaper than more passes.
_MOST_KEPT = 0.95

# A smaller sum of squares may have lost digits by underflow.
_LEAST_SQUARE = 1e-290

# The bits of a float but its sign. As integers they have the order of the sizes, with NaN last.
_SIZE_BITS = 2**63 - 1


@lbfw.kernel
def _size(entry: Any) -> float:
    """A complex `abs` is several times slower than a square root."""
    if entry.imag == 0:
        return abs(entry.real)
    square = entry.real**2 + entry.imag**2
    return math.sqrt(square) if _LEAST_SQUARE < square < math.inf else abs(entry)


@lbfw.kernel
def _may_exceed(entry: Any, level: float) -> bool:
    """It needs no square root, and NaN passes."""
    return not abs(entry.real) + abs(entry.imag) <= level


@lbfw.kernel
def _places_above(z: Array, work: Array, level: float) -> Array:
    """Return those of the entries whose size is above the level, and perhaps of a few more."""
    places = work.view(np.int64)
    count = 0
    for start in range(0, z.size, _BLOCK):
        block = z[start : start + _BLOCK]
        found = 0
        for j in range(block.size):
            found += _may_exceed(block[j], level)
        if found:
            for j in range(block.size):
                places[count] = start + j
                count += _may_exceed(block[j], level)
    return places[:count]


@lbfw.kernel
def _leaders(z: Array, work: Array, threshold: float, factors: Array) -> tuple[Array, Array]:
    """Return the places and sizes of all that a shrink could keep, with the largest first.

    If it keeps at most k entries, each is above threshold × cₖ. Their count is the next k.
    """
    places = _places_above(z, work, threshold * factors[-1])
    count = places.size
    sizes = np.empty(count)
    for i in range(count):
        sizes[i] = _size(z[places[i]])
    while count and threshold:
        level = threshold * factors[count - 1]
        before = count
        count = 0
        for i in range(before):
            size = sizes[i]
            sizes[count] = size
            places[count] = places[i]
            count += not size <= level
        if count > _MOST_KEPT * before:
            break
    order = np.argsort(sizes[:count])[::-1]
    return places[order], sizes[order]


@lbfw.kernel
def _largest_part(v: Array) -> float:
    """Return the largest size of a real or an imaginary part. Only integers vectorise this."""
    words = v.view(np.int64)
    largest = 0
    for j in range(words.size):
        largest = max(largest, words[j] & _SIZE_BITS)
    return np.int64(largest).view(np.float64)


@lbfw.kernel
def value(x: Array, work: Array, factors: Array) -> float:
    _, sizes = _leaders(x, work, 0.0, factors)
    total = 0.0
    for i in range(sizes.size):
        total += factors[i] * sizes[i]
    return total


@lbfw.kernel(fastmath=False)  # which keeps the product of two tiny numbers from forming
def shrink(z: Array, out: Array, work: Array, threshold: float, factors: Array) -> None:
    places, sizes = _leaders(z, work, threshold, factors)
    totals = np.empty(sizes.size)  # of each pool
    lengths = np.empty(sizes.size, np.int64)
    pools = 0
    for i in range(sizes.size):
        total = sizes[i] - threshold * factors[i]
        length = 1
        while pools and totals[pools - 1] * length <= total * lengths[pools - 1]:
            pools -= 1
            total += totals[pools]
            length += lengths[pools]
        totals[pools] = total
        lengths[pools] = length
        pools += 1
    for j in range(out.size):
        out[j] = 0
    first = 0
    for pool in range(pools):
        mean = totals[pool] / lengths[pool]
        if mean <= 0:
            break
        for i in range(first, first + lengths[pool]):
            out[places[i]] = mean * (z[places[i]] / sizes[i])
        first += lengths[pool]


@lbfw.kernel
def dual_norm(v: Array, work: Array, factors: Array) -> float:
    """It is the least threshold that clears v, so only what a lower one keeps can raise it."""
    largest = _largest_part(v) / factors[0]
    if not largest < math.inf:
        return largest
    _, sizes = _leaders(v, work, largest, factors)
    of_sizes = of_factors = 0.0
    for i in range(sizes.size):
        of_sizes += sizes[i]
        of_factors += factors[i]
        largest = max(largest, of_sizes / of_factors)
    return largest


def _benjamini_hochberg(size: int, q: float) -> Array:
    """Return the normal quantiles at 1 − i q / 2n, over the first."""
    from scipy.special import ndtri  # which would slow every start

    if not 0 < nonnegative(q, "q") < 1:
        raise ValueError(f"q must be above 0 and under 1, got {q}")
    quantiles = ndtri(np.arange(1, size + 1) * (q / (2 * size)))
    return quantiles / quantiles[0]


def _checked_factors(factors: ArrayLike, size: int) -> Array:
    array = real_array(factors, "factors")
    if array.shape != (size,):
        raise ValueError(
            f"factors has shape {array.shape}, expected one for each of {size} entries"
        )
    if not (np.isfinite(array).all() and array.min() >= 0 and array.any()):
        raise ValueError("factors must be finite, at least 0, and not all zero")
    rises = np.diff(array) > 0
    if rises.any():
        raise ValueError(
            f"factors must not increase, but do at index {rises.argmax() + 1}; the first is for "
            "the largest entry of x"
        )
    return array


def slope(
    shape: int | tuple[int, ...], factors: ArrayLike | None = None, q: float = _RATE
) -> lbfw.Penalty:
    """Σ cᵢ |x|₍ᵢ₎, the sorted ℓ1 norm: the i-th largest size has the i-th of the falling `factors`.

    By default they are Benjamini and Hochberg's for the rate `q`, scaled so that the first is 1.
    """
    shape = lbfw.as_shape(shape)
    size = math.prod(shape)
    if factors is None:
        checked = _benjamini_hochberg(size, q)
    elif q == _RATE:
        checked = _checked_factors(factors, size)
    else:
        raise ValueError("q has no meaning with factors; pass one or the other")
    return lbfw.Penalty(
        value, shrink, dual_norm, shape=shape, args=(checked,), work_size=size, name="slope"
    )
