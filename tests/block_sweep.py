"""Recompute the proofs of batches and paths that are solved on the normal equations.

Run ``python -m tests.block_sweep [COUNT]``. A false success raises; the rest is counted.
"""

import collections
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import pixels
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix, spikes
from tests.judges import assert_closest_fit, assert_proven
from tests.sweep import in_single, pick

COLUMNS = 12


class Case(NamedTuple):
    A: Any
    B: np.ndarray
    fit: str
    values: np.ndarray  # of λ or the noise norm, for each column
    options: dict


def together(batch):
    """Which columns were proven in a block: only the others' messages have measures."""
    return batch.success & ["(" not in message for message in batch.message]


def _matrix(rng):
    families = [*FAMILIES.values(), *[lambda rng, n: pixels.relaxometry(rng, 1)] * 2]
    A = pick(rng, *families)(rng, pick(rng, 40, 100))[0]
    if rng.random() < 0.25:
        A = as_matrix(A) * np.exp(2j * np.pi * rng.random(A.shape[1]))
    if isinstance(A, np.ndarray):
        A = A * pick(rng, 1, 1, 1e-9, 1e7)
        A = pick(rng, np.asarray, np.asfortranarray, scipy.sparse.csc_array)(A)
    return A


def draw(seed):
    rng = np.random.default_rng(seed)
    A = _matrix(rng)
    matrix = as_matrix(A)
    m, n = matrix.shape
    options = {"tol": pick(rng, 1e-2, 1e-4, 1e-4, 1e-7), "nonneg": rng.random() < 0.4}
    if rng.random() < 0.3:
        options["weights"] = 10 ** rng.uniform(-1, 1, n) * pick(rng, 1, 1e-6)
    X = np.abs([spikes(rng, n, rng.integers(1, n // 3 + 2)) for _ in range(COLUMNS)]).T
    clean = matrix @ X
    noise = rng.standard_normal(clean.shape) * norm(clean, axis=0) / m**0.5
    noise *= 10 ** rng.uniform(-4, 0, COLUMNS)
    sizes = 10 ** rng.uniform(-6, 6, COLUMNS) * (np.arange(COLUMNS) != 5)
    B = (clean + noise) * sizes
    if rng.random() < 0.25:
        options["tol"] = max(options["tol"], 1e-4)
        B = in_single(B)
        A = A if isinstance(A, lbfw.Operator) else A.astype(B.dtype)
    fit = pick(rng, "lam", "noise_norm", "closest", "path")
    if fit == "path":
        B = B[:, [0] * COLUMNS]
    first_lams = np.max(np.abs(B.conj().T @ matrix) / options.get("weights", 1), axis=1)
    values = np.sort(10 ** rng.uniform(-4, 0.3, COLUMNS))[::-1] * (first_lams + (first_lams == 0))
    if fit == "noise_norm":
        values = norm(noise, axis=0) * sizes * pick(rng, 1.01, 3) + (sizes == 0)
    return Case(A, B, fit, values * (fit != "closest"), options)


def solve(case):
    A, B, fit, values, options = case
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        if fit == "path":
            return lbfw.path(A, B[:, 0], values, max_iter=2000, **options)
        fitting = {"noise_norm" if fit == "noise_norm" else "lam": values}
        return lbfw.solve_many(A, B, max_iter=2000, **fitting, **options)


def outcomes(seed):
    """Return how each column of a case ended, having rechecked every success."""
    A, B, fit, values, options = case = draw(seed)
    batch = solve(case)
    matrix = as_matrix(A)
    for j in np.flatnonzero(batch.success):
        if "closest fit" in batch.message[j]:
            assert_closest_fit(matrix, B[:, j], batch[j], options["tol"], options["nonneg"])
        else:
            fitting = {"noise_norm" if fit == "noise_norm" else "lam": values[j]}
            assert_proven(matrix, B[:, j], batch[j], **fitting, **options)
    return np.where(together(batch), "TOGETHER", [status.name for status in batch.status]).tolist()


def main():
    counts = collections.Counter()
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
        counts.update(outcomes(seed))
    print(dict(counts))


if __name__ == "__main__":
    main()
