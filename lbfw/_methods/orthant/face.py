"""The geometry of one step: which groups are awake, and the L-BFGS direction on them.

Directions and pairs are in units that give each column a norm near 1, so single precision holds
them, and the groups' entries are consecutive.
"""

from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.jit import inner
from lbfw._compiled.system import disjoint, larger, wide_vectors
from lbfw._penalties.norm import Norm, curved, growth, length, span
from lbfw._types import Array

#: L-BFGS pairs. More save few steps, since the groups that are awake keep changing.
MEMORY = 3

# A pair is skipped if its two vectors, on the groups now awake, have a cosine below this.
_ALIGNED = 1e-3

_ZERO, _ONE = np.float32(0), np.float32(1)


class Face(NamedTuple):
    """Vectors with a number for each chosen entry, or for each chosen group."""

    z: Array  # x
    g: Array  # Aᴴ(b − A x)
    new_g: Array
    shrunk: Array
    move: Array
    units: Array  # about 1 / ‖column‖
    heading: Array  # u, and zero where asleep; from here on, in single precision
    direction: Array
    lever: Array  # g + λ w u: how a move lowers ‖r‖², by the model
    bends: Array  # the curvature of λ J across each group
    steps: Array  # the pairs: changes in z, and falls of g
    changes: Array
    bent: Array  # the changes on the entries awake, with J's curvature added
    shares: Array  # for each pair, its curvature and its share of the direction

    @classmethod
    def allocate(cls, capacity: int) -> "Face":
        single = np.empty((4 + 3 * MEMORY, capacity + 16), np.float32)
        pairs = single[4:].reshape(3, MEMORY, -1)
        return cls._make((*np.empty((6, capacity + 8)), *single[:4], *pairs, np.empty((MEMORY, 2))))


@inner
def wake(norm: Norm, face: Face, lam: float, gamma: float) -> tuple[float, float, float]:
    """Shrink z + γ g, and set the direction to the descent there.

    Return the count of groups awake, their Σ (w unit)², and how far ‖r‖² falls as the rest go to 0.
    """
    wide_vectors()
    disjoint()
    z, g, awake, reach, fall = face.z, face.g, 0.0, 0.0, 0.0
    for k in range(norm.weights.size):
        (first, last), unit, weight = span(norm, k), face.units[k], lam * norm.weights[k]
        step, part, old = gamma * unit * unit, 0.0, 0.0
        square = old_square = along = 0.0
        for i in range(first, last):
            old = z[i]
            part = larger(old + step * g[i], norm.floor)
            square, old_square, along = (
                square + part * part,
                old_square + old * old,
                along + part * old,
            )
        size = length(norm, square, part)
        kept = larger(size - step * weight, 0.0)
        inverse = 1 / larger(size, 1e-300) if kept > 0 else 0.0
        across = weight / kept if curved(norm) and kept > 0 else 0.0
        fall -= weight * length(norm, old_square, old)
        for i in range(first, last):
            old, pull = z[i], g[i]
            u = larger(old + step * pull, norm.floor) * inverse
            slope = pull - weight * u
            if curved(norm):
                slope -= across * (old - u * along * inverse)
            fall += weight * u * old if u != 0 else -old * pull
            face.shrunk[i], face.heading[i] = kept * u, u
            face.direction[i] = unit * slope if u != 0 else 0.0
            face.lever[i] = unit * (pull + weight * u) if u != 0 else 0.0
        if curved(norm):
            face.bends[k] = -larger(-across * unit * unit, -1e12)
        awake += 1.0 if kept > 0 else 0.0
        reach += unit * unit * norm.weights[k] * norm.weights[k] if kept > 0 else 0.0
    return awake, reach, fall


@inner
def _restrict(norm: Norm, face: Face, slot: int) -> float:
    """Fit a pair to the entries awake and find its shares; return the γ that it shows, or 0."""
    wide_vectors()
    disjoint()
    s, y, bent, u, d = (
        face.steps[slot],
        face.changes[slot],
        face.bent[slot],
        face.heading,
        face.direction,
    )
    curvature = share = ss = yy = plain = plain_yy = _ZERO
    for k in range(norm.weights.size):
        (first, last), along = span(norm, k), _ZERO
        for i in range(first, last):
            along += u[i] * s[i]
        for i in range(first, last):
            awake = _ONE if u[i] != _ZERO else _ZERO
            step, change = awake * s[i], awake * y[i]
            plain, plain_yy = plain + step * change, plain_yy + change * change
            if curved(norm):
                change += face.bends[k] * (step - u[i] * along)
                curvature, yy = curvature + step * change, yy + change * change
            bent[i], share, ss = change, share + step * d[i], ss + step * step
    if not curved(norm):
        curvature, yy = plain, plain_yy
    usable = float(curvature) * curvature > _ALIGNED**2 * ss * yy and curvature > 0
    face.shares[slot, 0], face.shares[slot, 1] = curvature if usable else 0.0, share / curvature
    return float(plain / plain_yy) if usable else 0.0


@inner
def _precondition(norm: Norm, face: Face, gamma: Any) -> None:
    """Apply to the direction the inverse of 1 / γ plus J's curvature."""
    wide_vectors()
    disjoint()
    d, u = face.direction, face.heading
    for k in range(norm.weights.size):
        (first, last), along = span(norm, k), _ZERO
        for i in range(first, last):
            along += u[i] * d[i]
        across = _ONE / (_ONE + gamma * face.bends[k])
        for i in range(first, last):
            d[i] = gamma * (
                across * d[i] + (_ONE - across) * u[i] * along if curved(norm) else d[i]
            )


@inner
def _add(out: Array, alpha: Any, a: Array) -> None:
    wide_vectors()
    disjoint()
    for i in range(out.size):
        out[i] += alpha * a[i]


@inner
def _dot(a: Array, b: Array) -> float:
    wide_vectors()
    disjoint()
    total = _ZERO
    for i in range(a.size):
        total += a[i] * b[i]
    return float(total)


@inner
def aim(norm: Norm, face: Face, size: int, pairs: int, gamma: float) -> tuple[float, float]:
    """Turn the descent into the L-BFGS direction; return the new γ, and its fall of ‖r‖²."""
    d, oldest, shown = face.direction[:size], larger(pairs - MEMORY, 0), 0.0
    for age in range(pairs - 1, oldest - 1, -1):
        slot = age % MEMORY
        ratio = _restrict(norm, face, slot)
        shown = shown if shown > 0 else ratio
        if face.shares[slot, 0] > 0:
            _add(d, np.float32(-face.shares[slot, 1]), face.bent[slot])
    gamma = shown if shown > 0 else gamma
    _precondition(norm, face, np.float32(gamma))
    for age in range(oldest, pairs):
        slot = age % MEMORY
        curvature, share = face.shares[slot, 0], face.shares[slot, 1]
        if curvature > 0:
            _add(d, np.float32(share - _dot(d, face.bent[slot]) / curvature), face.steps[slot])
    return gamma, _dot(d, face.lever)


@inner
def _end(norm: Norm, face: Face, i: Any, unit: float, trust: float, retreat: float) -> float:
    u, near = np.float64(face.heading[i]), face.shrunk[i]
    far = face.z[i] + unit * (face.direction[i] - retreat * unit * u)
    return larger(near + trust * (far - near), norm.floor) * (1.0 if u != 0 else 0.0)


@inner
def propose(norm: Norm, face: Face, trust: float, retreat: float, lam: float) -> float:
    """Set the move: to the shrink, and `trust` of the way on to the end of the direction, which
    first gives up `retreat` w u. Return how fast the objective at least falls along it.
    """
    wide_vectors()
    disjoint()
    z, move, slope = face.z, face.move, 0.0
    for k in range(norm.weights.size):
        (first, last), unit, weight, along = span(norm, k), face.units[k], norm.weights[k], 0.0
        for i in range(first, last):
            along += _end(norm, face, i, unit, trust, retreat * weight) * face.heading[i]
        stays, old, end = 1.0 if (along > 0) | (weight == 0) else 0.0, 0.0, 0.0
        old_square = square = of_square = 0.0
        for i in range(first, last):
            old, end = z[i], stays * _end(norm, face, i, unit, trust, retreat * weight)
            old_square, square = old_square + old * old, square + end * end
            move[i], of_square = end - old, of_square + (end - old) * (end + old)
            slope += (end - old) * face.g[i]
        lengths = length(norm, old_square, old), length(norm, square, end)
        slope -= lam * weight * growth(norm, *lengths, of_square)
    return slope


@inner
def arrive(norm: Norm, face: Face, share: float, pairs: int) -> None:
    """Take this share of the move, after which g is `new_g`, and keep the pair."""
    wide_vectors()
    disjoint()
    steps, changes = face.steps[pairs % MEMORY], face.changes[pairs % MEMORY]
    for k in range(norm.weights.size):
        (first, last), unit = span(norm, k), face.units[k]
        for i in range(first, last):
            move, new = share * face.move[i], face.new_g[i]
            steps[i], changes[i] = move / unit, (face.g[i] - new) * unit
            face.z[i], face.g[i] = face.z[i] + move, new
