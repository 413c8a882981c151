"""Penalties of D x, judged by closed forms and by the same problem written another way."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw.testing import check_penalty
from tests import norms

RIDGE = lbfw.penalty("ridge")


def curvature(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e7])
@pytest.mark.parametrize("dtype", [float, complex])
def test_tikhonovs_regularisation(unit, dtype, rng):
    A = rng.standard_normal((20, 60)).view(dtype)[:, :30]
    b = rng.standard_normal(20) / unit
    D = unit * curvature(30)
    weights = rng.random(28)
    lam = 5 / unit**2
    expected = np.linalg.solve(A.conj().T @ A + lam * (D.T * weights) @ D, A.conj().T @ b)
    result = lbfw.solve(A, b, lam=lam, penalty=RIDGE @ D, weights=weights, tol=1e-9)
    assert result.success
    assert norm(result.x - expected) <= 1e-4 * norm(expected)
    assert norm(result.p - weights * (D @ expected)) <= 1e-3 * norm(result.p)


@pytest.mark.parametrize("lam", [1.0, 1e4, 1e8])
def test_whittakers_smoother(lam, rng):
    b = np.sin(np.arange(5000) / 300) + rng.standard_normal(5000)
    D = curvature(5000)
    expected = scipy.sparse.linalg.spsolve(
        (scipy.sparse.eye_array(5000) + lam * D.T @ D).tocsc(), b
    )
    result = lbfw.solve(None, b, lam=lam, penalty=RIDGE @ D)
    assert result.success
    assert norm(result.x - expected) <= 1e-2 * norm(expected)


def test_auto_smooths(rng):
    signal = np.sin(np.arange(600) / 40)
    b = signal + 0.3 * rng.standard_normal(600)
    result = lbfw.solve(None, b, lam="auto", penalty=RIDGE @ curvature(600))
    assert norm(result.x - signal) < 0.3 * norm(b - signal)


@pytest.mark.parametrize("name", ["l1", "ridge", "tv", "slope"])
def test_an_orthogonal_d_only_changes_the_unknowns(name, rng):
    Q = lbfw.operator("dct", shape=(4, 6))
    A = rng.standard_normal((15, 24))
    b = rng.standard_normal(15)
    J = lbfw.penalty(name) + 0.3 * lbfw.penalty("l1")
    expected = lbfw.solve(lbfw.as_operator(A) @ Q.H, b, lam=0.2, penalty=J, tol=1e-8).x
    revived = pickle.loads(pickle.dumps(J @ Q))
    assert_allclose(Q @ lbfw.solve(A, b, lam=0.2, penalty=revived, tol=1e-8).x, expected, atol=1e-3)


def test_a_matrix_acts_on_each_channel(rng):
    B = np.cumsum(rng.standard_normal((20, 3)), axis=0)
    steps = np.diff(np.eye(20), axis=0)
    result = lbfw.solve(np.eye(20), B, lam=2.0, penalty=lbfw.penalty("joint") @ steps, tol=1e-8)
    expected = lbfw.solve(None, B, lam=2.0, penalty=lbfw.penalty("tv", channel_axis=1), tol=1e-8)
    assert_allclose(result.x, expected.x.reshape(20, 3), atol=1e-3)


def test_the_checks_of_a_penalty_reach_the_norm_inside():
    wrong = lbfw.Penalty(norms.largest, norms.cap, norms.largest, shape=6)
    assert "pickling" in check_penalty(norms.peak(6) @ curvature(8))
    with pytest.raises(AssertionError, match="dual_norm"):
        check_penalty(wrong @ curvature(8))


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="does not fit the 3 rows"):
        lbfw.penalty("l1", shape=4) @ np.ones((3, 5))
    with pytest.raises(ValueError, match="is for 5 entries, but x has 4"):
        lbfw.solve(None, np.ones(4), penalty=RIDGE @ np.ones((3, 5)))


@pytest.mark.parametrize("shape", [(30,), (6, 7), (3, 4, 5)])
def test_generalised_variation_against_clarabel(shape, rng):
    b = rng.standard_normal(shape).cumsum(axis=0).ravel()
    identity = np.eye(b.size).reshape(*shape, b.size)
    steps = [
        np.diff(identity, axis=a, append=identity.take([-1], a)).reshape(b.size, -1)
        for a in range(len(shape))
    ]
    u = cp.Variable(b.size)
    w = [cp.Variable(b.size) for _ in shape]
    first = cp.vstack([step @ u - slope for step, slope in zip(steps, w, strict=True)])
    second = cp.vstack(
        [
            -steps[a].T @ w[a] if a == c else (steps[a] @ w[c] + steps[c] @ w[a]) / 2
            for a in range(len(shape))
            for c in range(len(shape))
        ]
    )
    penalty = cp.sum(cp.norm(first, axis=0)) + 0.7 * cp.sum(cp.norm(second, axis=0))
    cp.Problem(cp.Minimize(cp.sum_squares(u - b) / 2 + 0.5 * penalty)).solve(cp.CLARABEL)
    A = lbfw.operator("identity", shape=(len(shape) + 1, *shape), rows=range(b.size))
    result = lbfw.solve(A, b, penalty=lbfw.penalty("tgv", ratio=0.7), lam=0.5, tol=1e-7)
    assert_allclose(A @ result.x, u.value, atol=2e-3)


def test_generalised_variation_says_what_shape_it_needs():
    with pytest.raises(ValueError, match=r"shape=\(3, 8, 9\), rows=range\(72\)"):
        lbfw.solve(None, np.ones((8, 9)), penalty="tgv", lam=1.0)
