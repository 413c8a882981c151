import numpy as np
import pytest
from numpy.linalg import norm

import lbfw
from lbfw.testing import check_penalty


def completion(shape, rank, share, dtype=float):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((n, 2 * rank)).view(dtype)[:, :rank] for n in shape)
    matrix = left @ right.T
    seen = rng.random(shape) < share
    return lbfw.operator("identity", shape=shape, rows=seen), matrix[seen], matrix


@pytest.mark.parametrize("shape", [(6, 6), (7, 3), (1, 5)])
def test_it_passes_the_checks(shape):
    assert "dual_norm" in check_penalty(lbfw.penalty("nuclear", shape=shape))


@pytest.mark.parametrize(
    "problem", [((500, 500), 10, 0.2), ((50, 30), 2, 0.6, complex)], ids=["large", "complex"]
)
def test_it_completes_a_matrix_with_a_proof(problem):
    A, b, matrix = completion(*problem)
    result = lbfw.solve(A, b, penalty="nuclear")
    x = result.x.reshape(matrix.shape)
    assert result.success
    assert norm(x - matrix) <= 1e-3 * norm(matrix)
    bound = np.vdot(b, result.y).real / norm(A.H(result.y), 2)
    assert bound == pytest.approx(norm(x, "nuc"), rel=1e-4)


def test_denoising_thresholds_the_singular_values():
    b = np.random.default_rng(0).standard_normal((12, 9))
    u, s, vt = np.linalg.svd(b, full_matrices=False)
    result = lbfw.solve(None, b, penalty="nuclear", lam=2.0, tol=1e-10)
    np.testing.assert_allclose(result.x.reshape(b.shape), u * (s - 2).clip(0) @ vt, atol=1e-4)


def test_linearized_bregman_is_singular_value_thresholding():
    A, b, matrix = completion((30, 20), 2, 0.6)
    mu = 40.0
    delta = 1.5
    v = np.zeros(matrix.shape)
    x = np.zeros(matrix.shape)
    for _ in range(25):  # Cai, Candès and Shen's iteration
        v += A.H(b - A @ x.ravel())
        u, s, vt = np.linalg.svd(v, full_matrices=False)
        x = delta * u * (s - mu).clip(0) @ vt
    options = {"mu": mu, "delta": delta, "kick": False, "max_iter": 25}
    with pytest.warns(lbfw.ConvergenceWarning):
        result = lbfw.linearized_bregman(A, b, penalty="nuclear", **options)
    assert x.any()
    np.testing.assert_allclose(result.x, x.ravel(), atol=1e-8)


def test_a_vector_is_refused():
    with pytest.raises(ValueError, match=r"shape=\(rows, columns\)"):
        lbfw.solve(np.eye(4), np.ones(4), penalty="nuclear")
