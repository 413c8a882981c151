"""What random products show of an operator: its adjoint's truth, its columns and its spectrum."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import TINY
from lbfw._types import Array

Product = Callable[[Array], Array]

# Random products that estimate a column's norm to within a factor of about two.
_NORM_PROBES = 4

# Neighbouring columns are mostly alike, so runs of this many pool their estimates.
_POOL = 32

# A column keeps its own if its square is under this share of its pool's.
_WEAK_OUTLIER = 1e-4

# Bartlett's statistic for equal columns and so many probes; and a margin, times √count. That is
# seven deviations, since under a blur neighbouring estimates are far from independent.
_CHANCE_SPREAD = 0.27
_SPREAD_MARGIN = 2.5

# A squared angle below this is rounding, even in single precision.
_PARALLEL = 1e-10

# Singular values count as even up to this unevenness; a Gaussian matrix's is under 2.
_EVEN = 2.5

# The Lanczos estimate of ‖A‖² stops once a step raises it by less than this share.
_NORM_TOLERANCE = 1e-5

_MOST_LANCZOS_STEPS = 100


class Spectrum(NamedTuple):
    typical: float  # a singular value s
    unevenness: float  # E s⁴ / (E s²)², which is 1 if all are equal
    orthogonal: bool  # A Aᴴ = typical² I, at least before x is required to be real

    @property
    def uneven(self) -> bool:
        return self.unevenness > _EVEN


def white_noise(rng: np.random.Generator, size: int) -> Array:
    """Return numbers of variance 1. Uniform ones are much quicker to draw than normal ones."""
    return (rng.random(size) - 0.5) * math.sqrt(12)


def _pooled(runs: Array) -> Array:
    """Give each row of estimates their mean, or do so for its halves if they are not all alike.

    The test is Bartlett's: the logarithm of the arithmetic mean over the geometric one.
    """
    length = runs.shape[1]
    counted = runs > _WEAK_OUTLIER * runs.mean(axis=1, keepdims=True)
    counts = np.maximum(counted.sum(axis=1, keepdims=True), 1)
    means = (runs * counted).sum(axis=1, keepdims=True) / counts
    pooled = np.where(counted, means, runs)
    logarithms = np.log(np.where(counted, runs / (means + TINY), 1.0))
    spreads = -logarithms.sum(axis=1, keepdims=True) / counts
    is_mixed = (spreads > _CHANCE_SPREAD + _SPREAD_MARGIN / np.sqrt(counts)).ravel()
    if is_mixed.any():
        pooled[is_mixed] = _pooled(runs[is_mixed].reshape(-1, length // 2)).reshape(-1, length)
    return pooled


def column_norms(adjoint: Product, m: int, width: int) -> Array:
    """Estimate ‖aⱼ‖ from E |⟨aⱼ, g⟩|² for white g. An entry of x has `width` real numbers.

    A single estimate that is far too small would slow down every step that is scaled by it.
    """
    rng = np.random.default_rng(1)
    total = sum(adjoint(white_noise(rng, m)) ** 2 for _ in range(_NORM_PROBES))
    squares = np.reshape(total, (-1, width)) @ np.full(width, 1 / (width * _NORM_PROBES))
    runs = np.append(squares, np.zeros(-squares.size % _POOL)).reshape(-1, _POOL)
    return np.sqrt(_pooled(runs).ravel()[: squares.size])


def spectrum(forward: Product, adjoint: Product, probe: Array, rank_share: float) -> Spectrum:
    """Judge the singular values from one probe, if this share of the rows can be independent."""
    once = adjoint(probe)
    twice = forward(once)
    if not once.any():
        return Spectrum(typical=1.0, unevenness=math.inf, orthogonal=False)
    ratio = float((twice @ twice) * (probe @ probe) / (once @ once) ** 2)  # 1 only if parallel
    return Spectrum(
        typical=math.sqrt(twice @ twice / (once @ once)),
        unevenness=ratio * rank_share,
        orthogonal=ratio < 1 + _PARALLEL,
    )


def _lanczos(
    forward: Product, adjoint: Product, probe: Array, steps: int
) -> Iterator[tuple[Array, float]]:
    """Yield the lower half of A Aᴴ on each Krylov space of the probe, and what leaves that."""
    q = probe / np.linalg.norm(probe)
    previous = np.zeros(probe.size)
    beta = 0.0
    tridiagonal = np.zeros((steps + 1, steps + 1))
    for k in range(steps):
        w = forward(adjoint(q))
        tridiagonal[k, k] = alpha = q @ w
        w -= alpha * q + beta * previous
        tridiagonal[k + 1, k] = beta = float(np.linalg.norm(w))
        yield tridiagonal[: k + 1, : k + 1], beta
        previous = q
        q = w / beta


def spectral_norm(forward: Product, adjoint: Product, m: int) -> float:
    """Return ‖A‖₂, from below, by Lanczos iteration on A Aᴴ."""
    probe = np.random.default_rng(3).standard_normal(m)
    estimate = 0.0
    for tridiagonal, beta in _lanczos(forward, adjoint, probe, _MOST_LANCZOS_STEPS):
        before = estimate
        estimate = np.linalg.eigvalsh(tridiagonal)[-1]
        if min(estimate - before, beta) <= _NORM_TOLERANCE * estimate:
            break
    return math.sqrt(max(estimate, 0.0))


def quadrature(forward: Product, adjoint: Product, probe: Array, count: int) -> tuple[Array, Array]:
    """Return at most so many numbers that stand for the eigenvalues of A Aᴴ, and their shares."""
    for tridiagonal, beta in _lanczos(forward, adjoint, probe, count):
        if beta <= _NORM_TOLERANCE * tridiagonal[0, 0]:
            break
    nodes, vectors = np.linalg.eigh(tridiagonal)
    return np.maximum(nodes, 0), vectors[0] ** 2
