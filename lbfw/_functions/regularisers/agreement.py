"""Test that a plugin's value, shrink and dual norm describe one norm.

If s = shrink(z, τ) is not zero, u = (z − s) / τ is a subgradient at s: its dual norm is 1,
⟨u, s⟩ = J(s), and ⟨u, w⟩ ≤ J(w) for every w. And the shrink is zero exactly when τ reaches the
dual norm of z. Vectors are real, with complex entries interleaved.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._types import Array

#: Far above the rounding of an SVD, and far below any tolerance that a proof could hide behind.
TOLERANCE = 1e-8

# Thresholds, as shares of the dual norm: to keep a little of z, and to keep nearly all.
_HIGH_THRESHOLD = 0.9
_LOW_THRESHOLD = 1e-3

# Up to this many entries, a solve tries each on its own.
_FEW = 64

# Beyond this many, it tries one vector. More would take as long as the solve, whose answer is
# confirmed in any case.
_MANY = 1 << 16


class Functions(NamedTuple):
    """A plugin's three functions."""

    value: Callable[[Array], float]
    shrink: Callable[[Array, float], Array]
    dual_norm: Callable[[Array], float]

    @classmethod
    def of(cls, value: Call, shrink: Call, dual_norm: Call) -> "Functions":
        def shrunk(z: Array, threshold: float) -> Array:
            shrink.evaluate(z, out := np.empty_like(z), threshold)
            return out

        return cls(lambda x: value.evaluate(x, x), shrunk, lambda v: dual_norm.evaluate(v, v))


def probes(size: int, few: int = _FEW) -> Iterator[Array]:
    """Yield a dense vector, a spiky one, and single entries: `few`, or else the two at the ends.

    A largest value hides a mistake in any entry but the one that attains it, hence the last kind.
    """
    rng = np.random.default_rng(0)
    yield rng.standard_normal(size)
    yield 1e3 * rng.standard_normal(size) ** 5
    for j in range(size) if size <= few else (0, size - 1):
        yield np.where(np.arange(size) == j, 1e-3 * (-1) ** j, 0.0)


def shrink_faults(
    norm: Functions, z: Array, threshold: float, others: Iterable[Array] = ()
) -> Iterator[str]:
    """Yield, in words, each way in which the shrink of z contradicts the value."""
    s = norm.shrink(z, threshold)
    u = (z - s) / threshold
    size = norm.value(s)
    implied = float(u @ s)
    if not abs(size - implied) <= TOLERANCE * abs(implied):
        yield f"value(shrink(z, t)) is {size:.9g}, but the shrink implies {implied:.9g}"
    for w in itertools.chain([u], others):
        if not (least := float(u @ w)) <= (size := norm.value(w)) * (1 + TOLERANCE):
            yield f"shrink(z, t) implies a value of at least {least:.9g} where it is {size:.9g}"


def _understated(norm: Functions, v: Array, dual_norm: float) -> Iterator[str]:
    if not 0 < dual_norm < np.inf:
        yield f"dual_norm is {dual_norm} for a vector that is not zero"
    elif (
        not np.abs(norm.shrink(v, dual_norm * (1 + TOLERANCE))).max() <= TOLERANCE * np.abs(v).max()
    ):
        yield "shrink(z, threshold) is not zero at a threshold just above dual_norm(z)"


def dual_faults(norm: Functions, z: Array, dual_norm: float) -> Iterator[str]:
    """The same for the dual norm of z, against the shrink."""
    yield from _understated(norm, z, dual_norm)
    if 0 < dual_norm < np.inf:
        u = (z - norm.shrink(z, _HIGH_THRESHOLD * dual_norm)) / (_HIGH_THRESHOLD * dual_norm)
        if not abs((dual := norm.dual_norm(u)) - 1) <= TOLERANCE:
            yield f"dual_norm((z - shrink(z, t)) / t) is {dual:.9g}, and must be 1"


class Traits(NamedTuple):
    """What a norm seems to be. A wrong guess can slow a solve, but no proof relies on it."""

    is_absolute: bool  # whether it depends only on the sizes of the entries
    is_sparse: bool  # whether its prox also makes some of them zero before all


def traits_of(norm: Functions, size: int, width: int) -> Traits:
    """Probe a norm of entries that each take `width` numbers."""
    rng = np.random.default_rng(1)
    z = rng.standard_normal(size)
    signs = rng.choice([-1.0, 1.0], size // width).repeat(width)
    signs[:width] = -signs[-1]  # so that they are not all alike
    threshold = _HIGH_THRESHOLD * norm.dual_norm(z)
    value = norm.value(z)
    is_absolute = abs(norm.value(signs * z) - value) <= TOLERANCE * value
    return Traits(is_absolute, is_sparse=is_absolute and not norm.shrink(z, threshold).all())


def _refuse(name: str, where: str, faults: Iterable[str]) -> None:
    for fault in faults:
        raise ValueError(
            f"the value, shrink and dual_norm of {name} disagree: {where}, {fault}. "
            "lbfw.testing.check_penalty tests them in full"
        )


def require_agreement(name: str, norm: Functions, size: int) -> None:
    """Refuse functions that disagree, since a wrong dual norm would make a false proof."""
    trials = itertools.islice(probes(size), None if size <= _MANY else 1)
    for z, share in zip(trials, itertools.cycle((_HIGH_THRESHOLD, _LOW_THRESHOLD))):
        dual_norm = norm.dual_norm(z)
        _refuse(name, "for a trial z", dual_faults(norm, z, dual_norm))
        _refuse(name, "for a trial z", shrink_faults(norm, z, share * dual_norm))


def require_agreement_at(name: str, norm: Functions, x: Array, v: Array) -> None:
    """Have the shrink confirm the two numbers that a proof rests on: J(x), and J*(v) for v = Aᴴy.

    No trial vectors can find every mistake, but a solver is drawn to any that flatters it.
    """
    if v.any():
        _refuse(name, "for z = A^H y", _understated(norm, v, norm.dual_norm(v)))
    if x.any():
        _refuse(name, "at the answer", shrink_faults(norm, x, _LOW_THRESHOLD * norm.dual_norm(x)))
