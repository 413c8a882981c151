"""A penalty J in compiled code: its value, its shrink, its dual norm and its kicks.

Vectors are real, with complex entries interleaved. Most penalties are a weighted sum of the
lengths of *groups* of entries, J(x) = Σ w_g ‖x_g‖: real ℓ1 has groups of one, and complex ℓ1 of
two. Any other norm is a plugin's three functions, reached by address.

Each test of `len(norm.lanes)` is settled before compiling, so ℓ1 compiles nothing of the others.

shrink(z, τ) = argmin ½‖x − z‖² + τ J(x), which shortens each group of z by τ w_g.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import evaluate
from lbfw._compiled.jit import inner
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import add, combine, dot
from lbfw._types import Address, Array


class Norm(NamedTuple):
    """J, and the set where it is finite."""

    weights: Array  # one for each group
    floor: float  # the least that an entry may be: 0, or −∞
    lanes: tuple[int, ...]  # as long as every group, so that loops compile for that size; or empty
    starts: Array  # without lanes, group g is members[starts[g]:starts[g + 1]]
    members: Array  # empty if the entries are in order already
    value: Address  # these three are zero unless the norm is a plugin's, which has no lanes
    shrink: Address
    dual_norm: Address
    scratch: Array  # for a plugin: the last shrink, and two spare vectors


@inner
def span(norm: Norm, g: int) -> tuple[Any, Any]:
    """The places of group g, unsigned so that loops test no index; `entry` gives their indices."""
    if len(norm.lanes):
        first = np.uint64(g * len(norm.lanes))
        return first, first + np.uint64(len(norm.lanes))
    return np.uint64(norm.starts[g]), np.uint64(norm.starts[g + 1])


@inner
def entry(norm: Norm, place: Any) -> Any:
    return place if len(norm.lanes) or not norm.members.size else np.uint64(norm.members[place])


@inner
def pull(norm: Norm, v: Array, g: int) -> float:
    """How hard v pulls group g away from zero, in directions that it may take."""
    if len(norm.lanes) == 1:
        return abs(larger(v[g], norm.floor))
    first, last = span(norm, g)
    square = 0.0
    for place in range(first, last):
        part = larger(v[entry(norm, place)], norm.floor)
        square += part * part
    return math.sqrt(square)


@inner
def curved(norm: Norm) -> bool:
    """Whether a group has directions across itself, in which its length curves. It is constant."""
    return len(norm.lanes) != 1


@inner
def length(norm: Norm, square: float, last: float) -> float:
    """The length of a group with this sum of squares and this last entry."""
    return math.sqrt(square) if curved(norm) else abs(last)


@inner
def growth(norm: Norm, old: float, new: float, of_square: float) -> float:
    """new − old without cancellation, for two lengths whose squares differ by `of_square`."""
    return of_square / larger(old + new, 1e-300) if curved(norm) else new - old


@inner
def value(norm: Norm, x: Array) -> float:
    """J(x), for an x at or above the floor."""
    wide_vectors()
    if len(norm.lanes) == 0 and norm.value:
        return evaluate(norm.value, x, x, 0.0)
    total = 0.0
    for g in range(norm.weights.size):
        total += norm.weights[g] * pull(norm, x, g)
    return total


@inner
def dual_norm(norm: Norm, v: Array, free: float) -> float:
    """The largest ⟨v, x⟩ / J(x), which y must be divided by for v = Aᴴy to be feasible.

    No division mends a group of weight zero. It counts as `free` plus its pull, or not at all.
    """
    wide_vectors()
    if len(norm.lanes) == 0 and norm.dual_norm:
        return evaluate(norm.dual_norm, v, v, 0.0)
    largest = 0.0
    for g in range(norm.weights.size):
        size, weight = pull(norm, v, g), norm.weights[g]
        largest = larger(largest, size / weight if weight > 0 else (free + size) * (free > 0))
    return largest


@inner
def _shrunk(z: float, threshold: float, floor: float) -> float:
    """The shrink of a group of one."""
    return larger(z - larger(-larger(-z, -threshold), -threshold), floor)


@inner
def kept_share(size: float, threshold: float) -> float:
    """The share of a group of this length that a shrink keeps."""
    return 1 - threshold / size if size > threshold else 0.0


@inner
def step_and_shrink(
    norm: Norm,
    x: Array,
    v: Array,
    step: float,
    u: Array,
    centre: Array,
    threshold: float,
    delta: float,
    offset: float,
) -> tuple[float, float]:
    """v += step u; s = shrink(c + v, threshold); x = δ (s − offset c). Return ‖s − c‖², J(s)."""
    wide_vectors()
    if len(norm.lanes) == 0 and norm.shrink:
        s, z = norm.scratch[0], norm.scratch[1]
        add(v, step, u)
        combine(z, 1.0, centre, 1.0, v)
        evaluate(norm.shrink, z, s, threshold)
        combine(x, delta, s, -delta * offset, centre)
        add(z, -1.0, s)  # threshold times a subgradient at s
        total = dot(s, z) / threshold
        return combine(z, 1.0, s, -1.0, centre), total
    moved = total = 0.0
    for g in range(norm.weights.size):
        weight = norm.weights[g]
        if len(norm.lanes) == 1:
            v[g] += step * u[g]
            c = centre[g]
            shrunk = _shrunk(c + v[g], threshold * weight, norm.floor)
            x[g] = delta * (shrunk - offset * c)
            moved += (shrunk - c) * (shrunk - c)
            total += weight * abs(shrunk)
            continue
        first, last = span(norm, g)
        square = 0.0
        for place in range(first, last):
            i = entry(norm, place)
            part = larger(centre[i] + (v[i] + step * u[i]), norm.floor)
            square += part * part
        size = math.sqrt(square)
        kept = kept_share(size, threshold * weight)
        total += weight * kept * size
        for place in range(first, last):
            i = entry(norm, place)
            c, moving = centre[i], v[i] + step * u[i]
            shrunk = kept * larger(c + moving, norm.floor)
            v[i], x[i] = moving, delta * (shrunk - offset * c)
            moved += (shrunk - c) * (shrunk - c)
    return moved, total


@inner
def response(norm: Norm, v: Array, step: float, u: Array, centre: Array) -> tuple[float, float]:
    """⟨shrink(z + step u) − shrink(z), u⟩ for the z = c + v last shrunk, and its slope in `step`.

    This is all that a kick along d needs once u = Aᴴd is known, so it costs no product.
    """
    wide_vectors()
    if len(norm.lanes) == 0 and norm.shrink:
        z, s = norm.scratch[1], norm.scratch[2]
        combine(z, 1.0, centre, 1.0, v)
        add(z, step, u)
        evaluate(norm.shrink, z, s, 1.0)
        add(s, -1.0, norm.scratch[0])
        secant = dot(s, u)
        return secant, secant / step
    change = rate = 0.0
    for g in range(norm.weights.size):
        weight = norm.weights[g]
        if len(norm.lanes) == 1:
            start = centre[g] + v[g]
            before = _shrunk(start, weight, norm.floor)
            after = _shrunk(start + step * u[g], weight, norm.floor)
            # Where the entry stays awake, the difference is known without cancellation.
            change += (step * u[g] if before * after > 0 else after - before) * u[g]
            rate += u[g] * u[g] if after != 0 else 0.0
            continue
        first, last = span(norm, g)
        old = new = old_along = travel = speed = 0.0
        for place in range(first, last):
            i = entry(norm, place)
            start = centre[i] + v[i]
            before, after = larger(start, norm.floor), larger(start + step * u[i], norm.floor)
            old, new, old_along = (
                old + before * before,
                new + after * after,
                old_along + before * u[i],
            )
            inside = after > norm.floor
            travel += (step * u[i] if inside and before > norm.floor else after - before) * u[i]
            speed += u[i] * u[i] if inside else 0.0
        before, after = kept_share(math.sqrt(old), weight), kept_share(math.sqrt(new), weight)
        along = old_along + travel
        change += after * travel + (after - before) * old_along
        rate += after * speed + (1 - after) * along * along / new if after > 0 else 0.0
    return change, rate


@inner
def kick(norm: Norm, x: Array, v: Array, u: Array, threshold: float) -> float:
    """The paper's kick: the steps of v += u after which the first sleeping group wakes.

    If that is a kick, more than one and finite, u is cleared on the groups that are awake.
    A plugin's norm has no groups, so it is kicked only while all of x sleeps.
    """
    wide_vectors()
    if len(norm.lanes) == 0 and norm.shrink:
        return 1.0 if dot(x, x) else (threshold - dual_norm(norm, v, 0.0)) / dual_norm(norm, u, 0.0)
    soonest = 0.0  # the largest 1 / steps
    for g in range(norm.weights.size):
        first, last = span(norm, g)
        square = along = speed = 0.0
        for place in range(first, last):
            i = entry(norm, place)
            square, along, speed = square + v[i] * v[i], along + v[i] * u[i], speed + u[i] * u[i]
        size, bound = math.sqrt(square), threshold * norm.weights[g]
        room = larger((bound - size) * (bound + size), 0.0)
        reach = math.sqrt(along * along + speed * room) - along
        asleep = pull(norm, x, g) == 0 and speed > 0
        soonest = larger(soonest, speed / larger(reach, 1e-300) if asleep else 0.0)
    for g in range(norm.weights.size if 0 < soonest < 1 else 0):
        if pull(norm, x, g) > 0:
            first, last = span(norm, g)
            for place in range(first, last):
                u[entry(norm, place)] = 0.0
    return 1 / soonest
