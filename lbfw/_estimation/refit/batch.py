"""Prune and refit many entries at a time, with products alone.

Foucart, "Hard thresholding pursuit" (2011), with the threshold set by the noise.
"""

import numpy as np

from lbfw._estimation.refit.model import Fit, Model, square
from lbfw._types import Array

# A round drops at most this share of the support: each drop sharpens the verdict on the rest.
_MOST_DROPPED = 0.25

# The support stays below this share of m, where conjugate gradients are still quick.
_FULLEST = 0.7

_ROUNDS, _MOST_STEPS = 40, 200

# Conjugate gradients stop once a step gains this many noise variances for each entry.
_SETTLED = 1e-3


def _least_squares(model: Model, x: Array, kept: Array) -> tuple[Array, float, Array]:
    """Fit the kept entries from x on; return x, the squared residual and Aᴴ residual."""
    x, k = x * kept, int(kept.sum())
    residual, rss = model.residual(x)
    scales, direction, last = kept / model.squares, np.zeros_like(x), np.inf
    gradient = model.rmatvec(residual)
    for _ in range(_MOST_STEPS):
        descent = scales * gradient
        slope = float(np.vdot(descent, gradient).real)
        settled = slope <= _SETTLED * k * model.variance(rss, k) * (1 - k / model.m) ** 2
        if settled or model.monitor.pause():
            break
        direction, last = descent + slope / last * direction, slope
        image = model.matvec(direction)
        step = slope / square(image)
        x += step * direction
        residual -= step * image
        gradient, rss = model.rmatvec(residual), square(residual)
    return x, rss, gradient


def _strongest(gains: Array, count: int) -> Array:
    kept = np.zeros(gains.size, bool)
    kept[np.argpartition(-gains, count - 1)[:count]] = True
    return kept


class Batch:
    def __init__(self, model: Model) -> None:
        self.model = model

    def refit(self, start: Array, variance: float, size: int | None) -> Fit:
        """From `start`, keep the best `size`, or what stands out of at least this noise."""
        model, x = self.model, start
        fullest = min(max(int(_FULLEST * model.m), size or 0), model.n)
        gains = np.abs(x) ** 2 * model.squares
        kept, seen = _strongest(gains, min(int(np.count_nonzero(x)), fullest)), set()
        for remaining in reversed(range(_ROUNDS)):
            x, rss, gradient = _least_squares(model, x, kept)
            k = int(kept.sum())
            # Of a column, this share lies outside the span of k others that are unrelated to it.
            fresh = max(1 - k / model.m, 1 / model.m)
            staying = np.abs(x) ** 2 * model.squares * fresh
            gains = np.where(kept, staying, np.abs(gradient) ** 2 / model.squares / fresh)
            if size is None:
                bar = model.price(k) * max(variance, model.variance(rss, k))
                count = min(int((gains > bar).sum()), fullest)
            else:
                count = size
            seen.add(hash(kept.tobytes()))
            if self.model.monitor.pause() or not remaining:
                break
            following = _strongest(gains, max(count, int((1 - _MOST_DROPPED) * k)))
            if hash(following.tobytes()) in seen:
                break
            kept = following
        return Fit(x, rss, gains[kept])
