"""A pair of functions as an operator."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import lbfw

M = np.random.default_rng(0).standard_normal((20, 40))
PAIR = (lambda x: M @ x, lambda y: M.T @ y)
B = M[:, [3, 7]] + M[:, [11, 30]]
SEEN = np.random.default_rng(1).random((8, 10)) < 0.6


def blur(x):
    return gaussian_filter(x, 1.0, mode="wrap")


def sample(x):
    return np.fft.fft2(x, norm="ortho") * SEEN


def fill(y):
    return np.fft.ifft2(y * SEEN, norm="ortho")


@pytest.mark.parametrize(
    "call",
    [
        lambda A: lbfw.solve(A, B[:, 0], lam=0.5, tol=1e-8),
        lambda A: lbfw.solve(A, B[:, 0] + 1j * B[:, 1], lam=0.5, tol=1e-8),
        lambda A: lbfw.solve(A, B, lam=0.5, penalty="joint", tol=1e-8),
        lambda A: lbfw.path(A, B[:, 0], lams=[2.0, 0.5], tol=1e-8),
        lambda A: lbfw.solve_many(A, B, lam=0.5, tol=1e-8),
        lambda A: lbfw.denoise(A, B[:, 0], noise_std=0.01),
        lambda A: lbfw.linearized_bregman(A, B[:, 0]),
    ],
    ids=["solve", "complex b", "joint", "path", "solve_many", "denoise", "bregman"],
)
def test_a_pair_gives_the_answer_of_its_matrix(call):
    np.testing.assert_allclose(call(PAIR).x.ravel(), call(M).x.ravel(), atol=2e-3)


def test_total_variation_learns_the_shape_of_the_picture():
    x = np.zeros((8, 10))
    x[2:6, 3:8] = 1
    same = lbfw.operator("blur", shape=x.shape, width=1.0, boundary="periodic")
    options = {"penalty": "tv", "lam": 0.01, "tol": 1e-6}
    found = lbfw.solve((blur, blur), blur(x), **options)
    assert found.success
    np.testing.assert_allclose(found.x, lbfw.solve(same, blur(x), **options).x, atol=2e-3)


@pytest.mark.parametrize(
    ("adjoint", "kind"), [(fill, "c"), (lambda y: fill(y).real, "f")], ids=["complex", "real"]
)
def test_the_adjoint_says_whether_x_is_complex(adjoint, kind):
    x = np.zeros(SEEN.shape)
    x[2, 3], x[5, 1] = 1, -2
    result = lbfw.solve((sample, adjoint), sample(x))
    assert result.success
    assert result.x.dtype.kind == kind
    np.testing.assert_allclose(result.x, x.ravel(), atol=1e-3)


def test_functions_may_insist_on_single_precision_and_spoil_their_argument():
    def product(matrix, vector):
        result = np.matmul(matrix.astype(np.float32), vector, dtype=np.float32, casting="no")
        vector[:] = np.nan
        return result

    result = lbfw.solve([lambda x: product(M, x), lambda y: product(M.T, y)], B[:, 0], lam=0.5)
    assert result.success
    np.testing.assert_allclose(result.x, lbfw.solve(M, B[:, 0], lam=0.5).x, atol=1e-2)


@pytest.mark.parametrize(
    "shapes",
    [{"input_shape": 40}, {"output_shape": 20}, {"input_shape": 40, "output_shape": 20}],
    ids=str,
)
def test_one_shape_is_enough_to_compose(shapes):
    A = lbfw.hstack([lbfw.as_operator(PAIR, **shapes), np.eye(20)])
    np.testing.assert_allclose(A.H @ np.eye(20), np.vstack([M.T, np.eye(20)]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lbfw.solve(blur, B), TypeError, r"solve\(\(forward, adjoint\), b\)"),
        (lambda: lbfw.as_operator((blur, None)), TypeError, "together with its adjoint"),
        (lambda: lbfw.as_operator((blur,) * 3), TypeError, "together with its adjoint"),
        (lambda: lbfw.hstack([PAIR, M]), TypeError, r"as_operator\(.*input_shape="),
        (lambda: lbfw.penalty("analysis", operator=PAIR), TypeError, "input_shape="),
        (lambda: lbfw.solve(PAIR[::-1], B[:, 0]), ValueError, r"adjoint failed .* \(20,\)"),
        (lambda: lbfw.solve((np.transpose, blur), B), ValueError, r"returned shape \(2, 20\)"),
        (lambda: lbfw.solve((blur, lambda y: None), B), TypeError, "the result of adjoint"),
        (lambda: lbfw.solve((PAIR[0], lambda y: 2 * y @ M), B[:, 0]), ValueError, "adjoint"),
    ],
)
def test_a_mistake_is_told_what_to_pass(call, error, message):
    with pytest.raises(error, match=message):
        call()
