"""Families of hard problems. Each function takes a generator and a size n, and gives A and x."""

import numpy as np
import scipy.linalg
import scipy.sparse

import lbfw


def spikes(rng, n, count):
    """`count` entries from U(−1, 1) at random places."""
    x = np.zeros(n)
    x[rng.choice(n, count, replace=False)] = rng.uniform(-1, 1, count)
    return x


def some_rows(rng, n, m):
    return np.sort(rng.choice(n, m, replace=False))


def as_matrix(A):
    if isinstance(A, lbfw.Operator):
        return np.ascontiguousarray(A @ np.eye(A.shape[1]))
    return A.toarray() if scipy.sparse.issparse(A) else A


def _few(rng, n, share=0.03):
    return spikes(rng, n, max(1, round(share * n)))


def _wide(rng, n):
    return rng.standard_normal((round(0.3 * n), n))


def gaussian(rng, n):
    return _wide(rng, n), _few(rng, n)


def too_dense(rng, n):
    return _wide(rng, n), _few(rng, n, 0.15)


def correlated(rng, n):
    """Centred columns that share a few factors, like gene expression levels."""
    m = max(n // 14, 6)
    A = rng.standard_normal((m, 4)) @ rng.standard_normal((4, 4 * n))
    A = (A + 0.5 * rng.standard_normal(A.shape)) * rng.lognormal(0, 0.5, 4 * n)
    return A - A.mean(axis=0), rng.standard_normal(4 * n) / n


def steps(rng, n):
    """A piecewise constant signal in the Heaviside basis, like Sparco's problem 9."""
    return np.tri(n // 4), _few(rng, n // 4, 0.08)


def normalised_steps(rng, n):
    """The same with unit columns, like Sparco's problem 10."""
    norms = np.sqrt(np.arange(n, 0, -1))
    return np.tri(n) / norms, _few(rng, n, 0.012) * norms


def compressible(rng, n):
    """Samples of a signal whose spectrum only decays, so that the answer has m nonzeros."""
    A = lbfw.operator("dct", shape=n, rows=some_rows(rng, n, round(0.4 * n)), inverse=True)
    return A, rng.standard_normal(n) / (1 + np.arange(n) / 8) ** 1.5


def blur(rng, n):
    rows = some_rows(rng, n, round(0.4 * n))
    return lbfw.operator("blur", shape=n, width=rng.uniform(1.5, 4), rows=rows), _few(rng, n, 0.02)


def blur_matrix(rng, n):
    A, x = blur(rng, n)
    return as_matrix(A), x


def ricker(rng, n):
    """Seismic deconvolution: reflectors seen through a Ricker wavelet."""
    t = np.arange(n) / rng.uniform(2, 4)
    A = scipy.linalg.toeplitz((1 - t**2) * np.exp(-(t**2) / 2) * (t < 9))
    return A[::2].copy(), _few(rng, n, 0.02)


def blurred_haar(rng, n):
    """A signal with few Haar wavelet coefficients, blurred and subsampled."""
    basis = np.ones((1, 1))
    while 2 * len(basis) <= n:
        basis = np.hstack([np.kron(basis, [[1], [1]]), np.kron(np.eye(len(basis)), [[1], [-1]])])
        basis /= np.sqrt(2)
    n = len(basis)
    A = lbfw.operator("blur", shape=n, width=1.5, rows=np.arange(0, n, 2))
    return A @ lbfw.as_operator(basis), _few(rng, n)


def masks(rng, n):
    return (_wide(rng, n) > 0).astype(float), _few(rng, n, rng.choice([0.03, 0.12]))


def sparse_masks(rng, n):
    return scipy.sparse.csr_array((_wide(rng, n) > 1.3).astype(float)), _few(rng, n, 0.06)


def scaled_columns(rng, n):
    return _wide(rng, n) * 10 ** rng.uniform(-3, 3, n), _few(rng, n)


def repeated_and_zero_columns(rng, n):
    A = _wide(rng, n)[:, rng.integers(n // 2, size=n)]
    return A * rng.choice([0, 1, -1, 2], n, p=[0.1, 0.5, 0.2, 0.2]), _few(rng, n, 0.08)


def rank_deficient(rng, n):
    rank = round(0.15 * n)
    A = rng.standard_normal((2 * rank, rank)) @ rng.standard_normal((rank, n))
    return A, _few(rng, n, 0.05)


def square(rng, n):
    return rng.standard_normal((n // 3, n // 3)), _few(rng, n // 3, rng.choice([0.2, 1]))


def tall(rng, n):
    return rng.standard_normal((n // 2, n // 4)), _few(rng, n // 4, rng.choice([0.2, 1]))


FAMILIES = {
    family.__name__: family
    for family in (
        gaussian,
        too_dense,
        correlated,
        steps,
        normalised_steps,
        compressible,
        blur,
        blur_matrix,
        ricker,
        blurred_haar,
        masks,
        sparse_masks,
        scaled_columns,
        repeated_and_zero_columns,
        rank_deficient,
        square,
        tall,
    )
}
