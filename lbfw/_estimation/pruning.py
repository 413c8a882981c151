"""Keep the entries that stand out of the noise and refit them, all at a time, by products alone.

Foucart, "Hard thresholding pursuit" (2011), with the threshold set by the noise. Each entry is
judged as if its column were unrelated to the others.
"""

import numpy as np

from lbfw._estimation.linear import Linear, square
from lbfw._estimation.prior import DECAYING, UNLIKELY, Prior, Sparse, count_marginal
from lbfw._types import Array

# A round keeps at least this share of the support: each drop sharpens the verdict on the rest.
_LEAST_KEPT = 0.6

# The support stays below this share of m, where conjugate gradients are still quick.
_FULLEST = 0.7

# A sparse signal has shed most false entries after this many rounds.
_TRIAL_ROUNDS = 3

# So many marginal entries are no chance.
_MANY = 10

# The rounds end once they change under this share of the support, or at this many.
_STILL, _MOST_ROUNDS = 0.01, 30


def _judge(model: Linear, x: Array, residual: Array, k: int) -> tuple[Array, Array]:
    """Return each entry's least squares value beside k others, and what it then gains."""
    curvature = model.squares * model.fresh(k)
    values = x + model.rmatvec(residual) / curvature
    values = np.maximum(values, 0) if model.nonneg else values
    return values, np.abs(values) ** 2 * curvature


def prune(model: Linear, prior: Prior, x: Array, clustered: bool) -> Sparse:
    """Return the estimate that is found from the ℓ1 minimiser x.

    If x is `clustered` and proves to decay, a filter will do better, so the fit is left rough.
    """
    fullest = min(max(int(_FULLEST * model.m), prior.size or 1), model.n)
    support, residual = np.flatnonzero(x), model.residual(x)
    seen: set[bytes] = set()
    for remaining in reversed(range(_MOST_ROUNDS)):
        k, rss = support.size, square(residual)
        values, gains = _judge(model, x, residual, min(k, fullest))
        evidence = gains / prior.variance(rss, min(k, fullest))
        prices = prior.prices(min(k, fullest) * (1 if seen else _LEAST_KEPT), values)
        worth = np.where(model.free, np.inf, evidence - prices)
        marginal = count_marginal(evidence[support], prices[support])
        wanted = prior.size or int(np.count_nonzero(worth > 0))
        if (
            clustered
            and len(seen) >= _TRIAL_ROUNDS
            and not prior.size
            and marginal - max(k - wanted, 0) > DECAYING * wanted > _MANY
        ):
            return Sparse(x, support, rss, marginal)
        count = min(max(wanted, int(_LEAST_KEPT * k) * (remaining > 1)), fullest)
        following = np.sort(np.argpartition(-worth, count - 1)[:count])
        changed = np.setxor1d(following, support, assume_unique=True).size
        settled = changed <= _STILL * k or following.tobytes() in seen
        if seen and (
            not remaining or model.monitor.pause() or (settled and k <= (prior.size or k))
        ):
            break
        seen.add(following.tobytes())
        x, residual = model.ridge(x, following, 0.0)
        support = np.flatnonzero(x)

    fit = Sparse(x, support, rss, marginal)
    if prior.size or not fit.marginal or model.monitor.halt:
        return fit
    # Some entries lie near the noise, so each gets its value times the probability that it is real.
    chances = (1 + np.tanh(worth * model.width / 4)) / 2
    kept = np.flatnonzero(chances > UNLIKELY)
    stiffness = model.squares[kept] * model.fresh(k) * (1 / chances[kept] - 1)
    return fit._replace(x=model.ridge(x, kept, stiffness)[0])
