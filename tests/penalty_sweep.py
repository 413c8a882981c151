"""A seeded sweep over every penalty and option, judged by NumPy and Clarabel.

Run ``python -m tests.penalty_sweep [count [first seed]]``; the tests run a slice.
"""

import sys

import numpy as np
import scipy.sparse
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks.families import as_matrix, some_rows
from tests import norms, sweep
from tests.judges import Terms, differences
from tests.sweep import in_single, pick

# Each kind takes a generator, and gives a penalty, the same for the judges, and a fitting signal.


def _gaussian(rng, *shape):
    return rng.standard_normal(shape)


def _few_groups(rng, labels):
    active = rng.random(labels.max() + 1) < rng.choice([0.1, 0.4])
    active[rng.integers(active.size)] = True
    return _gaussian(rng, labels.size) * active[labels]


def group(rng):
    n = int(rng.integers(12, 80))
    even = np.arange(n) // rng.choice([1, 2, 3, 4, 8, n])
    labels = pick(rng, even, rng.permutation(even), rng.integers(n // 3, size=n))
    penalty = lbfw.penalty("group", groups=7 * labels - 20)
    labels = np.unique(labels, return_inverse=True)[1]
    labels = np.arange(n) if labels.max() == n - 1 else labels  # n weights follow the entries
    return penalty, Terms(labels), _few_groups(rng, labels)


def joint(rng):
    n = int(rng.integers(12, 40))
    k = rng.choice([1, 2, 3, 6])
    labels = np.arange(n * k) // k
    return "joint", Terms(labels), _few_groups(rng, labels).reshape(n, k)


def tv(rng):
    axes = int(rng.integers(1, 4))
    isotropic = bool(rng.random() < 0.7)
    lengths = {1: (12, 80), 2: (3, 10), 3: (2, 5)}[axes]
    shape = tuple(rng.integers(*lengths, size=axes).tolist())
    x = np.full(shape, rng.standard_normal())
    for _ in range(3):
        x[tuple(slice(rng.integers(length), None) for length in shape)] += rng.standard_normal()
    labels = np.arange(x.size * axes) // (axes if isotropic else 1)
    penalty = lbfw.penalty("tv", shape=shape, isotropic=isotropic)
    return penalty, Terms(labels, differences(shape)), x.ravel()


def _analysis(rng, W):
    D = as_matrix(W)
    x = (D.conj().T @ _few_groups(rng, np.arange(len(D)))).real + 0.01 * _gaussian(rng, D.shape[1])
    return lbfw.penalty("analysis", operator=W), Terms(None, D), x


def tight_frame(rng):
    n = int(rng.integers(12, 60))
    bases = [lbfw.operator(name, shape=n) for name in ("dct", "identity")]
    return _analysis(rng, rng.uniform(0.1, 10) * lbfw.vstack(bases[: rng.integers(1, 3)]))


def complex_frame(rng):
    shape = int(rng.integers(12, 40))
    oversample = int(rng.integers(1, 3))
    return _analysis(rng, lbfw.operator("dft", shape=shape, oversample=oversample))


def any_frame(rng):
    n = int(rng.integers(12, 50))
    wide = _gaussian(rng, 3 * n // 4, n)
    second_differences = np.diff(np.eye(n), 2, axis=0)
    choices = _gaussian(rng, 2 * n, n), wide, scipy.sparse.csr_array(second_differences)
    return _analysis(rng, pick(rng, *choices))


def python_norm(rng):
    n = int(rng.integers(12, 50))
    return norms.peak(n), Terms(largest=True), np.clip(_gaussian(rng, n), -0.5, 0.5)


def compiled_norm(rng):
    labels = np.arange(rng.integers(12, 80)) // 3
    return norms.blocks(labels.size), Terms(labels), _few_groups(rng, labels)


KINDS = group, joint, tv, tight_frame, complex_frame, any_frame, python_norm, compiled_norm, tv


def _sensors(rng, n):
    """Return, by name, functions that make an A of n columns."""
    m = round(rng.uniform(0.4, 0.8) * n)
    rows = some_rows(rng, n, m)
    return {
        "none": lambda: None,
        "gaussian": lambda: _gaussian(rng, m, n),
        "tall": lambda: _gaussian(rng, 2 * n, n),
        "complex": lambda: _gaussian(rng, m, n) + 1j * _gaussian(rng, m, n),
        "sparse": lambda: scipy.sparse.csr_array(_gaussian(rng, m, n) * (rng.random((m, n)) < 0.3)),
        "dct": lambda: lbfw.operator("dct", shape=n, rows=rows),
        "dft": lambda: lbfw.operator("dft", shape=n, rows=rows),
        "mask": lambda: lbfw.operator("identity", shape=n, rows=rows),
        "blur": lambda: lbfw.operator("blur", shape=n, width=rng.uniform(1, 2), rows=rows),
        "correlated": lambda: _gaussian(rng, m, n).cumsum(axis=1),
        "scaled": lambda: _gaussian(rng, m, n) * 10 ** rng.uniform(-1.5, 1.5, n),
    }


def draw(seed):
    rng = np.random.default_rng([seed, 2])
    kind = KINDS[seed % len(KINDS)]
    penalty, terms, x = kind(rng)
    sensors = _sensors(rng, len(x))
    options = {}
    sensor = str(rng.choice(list(sensors)))
    A = sensors[sensor]()
    plugin = kind in (python_norm, compiled_norm)
    single = rng.random() < 0.08
    if single and isinstance(A, np.ndarray):
        A = in_single(A)
    matrix = np.eye(len(x)) if A is None else as_matrix(A)
    matrix = matrix.astype(np.result_type(matrix, float))
    if not plugin and rng.random() < 0.25:
        options["nonneg"] = True
        x = np.maximum(x, 0) if x.max() > 0 else -x
    elif np.iscomplexobj(matrix) and rng.random() < 0.4:
        options["real"] = True
    elif rng.random() < 0.25:
        x = x * np.exp(2j * np.pi * rng.random()) + 0.3j * np.roll(x, 1) * (x != 0)
    if not plugin and rng.random() < 0.3:
        count = terms.lengths(x.ravel() if terms.D is None else terms.D @ x).size
        options["weights"] = 10 ** rng.uniform(-1, 1, count)
        if count > 1 and rng.random() < 0.5:
            options["weights"][rng.choice(count, max(1, count // 12), replace=False)] = 0
    b = matrix @ x * 10 ** rng.uniform(-1, 2)
    fit = rng.choice(["exact", "noise_norm", "lam"])
    matrix = np.kron(matrix, np.eye(x.size // len(x)))
    if fit != "exact" and b.any():
        b, size = sweep.add_noise(rng, b, 10 ** rng.uniform(-3, -0.5))
        largest = np.abs(matrix.conj().T @ b.ravel()).max() * (norm(x, 1) if terms.largest else 1)
        decades = (1, 3) if rng.random() < 0.15 else (-3, 0)  # the first make the answer flat
        lam = largest * 10 ** rng.uniform(*decades)
        options[str(fit)] = lam if fit == "lam" else 1.05 * size
    tol = 1e-4 if single or rng.random() < 0.7 else 1e-6
    b = in_single(b) if single else b
    name = f"{kind.__name__}, {sensor}"
    warm = rng.random() < 0.15
    return sweep.Case(name, A, matrix, b, options, tol, warm, True, terms, penalty)


def judge(seed):
    return sweep.verdict(draw(seed))


def main(count=1800, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
