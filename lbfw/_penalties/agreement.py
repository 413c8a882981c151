"""Test that a plugin's value, shrink and dual norm describe one norm.

If s = shrink(z, τ) is not zero, u = (z − s) / τ is a subgradient at s: its dual norm is 1, and
⟨u, s⟩ = J(s). And the shrink is zero exactly when τ reaches the dual norm of z.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._types import Array

# Far above the rounding of an SVD, and far below any tolerance that a proof could hide behind.
_TOLERANCE = 1e-8

# Thresholds, as shares of the dual norm: one that keeps a little of z, and one that keeps most.
_SHARES = 0.9, 0.1


def disagreements(calls: tuple[Call, ...], z: Array) -> Iterator[str]:
    """Yield, in words, each way in which the three functions contradict one another at z."""
    value, shrink, dual_norm = calls
    top, s = dual_norm.evaluate(z, z), np.empty_like(z)
    if not 0 < top < np.inf:
        yield f"dual_norm is {top} for a vector that is not zero"
        return
    shrink.evaluate(z, s, top * (1 + 1e-6))
    if not np.abs(s).max() <= _TOLERANCE * np.abs(z).max():
        yield "shrink(z, threshold) is not zero at a threshold just above dual_norm(z)"
    for share in _SHARES:
        shrink.evaluate(z, s, share * top)
        u = (z - s) / (share * top)
        size, implied = value.evaluate(s, s), float(u @ s)
        if not abs((dual := dual_norm.evaluate(u, u)) - 1) <= _TOLERANCE:
            yield f"dual_norm((z - shrink(z, t)) / t) is {dual:.9g}, and must be 1"
        if not abs(size - implied) <= _TOLERANCE * abs(implied) or not implied > 0:
            yield f"value(shrink(z, t)) is {size:.9g}, but the shrink implies {implied:.9g}"


def require_agreement(penalty: Any, calls: tuple[Call, ...], size: int) -> None:
    """Refuse functions that disagree, since a wrong dual norm would make a false proof."""
    for fault in disagreements(calls, np.random.default_rng(0).standard_normal(size)):
        raise ValueError(
            f"the value, shrink and dual_norm of {penalty!r} disagree: for a random z, {fault}. "
            "lbfw.testing.check_penalty tests them in full"
        )
