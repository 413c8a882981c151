"""The problems of Osher, Mao, Dong and Yin's paper, with the figures that it prints."""

from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

import lbfw

from .families import some_rows, spikes


class Row(NamedTuple):
    """A row of Tables 1 and 2: its size, and the printed means."""

    kind: str
    n: int
    m: int
    spikes: int
    iterations: int
    error: float
    snr: float
    noisy_iterations: int
    noisy_error: float

    def __str__(self):
        return f"{self.kind} {self.m} x {self.n}, {self.spikes} spikes"


ROWS = [
    Row("gaussian", 1000, 300, 50, 422, 2.0e-5, 26.12, 420, 0.0608),
    Row("gaussian", 2000, 600, 100, 525, 1.8e-5, 25.44, 206, 0.0636),
    Row("gaussian", 4000, 1200, 200, 847, 1.7e-5, 26.02, 114, 0.0622),
    Row("gaussian", 1000, 156, 20, 452, 2.3e-5, 27.48, 890, 0.0456),
    Row("gaussian", 2000, 312, 40, 377, 2.0e-5, 25.06, 404, 0.0638),
    Row("gaussian", 4000, 468, 80, 426, 1.6e-5, 26.04, 216, 0.0557),
    Row("dct", 4000, 2000, 200, 71, 9.1e-6, 23.97, 151, 0.0300),
    Row("dct", 20000, 10000, 1000, 158, 6.2e-6, 24.00, 250, 0.0300),
    Row("dct", 50000, 25000, 2500, 276, 6.8e-6, 24.09, 274, 0.0304),
    Row("dct", 4000, 1327, 80, 52, 8.6e-6, 24.29, 130, 0.0223),
    Row("dct", 20000, 7923, 400, 91, 7.2e-6, 24.37, 223, 0.0204),
    Row("dct", 50000, 21640, 1000, 140, 5.9e-6, 24.16, 283, 0.0193),
]

#: The sinusoid settings: the share of samples kept, and the signal-to-noise ratio in dB.
SINUSOIDS = [(0.2, 2.6185), (0.4, -4.7836), (0.6, -6.7908), (0.8, -11.0016)]


def planted(row, rng, orthonormal=False):
    """Return A, the signal x, and the rows if A is a partial DCT. Gaussian A is an array."""
    x = spikes(rng, row.n, row.spikes)
    if row.kind == "dct":
        rows = some_rows(rng, row.n, row.m)
        return lbfw.operator("dct", shape=row.n, rows=rows), x, rows
    if orthonormal:
        return lbfw.operator("gaussian", m=row.m, n=row.n, seed=rng, orthonormal=True), x, None
    return rng.standard_normal((row.m, row.n)), x, None


def dynamic_range(rng):
    """Return A and x for 80 spikes whose sizes span ten decades."""
    A, x, _ = planted(ROWS[9], rng)
    x[x != 0] = rng.random(80) * 10.0 ** rng.integers(11, size=80)
    return A, x


def add_noise(clean, snr, rng):
    """Return noisy data `snr` dB below `clean`, and the noise's standard deviation."""
    std = np.sqrt(np.mean(np.abs(clean) ** 2)) * 10 ** (-snr / 20)
    return clean + std * rng.standard_normal(clean.shape), std


def sinusoids(rng, n=2000):
    """Return a sin(αt) + b cos(βt), and the four places where its spectrum is not zero."""
    k = rng.choice(np.arange(1, n // 2), 2, replace=False)
    a, b = rng.uniform(-1, 1, 2)
    t = 2 * np.pi * np.arange(n) / n
    return a * np.sin(k[0] * t) + b * np.cos(k[1] * t), {*k, *(n - k)}


def greedy_frequencies(A, b):
    """The reference for sinusoids: pick the strongest frequency, fit it out, and pick again."""
    n = A.shape[1]
    picked = []
    residual = b
    for _ in range(2):
        strongest = np.abs(A.H @ residual).argmax()
        picked += [strongest, -strongest % n]
        columns = A @ (np.arange(n)[:, None] == picked)
        residual = b - columns @ np.linalg.lstsq(columns, b)[0]
    return set(picked)


def oracle(A, b, x):
    """Least squares on the true support, the yardstick for denoising."""
    support = scipy.sparse.linalg.aslinearoperator(scipy.sparse.diags_array(1.0 * (x != 0)))
    columns = scipy.sparse.linalg.aslinearoperator(A) @ support
    return scipy.sparse.linalg.lsqr(columns, b, atol=1e-14, btol=1e-14)[0]


def relative_error(estimate, x):
    return np.linalg.norm(estimate - x) / np.linalg.norm(x)
