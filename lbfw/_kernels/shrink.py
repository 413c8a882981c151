"""The fused shrink and kick loops, which the paper's method and ours share.

shrink(z, τ) = z − clip(z, τ) shortens each group of z by τ. With `nonneg` it also zeroes what
is negative. Here z = c + v, with c the centre (zero in the paper) and v = Aᴴy.
"""

import math

from lbfw._compiled.jit import inner
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.vectors import larger, length
from lbfw._types import Array


@inner
def _clip(z: float, threshold: float, open_below: float) -> float:
    return larger(-larger(-z, -threshold), -threshold - open_below)


@inner
def _clip_factor(square: float, threshold: float) -> float:
    """clip(z) / z for a pair with |z|² = square."""
    return threshold / math.sqrt(square) if square > threshold * threshold else 1.0


@inner
def step_and_shrink(
    x: Array,
    v: Array,
    step: float,
    u: Array,
    centre: Array,
    weights: Array,
    mu: float,
    delta: float,
    offset: float,
    width: int,
    nonneg: bool,
) -> float:
    """v += step u, then x = δ (shrink(c + v, μ w) − offset c). Return ‖shrink − c‖²."""
    wide_vectors()
    moved = 0.0
    if width == 1:
        open_below = math.inf if nonneg else 0.0
        for j in range(weights.size):
            v[j] += step * u[j]
            z = centre[j] + v[j]
            shrunk = z - _clip(z, mu * weights[j], open_below)
            x[j] = delta * (shrunk - offset * centre[j])
            moved += (shrunk - centre[j]) * (shrunk - centre[j])
        return moved
    for j in range(weights.size):
        re, im = 2 * j, 2 * j + 1
        v0, v1 = v[re] + step * u[re], v[im] + step * u[im]
        c0, c1 = centre[re], centre[im]
        z0, z1 = c0 + v0, c1 + v1
        kept = 1 - _clip_factor(z0 * z0 + z1 * z1, mu * weights[j])
        v[re], v[im] = v0, v1
        x[re], x[im] = delta * (kept * z0 - offset * c0), delta * (kept * z1 - offset * c1)
        moved += (kept * z0 - c0) * (kept * z0 - c0) + (kept * z1 - c1) * (kept * z1 - c1)
    return moved


@inner
def response(
    v: Array,
    step: float,
    u: Array,
    centre: Array,
    weights: Array,
    width: int,
    nonneg: bool,
) -> tuple[float, float]:
    """⟨shrink(z + step u) − shrink(z), u⟩, with τ = w, and its derivative in `step`.

    This is all that a kick along d needs once u = Aᴴd is known, so it costs no product.
    """
    wide_vectors()
    change = rate = 0.0
    if width == 1:
        open_below = math.inf if nonneg else 0.0
        for j in range(weights.size):
            threshold = weights[j]
            z = centre[j] + v[j]
            moved = z + step * u[j]
            before, after = _clip(z, threshold, open_below), _clip(moved, threshold, open_below)
            awake = after != moved
            change += (step * u[j] - (after - before)) * u[j] if awake or before != z else 0.0
            rate += u[j] * u[j] if awake else 0.0
        return change, rate
    for j in range(weights.size):
        re, im = 2 * j, 2 * j + 1
        u0, u1 = u[re], u[im]
        z0, z1 = centre[re] + v[re], centre[im] + v[im]
        m0, m1 = z0 + step * u0, z1 + step * u1
        square = m0 * m0 + m1 * m1
        before = _clip_factor(z0 * z0 + z1 * z1, weights[j])
        after = _clip_factor(square, weights[j])
        speed, along = u0 * u0 + u1 * u1, m0 * u0 + m1 * u1
        change += (1 - after) * step * speed + (before - after) * (z0 * u0 + z1 * u1)
        rate += (1 - after) * speed + after * along * along / square if after < 1 else 0.0
    return change, rate


@inner
def steps_to_wake(x: Array, v: Array, u: Array, mu: float, width: int) -> float:
    """The least s at which |vⱼ + s uⱼ| reaches μ for a j with xⱼ = 0; infinite if none moves."""
    wide_vectors()
    soonest = 0.0  # the largest 1 / s
    for j in range(x.size // width):
        size, speed = length(v, j, width), length(u, j, width)
        along = v[j] * u[j] if width == 1 else v[2 * j] * u[2 * j] + v[2 * j + 1] * u[2 * j + 1]
        room = larger((mu - size) * (mu + size), 0.0)
        reach = math.sqrt(along * along + speed * speed * room) - along
        asleep = length(x, j, width) == 0 and speed > 0
        soonest = larger(soonest, speed * speed / larger(reach, 1e-300) if asleep else 0.0)
    return 1 / soonest
