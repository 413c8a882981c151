"""Problems under each penalty."""

import numpy as np

import lbfw

from .measured import correlated_columns, radial_lines
from .problem import Problem


def row_sparse(rng, shape, channels, noise, correlation=0.0, run=1):
    """Return A, an x whose nonzero rows come in runs, b with this share of noise, and its norm."""
    m, n = shape
    A = correlated_columns(rng, shape, correlation)
    active = rng.permutation(n // run) < m // (5 * run)
    x = rng.standard_normal((n, channels)) * active.repeat(run)[:, None]
    error = rng.standard_normal((m, channels))
    size = noise * np.linalg.norm(A @ x)
    return A, x, A @ x + error * (size / np.linalg.norm(error)), size


def _rectangles(rng, side):
    image = np.zeros((side, side))
    for (top, bottom), (left, right) in np.sort(rng.integers(side, size=(8, 2, 2))):
        image[top:bottom, left:right] += rng.random()
    return image


def _group(rng):
    A, x, _, _ = row_sparse(rng, (300, 2000), 1, 0.0, run=5)
    return A, x.ravel(), lbfw.penalty("group", groups=np.arange(2000) // 5)


def _joint(rng):
    return *row_sparse(rng, (200, 1000), 8, 0.0)[:2], "joint"


def _tv(rng):
    A = lbfw.operator("dft", shape=(128, 128), rows=radial_lines(128, 30))
    return A, _rectangles(rng, 128).ravel(), "tv"


def _analysis(rng):
    frame = lbfw.vstack([lbfw.operator(name, shape=4096) for name in ("dct", "identity")])
    x = np.kron(rng.permutation(64) < 4, np.hanning(64) * np.cos(np.arange(64)))
    A = lbfw.operator("dft", shape=4096, rows=rng.permutation(4096)[:1500])
    return A, x, lbfw.penalty("analysis", operator=frame)


def _nuclear(rng):
    try:
        penalty = lbfw.penalty("nuclear", shape=(100, 100))
    except ValueError as error:
        raise NotImplementedError("lbfw-lowrank is not installed") from error
    x = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 100))
    A = lbfw.operator("identity", shape=x.shape, rows=rng.random(x.shape) < 0.4)
    return A, x.ravel(), penalty


KINDS = {each.__name__[1:]: each for each in (_group, _joint, _tv, _analysis, _nuclear)}


def penalised(rng, name, noise):
    A, x, penalty = KINDS[name](rng)
    clean = A @ x
    error = rng.standard_normal(clean.shape)
    size = noise * np.linalg.norm(clean)
    b = clean + error * (size / np.linalg.norm(error))
    return Problem(A, b, x, {"penalty": penalty, "noise_norm": size, "real": True})
