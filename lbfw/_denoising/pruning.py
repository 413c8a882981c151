"""Keep the significant entries and refit them, all at a time, by products alone.

Foucart, "Hard thresholding pursuit" (2011), with the threshold set by the noise. Each column is
taken to be unrelated to the k of the support, so that cⱼ = (1 − k / m) ‖aⱼ‖² of it lies outside
their span. A round is

    z = x + Aᴴ(b − A x) / c,   S = {j : cⱼ |zⱼ|² / σ² > penaltyⱼ},   x = least squares on S.
"""

import numpy as np

from lbfw._denoising.linear import LinearModel, squared_norm
from lbfw._denoising.prior import COMPRESSIBLE_SHARE, Prior, SparseFit, count_marginal
from lbfw._types import Array

# A round keeps at least this share of the support: each drop sharpens the test of the rest.
_LEAST_KEPT_SHARE = 0.6

# A sparse signal has shed most false entries after this many rounds.
_SCREENING_ROUNDS = 3

_MOST_ROUNDS = 30


def prune(model: LinearModel, prior: Prior, x: Array, clustered: bool) -> SparseFit:
    """Return the fit that is reached from the ℓ1 minimiser x.

    If x is `clustered` and proves compressible, a filter will do better, so the fit is left rough.
    """
    largest_support = min(max(int(model.m), 1), model.n)
    if model.sparsity is not None:
        largest_support = max(largest_support, model.sparsity)
    support = np.flatnonzero(x)
    residual = model.residual(x)
    visited: set[bytes] = set()
    for rounds in range(_MOST_ROUNDS + 1):
        k = min(support.size, largest_support)
        rss = squared_norm(residual)
        curvature = model.partial_norms(k)
        values = x + model.rmatvec(residual) / curvature
        if model.nonneg:
            values = np.maximum(values, 0)
        significance = curvature * np.abs(values) ** 2 / prior.variance(rss, k)
        penalties = prior.penalties(k, values)
        gains = np.where(model.unpenalised, np.inf, significance - penalties)
        marginal = count_marginal(significance[support], penalties[support])

        if model.sparsity is not None:
            size = model.sparsity
        else:
            size = int(np.count_nonzero(gains > 0))
            leaving = max(support.size - size, 0)
            compressible = marginal - leaving > COMPRESSIBLE_SHARE * size
            if clustered and compressible and rounds >= _SCREENING_ROUNDS:
                break
        if rounds < _MOST_ROUNDS - 1:  # the last refit must reach the size
            size = max(size, int(_LEAST_KEPT_SHARE * support.size))
        size = min(size, largest_support)
        following = np.sort(np.argpartition(-gains, size - 1)[:size])

        too_many = model.sparsity is not None and support.size > model.sparsity
        if following.tobytes() in visited and not too_many:
            break
        if rounds == _MOST_ROUNDS or model.monitor.should_halt():
            break
        visited.add(following.tobytes())
        x, residual = model.refit(x, following)
        support = np.flatnonzero(x)
    return SparseFit(x=x, support=support, rss=rss, marginal=marginal)
