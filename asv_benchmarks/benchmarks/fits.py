"""Least squares with little or no penalty: regressions of many kinds, and scans in a box."""

import numpy as np
import scipy.sparse

import lbfw

from .measured import correlated_columns
from .problem import Problem


def _with_sums(rng, m, n):
    """A tenth of the columns are sums of two others."""
    A = rng.standard_normal((m, n))
    A[:, -(n // 10) :] = A[:, : n // 10] + A[:, 1 : n // 10 + 1]
    return A


def _ill_conditioned(rng, m, n):
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return rng.standard_normal((m, n)) @ (rotation * np.geomspace(1, 1e-7, n)).T


def _sparse(rng, m, n):
    options = {"density": 5 / n, "rng": rng, "data_sampler": rng.standard_normal, "format": "csc"}
    return scipy.sparse.random_array((4 * m, 4 * n), **options)


#: Each makes a matrix with about the work of an m x n one.
MATRICES = {
    "tall": lambda rng, m, n: rng.standard_normal((m, n)),
    "very tall": lambda rng, m, n: rng.standard_normal((10 * m, n // 10)),
    "square": lambda rng, m, n: rng.standard_normal((n, n)),
    "wide": lambda rng, m, n: rng.standard_normal((2 * n // 3, 2 * n)),
    "correlated": lambda rng, m, n: correlated_columns(rng, (m, n), 0.9),
    "positive": lambda rng, m, n: rng.random((m, n)),
    "dependent": _with_sums,
    "ill-conditioned": _ill_conditioned,
    "mixed units": lambda rng, m, n: rng.standard_normal((m, n)) * 10 ** rng.uniform(-3, 3, n),
    "sparse": _sparse,
    "float32": lambda rng, m, n: rng.standard_normal((m, n), np.float32),
}


def regression(rng, name, noise, shape=(6000, 1500)):
    """x is non-negative, with half as many nonzeros as it could have. Each column adds as much."""
    A = MATRICES[name](rng, *shape)
    m, n = A.shape
    norms = np.sqrt((A * A).sum(axis=0))
    x = np.abs(rng.standard_normal(n)) * (rng.random(n) < min(m / n / 3, 0.5))
    b = A @ (x * np.median(norms) / norms)
    b += noise * b.std() * rng.standard_normal(m)
    return Problem(A, b.astype(A.dtype), None, {"lam": 0})


FORMS = {
    "no bounds": Problem.but,
    "x ≥ 0": lambda problem: problem.but(nonneg=True),
    "box": lambda problem: problem.but(bounds=(0, 1)),
}


def scan(rng, side, views):
    i, j = np.mgrid[:side, :side] / side - 0.5
    image = 1.0 * (i * i + j * j < 0.16) - 0.5 * ((i - 0.1) ** 2 + j * j < 0.02)
    angles = np.linspace(0, np.pi, views, endpoint=False)
    A = lbfw.operator("radon", shape=image.shape, angles=angles)
    b = A @ image.ravel() + 0.1 * rng.standard_normal(A.shape[0])
    return Problem(A, b, None, {"bounds": (0, 1.5)})


#: The pixels of a side, and the views.
SCANS = (32, 8), (32, 16), (32, 48), (64, 16), (64, 96), (128, 16), (128, 192)
