"""Linear constraints, judged by SciPy's solvers. `model_sweep` has them in every combination."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import lbfw

SUM_OF_ONE = LinearConstraint(np.ones(6), 1, 1)


def mixture(rng, count=1):
    spectra = rng.random((40, 6))
    shares = rng.dirichlet(np.full(6, 0.3), count).T
    return spectra, spectra @ shares + 0.02 * rng.standard_normal((40, count))


def on_simplex(A, b):
    """Lawson and Hanson's reduction to one non-negative problem."""
    z = scipy.optimize.nnls(np.vstack([A - b[:, None], np.ones(6)]), np.eye(41)[-1])[0]
    return z / z.sum()


@pytest.mark.parametrize("lam", [0.0, 1e-3, 1.0, 1e3])
def test_a_penalty_that_the_constraints_fix_hides_nothing(lam, rng):
    A, B = mixture(rng, 5)
    for b in B.T:
        result = lbfw.solve(A, b, lam=lam, nonneg=True, constraints=SUM_OF_ONE)
        assert result.success
        assert result.x.sum() == pytest.approx(1, abs=1e-14)
        assert_allclose(result.x, on_simplex(A, b), atol=2e-3)


def test_a_forced_entry_hides_nothing(rng):
    A = rng.standard_normal((20, 30))
    b = A[:, 1:4].sum(axis=1) + 0.1 * rng.standard_normal(20)
    expected = lbfw.solve(A[:, 1:], b, lam=0.5, tol=1e-9).x
    forced = LinearConstraint(np.eye(30)[0], 1e4, 1e4)
    result = lbfw.solve(A, b + 1e4 * A[:, 0], lam=0.5, constraints=forced)
    assert result.success
    assert_allclose(result.x[1:], expected, atol=1e-2)


@pytest.mark.parametrize("lam", [0.0, 0.01])
@pytest.mark.parametrize("size", [30, 3000])
def test_isotonic_regression(size, lam, rng):
    b = np.linspace(0, 3, size) + rng.standard_normal(size)
    slopes = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    options = {"penalty": "ridge", "constraints": LinearConstraint(slopes, 0), "tol": 1e-8}
    result = lbfw.solve(None, b, lam=lam, **options)
    assert result.success
    assert_allclose((1 + lam) * result.x, scipy.optimize.isotonic_regression(b).x, atol=1e-3)


def test_p_has_the_multipliers_of_a_linear_program(rng):
    A = rng.standard_normal((8, 30))
    b = A @ rng.random(30)
    C = rng.standard_normal((3, 30)) * [[1e-6], [1], [1e5]]
    limits = -np.abs(C).mean(axis=1)
    listed = [LinearConstraint(C[:1], ub=limits[:1]), LinearConstraint(C[1:], ub=limits[1:])]
    result = lbfw.solve(A, b, nonneg=True, constraints=listed, tol=1e-8)
    scales = -limits
    expected = scipy.optimize.linprog(np.ones(30), C / scales[:, None], -np.ones(3), A, b)
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.p * scales, -expected.ineqlin.marginals, atol=1e-5)


@pytest.mark.parametrize("fit", [{"lam": 0.1}, {"lam": 0.0}, {"noise_norm": 9.0}, {}], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint(np.ones(6), -1, -1), "nonneg": True},
        {"constraints": LinearConstraint(np.ones(6), 7), "bounds": (0, 1)},
        {"constraints": [SUM_OF_ONE, LinearConstraint(np.ones(6), 1.001, 2)]},
        {"constraints": LinearConstraint(np.ones(6), 2, 1)},
        {"constraints": LinearConstraint(np.zeros(6), 1, 2)},
    ],
)
def test_constraints_that_no_x_meets(options, fit, rng):
    A, B = mixture(rng)
    with pytest.warns(lbfw.ConvergenceWarning, match="meets the linear constraints"):
        assert lbfw.solve(A, B[:, 0], **options, **fit).status is lbfw.Status.INFEASIBLE


@pytest.mark.parametrize("fit", [{"noise_norm": 0.1}, {}], ids=str)
def test_constraints_that_keep_x_from_the_data(fit, rng):
    A, _ = mixture(rng)
    with pytest.warns(lbfw.ConvergenceWarning, match="that meets the linear constraints fits b"):
        result = lbfw.solve(A, A.sum(axis=1), constraints=SUM_OF_ONE, **fit)
    assert result.status is lbfw.Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_batch_on_the_simplex(dtype, rng):
    A, B = mixture(rng, 20)
    options = {"lam": 0, "nonneg": True, "constraints": SUM_OF_ONE}
    batch = lbfw.solve_many(A.astype(dtype), B.astype(dtype), **options)
    assert batch.success.all()
    assert_allclose(batch.x.sum(axis=0), 1, atol=4 * np.finfo(dtype).eps, rtol=0)
    assert_allclose(batch.x.T, [on_simplex(A, b) for b in B.T], atol=1e-4)


def test_a_constraint_on_one_channel_holds_for_each(rng):
    A, B = mixture(rng, 3)
    result = lbfw.solve(A, B, lam=0.1, penalty="joint", constraints=SUM_OF_ONE)
    assert result.success
    assert_allclose(result.x.sum(axis=0), 1, rtol=1e-14)


def test_compositional_regression_along_a_path_and_by_choice(rng):
    X = rng.standard_normal((60, 100))
    b = X[:, 0] - X[:, 1] + 0.1 * rng.standard_normal(60)
    sum_of_zero = LinearConstraint(np.ones(100), 0, 0)
    found = lbfw.path(X, b, 8, constraints=sum_of_zero)
    assert found.success.all()
    assert not found.x[:, 0].any()
    assert_allclose(found.x.sum(axis=0), 0, atol=1e-13)
    chosen = lbfw.solve(X, b, lam="auto", constraints=sum_of_zero)
    assert chosen.success
    assert norm(chosen.x - np.eye(100)[0] + np.eye(100)[1]) < 0.2
    assert np.count_nonzero(chosen.x) < 50
    again = lbfw.solve(X, b, lam=chosen.lam, constraints=sum_of_zero, warm_start=chosen)
    assert again.nit == 0


def test_a_picture_whose_mean_only_a_constraint_knows(rng):
    picture = np.zeros((16, 16))
    picture[4:9, 5:12] = 1
    A = lbfw.operator("dft", shape=(16, 16), rows=np.arange(1, 256, 2))
    known = LinearConstraint(np.ones(256), 35, 35)
    result = lbfw.solve(A, A @ picture, lam=1e-3, penalty="tv", constraints=known)
    assert result.success
    assert result.x.dtype == float
    assert result.x.sum() == pytest.approx(35, rel=1e-14)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint(np.ones(5), 1, 1), "but x has 6 entries"),
        (LinearConstraint(np.full(6, np.nan), 1, 1), "matrix of constraints has NaN"),
        (LinearConstraint(np.ones(6), np.nan, 1), "lower limit of constraints has NaN"),
        (LinearConstraint(np.ones(6), np.inf), "lower limit"),
        (scipy.optimize.Bounds(0, 1), "pass bounds"),
        ({"type": "eq", "fun": sum}, "LinearConstraint"),
        ((np.ones((1, 6)), 1, 1), "LinearConstraint"),
    ],
)
def test_bad_constraints_are_refused_by_name(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lbfw.solve(np.eye(6), np.ones(6), constraints=constraints)


def test_a_budget_under_what_the_constraints_force(rng):
    A, B = mixture(rng)
    options = {"nonneg": True, "constraints": SUM_OF_ONE}
    with pytest.warns(lbfw.ConvergenceWarning, match="max_penalty=1.02"):
        assert lbfw.solve(A, B[:, 0], max_penalty=0.5, **options).status is lbfw.Status.INFEASIBLE
    result = lbfw.solve(A, B[:, 0], max_penalty=2, **options)
    assert_allclose(result.x, on_simplex(A, B[:, 0]), atol=1e-6)


def test_an_entry_that_an_infinite_weight_holds_is_no_help(rng):
    A, B = mixture(rng)
    options = {"lam": 0.1, "constraints": SUM_OF_ONE, "tol": 1e-7}
    result = lbfw.solve(A, B[:, 0] / 9, weights=[1, 1, 1, 1, 1, np.inf], **options)
    options["constraints"] = LinearConstraint(np.ones(5), 1, 1)
    assert_allclose(result.x[:5], lbfw.solve(A[:, :5], B[:, 0] / 9, **options).x, atol=1e-4)
    assert result.x.sum() == pytest.approx(1, abs=1e-14)


def test_a_ceiling_on_the_sum_of_a_long_signal_in_single_precision(rng):
    b = rng.uniform(0.7, 1, 40_000).astype(np.float32)
    ceiling = LinearConstraint(np.ones(b.size), ub=30_000)
    result = lbfw.solve(None, b, lam=0.01, constraints=ceiling)
    assert result.success
    assert_allclose(result.x, b - b.mean() + 0.75, atol=1e-3)


@pytest.mark.parametrize("fit", [{}, {"lam": 1e-3}, {"noise_norm": 0.01}], ids=str)
def test_a_known_sum_takes_few_more_steps(fit, rng):
    A = lbfw.operator("dct", shape=8000, rows=rng.permutation(8000)[:2500])
    x = rng.uniform(-0.5, 1, 8000) * (rng.random(8000) < 0.02)
    known = LinearConstraint(np.ones(8000), x.sum(), x.sum())
    result = lbfw.solve(A, A @ x, constraints=known, max_iter=150, **fit)
    assert result.success
    assert_allclose(result.x, x, atol=0.02)


def test_a_long_sum_is_one_to_rounding(rng):
    A = lbfw.operator("dct", shape=50_000, rows=np.arange(1, 50_000, 3))
    sum_of_one = LinearConstraint(np.ones(50_000), 1, 1)
    b = A @ rng.dirichlet(np.full(50_000, 0.01))
    result = lbfw.solve(A, b, lam=0.1, penalty="ridge", nonneg=True, constraints=sum_of_one)
    assert result.success
    assert math.fsum(result.x) == pytest.approx(1, abs=2e-14)
