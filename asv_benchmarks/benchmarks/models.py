"""Models with several parts: components, penalties of D x and linear constraints."""

import numpy as np
import scipy.sparse

import lbfw

from .measured import photograph
from .problem import Problem

#: The width of a peak, in samples.
PEAK_WIDTH = 3.0

#: The weight of a baseline's curvature: of its ℓ1 norm, and of half its sum of squares.
STIFFNESS = {"l1": 300.0, "squared": 1e6}


def curvature(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def peaks(rng, n, kind):
    K = lbfw.operator("blur", shape=n, width=PEAK_WIDTH)
    t = np.arange(n)
    heights = 20 * rng.random(n) * (rng.random(n) < 0.01)
    b = K @ heights + 2 * np.sin(t / 300) + t / n + 0.05 * rng.standard_normal(n)
    J = lbfw.penalty("tv", order=2) if kind == "l1" else lbfw.penalty("ridge") @ curvature(n)
    parts = {
        "peaks": lbfw.Component(K, nonneg=True),
        "baseline": lbfw.Component(None, penalty=STIFFNESS[kind] * J),
    }
    return Problem(parts, b, None, {"lam": 0.03})


def cartoon(rng, side, lam, weight):
    """A photograph with two gratings, one of them on half of it."""
    i, j = np.indices((side, side))
    gratings = 0.1 * np.cos(1.1 * i + 0.5 * j) + 0.08 * np.cos(0.3 * i - 1.3 * j) * (j > side / 2)
    b = photograph(rng, side**2) + gratings + 0.03 * rng.standard_normal(i.shape)
    cosines = lbfw.operator("dct", shape=b.shape, inverse=True)
    parts = {
        "cartoon": lbfw.Component(None, penalty="tv"),
        "texture": lbfw.Component(cosines, weights=weight),
    }
    return Problem(parts, b, None, {"lam": lam})


def generalised(rng, side, noise):
    b = photograph(rng, side**2) + noise * rng.standard_normal((side, side))
    first_plane = lbfw.operator("identity", shape=(3, side, side), rows=range(b.size))
    return Problem(first_plane, b.ravel(), None, {"penalty": "tgv", "lam": 0.8 * noise})


def robust_pca(rng, rank, share, shape=(2000, 100)):
    """It needs the plugin lbfw-lowrank."""
    low = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    M = low + rng.uniform(-10, 10, shape) * (rng.random(shape) < share)
    parts = {
        "low rank": lbfw.Component(None, penalty="nuclear"),
        "sparse": lbfw.Component(None, weights=max(shape) ** -0.5),
    }
    return Problem(parts, M, None, {})


def compositional(rng, m=200, n=2000):
    """A lasso whose coefficients sum to zero."""
    from scipy.optimize import LinearConstraint

    A = rng.standard_normal((m, n))
    b = A[:, :20] @ np.tile([1.0, -1.0], 10) + 0.5 * rng.standard_normal(m)
    options = {"lam": 0.1 * np.abs(A.T @ b).max()}
    return Problem(A, b, None, options | {"constraints": LinearConstraint(np.ones(n), 0, 0)})


DRAWS = {
    "peaks, l1": lambda rng: peaks(rng, 2000, "l1"),
    "peaks, squared": lambda rng: peaks(rng, 2000, "squared"),
    "cartoon": lambda rng: cartoon(rng, 64, 0.05, 2.0),
    "tgv": lambda rng: generalised(rng, 64, 0.1),
    "sum of zero": compositional,
}
