"""One step of linearized Bregman iteration, with a quasi-Newton direction and an exact kick.

The paper's iteration is gradient ascent on the dual function

    φ(y) = ⟨b, y⟩ − σ‖y‖ − λ‖y‖² / 2 − (δ/2) ‖shrink(c + Aᴴy)‖²,

whose gradient is the residual, and its kick is a line search across a flat stretch. Here the
direction comes from L-BFGS (Nocedal 1980), and every step goes to the top of φ along it.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import dot
from lbfw._penalties.norm import Norm, response
from lbfw._problem.fit import Fit, drag
from lbfw._types import Address, Array

# A Newton correction this small, as a share of the step, crosses few kinks and is not rechecked.
_TRUSTED_CORRECTION = 0.3

# While φ is still rising with no top in sight, the trial step grows by at most this factor.
_GROWTH = 10.0

# Enough trials to cross thirty decades and then bisect.
_MOST_TRIALS = 50

#: A step this many times longer than the direction proposed is shown as a kick.
KICK = 2.0


class Ascent(NamedTuple):
    """The workspace: m-vectors, n-vectors, and the L-BFGS pairs."""

    y: Array
    direction: Array
    gradient: Array
    last_gradient: Array
    v: Array  # Aᴴy
    u: Array  # Aᴴ direction
    centre: Array
    x: Array
    steps: Array  # single precision is enough for a direction, and halves the traffic
    changes: Array
    curvatures: Array
    shares: Array

    @classmethod
    def allocate(cls, m: int, n: int, memory: int) -> "Ascent":
        pairs = np.empty((2, memory, m), np.float32)
        return cls(*np.zeros((4, m)), *np.zeros((4, n)), *pairs, *np.zeros((2, memory)))


@inner
def _add_then_dot(out: Array, alpha: float, a: Array, b: Array) -> float:
    """out += α a; return ⟨out, b⟩."""
    wide_vectors()
    total = 0.0
    for i in range(out.size):
        out[i] += alpha * a[i]
        total += out[i] * b[i]
    return total


@inner
def remember(space: Ascent, pairs: int, step: float) -> tuple[int, float]:
    """Store the last step and the fall of the gradient; return the new count and their ratio."""
    wide_vectors()
    slot = pairs % space.curvatures.size
    steps, changes = space.steps[slot], space.changes[slot]
    direction, before, after = space.direction, space.last_gradient, space.gradient
    curvature = size = 0.0
    for i in range(steps.size):
        moved, change = step * direction[i], before[i] - after[i]
        steps[i], changes[i] = moved, change
        curvature += moved * change
        size += change * change
    if not curvature > 0:
        return 0, 0.0
    space.curvatures[slot] = curvature
    return pairs + 1, curvature / size


@inner
def _choose_direction(space: Ascent, pairs: int, scale: float) -> None:
    """The two-loop recursion, each update fused with the next inner product."""
    wide_vectors()
    d, steps, changes, memory = space.direction, space.steps, space.changes, space.curvatures.size
    gradient, newest, oldest = (
        space.gradient,
        steps[(pairs - 1) % memory],
        larger(pairs - memory, 0),
    )
    product = 0.0
    for j in range(d.size):
        d[j] = scale * gradient[j]
        product += d[j] * newest[j]  # unused if there is no pair yet
    for age in range(pairs - 1, oldest - 1, -1):
        i = age % memory
        share = product / space.curvatures[i]
        space.shares[i] = share / scale
        following = changes[i] if age == oldest else steps[(age - 1) % memory]
        product = _add_then_dot(d, -share, changes[i], following)
    for age in range(oldest, pairs):
        i = age % memory
        share = space.shares[i] - product / space.curvatures[i]
        product = _add_then_dot(d, share, steps[i], changes[smaller(age + 1, pairs - 1) % memory])


@inner
def climb(
    space: Ascent, adjoint: Address, norm: Norm, fit: Fit, delta: float, pairs: int, scale: float
) -> float:
    """Move y to the top of φ along a new direction, and return the step; v is yet to follow.

    The step is zero if the direction does not rise, and infinite if it rises without end.
    """
    wide_vectors()
    y, d = space.y, space.direction
    _choose_direction(space, pairs, scale)
    slope = dot(space.gradient, d)
    if not slope > 0:
        return 0.0
    call(adjoint, d, space.u)
    yy, yd, dd = (dot(y, y), dot(y, d), dot(d, d)) if fit.noise or fit.lam else (1.0, 0.0, 0.0)
    step, low, high = 1.0, 0.0, math.inf
    for _ in range(_MOST_TRIALS):
        change, rate = response(norm, space.v, step, space.u, space.centre)
        resistance, stiffness = drag(fit, yy, yd, dd, step)
        rising, bending = slope - delta * change - resistance, delta * rate + stiffness
        low, high = (step, high) if rising > 0 else (low, step)
        correction = rising / bending
        if abs(correction) <= _TRUSTED_CORRECTION * step and abs(rising) < slope:
            step = smaller(larger(step + correction, low), high)
            break
        if low < step + correction < smaller(high, _GROWTH * step):
            step += correction
        else:
            step = _GROWTH * step if high == math.inf else (low + high) / 2
    else:
        if high == math.inf:
            return math.inf
        step = low
    gradient, last_gradient = space.gradient, space.last_gradient
    for i in range(y.size):
        y[i] += step * d[i]
        last_gradient[i] = gradient[i]
    return step
