"""Compositions and conversions against the same algebra on matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import lbfw
from tests.test_operators import dense

N = 12


def random_expression(rng, depth):
    """Return an operator with N rows and its matrix."""
    if depth == 0:
        name = rng.choice(["dct", "dft", "blur"])
        A = lbfw.operator(name, shape=N, **({"width": 1.0} if name == "blur" else {}))
        return A, A @ np.eye(N)
    (A, a), (B, b) = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
    rows = rng.permutation(N) if rng.random() < 0.5 else rng.integers(N, size=N)
    choices = [
        lambda: (lbfw.hstack([A, B]), np.hstack([a, b])),
        lambda: (np.float64(-2) * A, -2 * a),
        lambda: (A / 1j, a / 1j),
        lambda: (A[rows], a[rows]),
        lambda: (A @ A.H @ B, a @ a.conj().T @ b),
        lambda: (A.T.H, a.conj()),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(25))
def test_expressions_match_matrices_and_keep_true_claims(seed):
    A, expected = random_expression(np.random.default_rng(seed), depth=3)
    A = pickle.loads(pickle.dumps(A))
    assert A.compiled
    assert_allclose(A @ np.eye(A.shape[1]), expected, atol=1e-11)
    assert_allclose(A.H @ np.eye(N), expected.conj().T, atol=1e-11)
    assert np.linalg.norm(expected, 2) <= A.norm_bound * (1 + 1e-12)
    if A.orthonormal_rows:
        assert_allclose(expected @ expected.conj().T, np.eye(N), atol=1e-11)


def test_compositions_keep_orthonormal_rows_and_shapes():
    dct, dft = lbfw.operator("dct", shape=(3, 4)), lbfw.operator("dft", shape=(3, 4))
    assert (dft[[1, 5]] @ dct.H).orthonormal_rows
    assert not dft[[1, 5]].H.orthonormal_rows
    both = lbfw.hstack([dct, dft]) / np.sqrt(2)
    assert both[[0, 3]].orthonormal_rows
    assert both(np.ones(24)).shape == (3, 4)


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize(
    "form",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
def test_matrices_convert(form, dtype):
    rng = np.random.default_rng(1)
    matrix = rng.integers(-3, 4, (7, 31)) + (1j * rng.integers(3, size=(7, 31))) * (
        dtype is complex
    )
    matrix = (matrix if dtype is complex else matrix.real).astype(dtype)
    A = lbfw.as_operator(form(matrix))
    assert_allclose(dense(A), matrix)
    x = rng.integers(5, size=31) * (1 + 2j)
    assert_allclose(A @ x, matrix @ x)
    assert_allclose(x[:7] @ A, x[:7] @ matrix)


@pytest.mark.parametrize("order", "CF")
def test_a_matrix_large_enough_for_two_threads(order):
    rng = np.random.default_rng(2)
    matrix = np.asarray(rng.standard_normal((701, 2403)), order=order)
    x, y = rng.standard_normal(2403), rng.standard_normal(701)
    A = lbfw.as_operator(matrix)
    for vector in (x, x * (x > 2)):
        assert_allclose(A @ vector, matrix @ vector, atol=1e-11)
    assert_allclose(A.T @ y, y @ matrix, atol=1e-11)


def test_mismatches_give_both_shapes():
    A, B = lbfw.operator("dct", shape=4), lbfw.operator("dct", shape=5)
    with pytest.raises(ValueError, match=r"\(4, 4\) and \(5, 5\)"):
        A @ B
    with pytest.raises(ValueError, match=r"\(4, 4\) and \(5, 5\)"):
        lbfw.hstack([A, B])
    with pytest.raises(ValueError, match=r"shape \(5,\): expected \(4,\)"):
        A @ np.ones(5)
